"""Effective sample sizes, R-hat and Monte Carlo errors, by arviz-stats.

Each function maps draws (chain, draw, column) to one figure a column. The figure is NaN where it has no
meaning: for a column that is constant or not finite, and for chains too short to split.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

TAIL_PROBABILITIES = (0.05, 0.95)
FEWEST_DRAWS = 8


def ess_bulk(draws: ArrayLike) -> NDArray[np.float64]:
    """The effective sample size of the rank-normalised draws."""
    return _by_column(draws, lambda arviz, x: arviz.ess(x, method="bulk"))


def ess_tail(draws: ArrayLike) -> NDArray[np.float64]:
    """The smaller of the effective sample sizes of the 5% and 95% quantiles."""
    return _by_column(draws, lambda arviz, x: arviz.ess(x, method="tail", prob=TAIL_PROBABILITIES))


def rhat(draws: ArrayLike) -> NDArray[np.float64]:
    """Rank-normalised split R-hat, the larger of its bulk and folded forms."""
    return _by_column(draws, lambda arviz, x: arviz.rhat(at_least_two_chains(x), method="rank"))


def mcse_mean(draws: ArrayLike) -> NDArray[np.float64]:
    """The Monte Carlo standard error of the mean."""
    return _by_column(draws, lambda arviz, x: arviz.mcse(_standardised(x), method="mean") * _scale(x))


def diagnosable(draws: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Which columns of (chain, draw, column) have diagnostics."""
    if draws.shape[1] < FEWEST_DRAWS:
        return np.zeros(draws.shape[2], bool)
    low, high = draws.min(axis=(0, 1)), draws.max(axis=(0, 1))
    return np.isfinite(low) & np.isfinite(high) & (low < high)


def at_least_two_chains(series: NDArray[np.float64]) -> NDArray[np.float64]:
    """(column, chain, draw), with a lone chain cut in two so that R-hat can still see it drift."""
    if series.shape[1] > 1:
        return series
    half = series.shape[2] // 2
    return np.concatenate([series[:, :, :half], series[:, :, -half:]], axis=1)


def _by_column(draws: ArrayLike, statistic: Callable[[Any, NDArray[np.float64]], Any]) -> NDArray[np.float64]:
    values = np.asarray(draws, dtype=np.float64)
    result = np.full(values.shape[2], np.nan)
    usable = diagnosable(values)
    if usable.any():
        from arviz_stats.base import array_stats

        with np.errstate(all="ignore"):
            result[usable] = statistic(array_stats, np.moveaxis(values, 2, 0)[usable])
    return result


def _scale(series: NDArray[np.float64]) -> NDArray[np.float64]:
    return np.ptp(series, axis=(1, 2))


def _standardised(series: NDArray[np.float64]) -> NDArray[np.float64]:
    """ArviZ takes a range under 1e-15 for a constant, whatever the column's units."""
    return (series - series.mean(axis=(1, 2), keepdims=True)) / _scale(series)[:, None, None]
