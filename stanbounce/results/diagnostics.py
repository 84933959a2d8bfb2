"""Effective sample sizes, R-hat and Monte Carlo errors, equal to ArviZ's but for many columns at once.

Each function maps draws (chain, draw, column) to one figure a column. The figure is NaN where it has no
meaning: for a column that is constant or not finite, and for chains too short to split.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from stanbounce.results.draws import Draws, Floats, Indices, batches

FEWEST_DRAWS = 8
_VALUES_FOR_A_THREAD = 2**18  # Some milliseconds of work.
_MOST_THREADS = 4  # More would only wait for the GIL, each with a batch of draws in memory.


class Mixing(NamedTuple):
    """One figure a column."""

    ess_bulk: Floats  # Of the rank-normalised draws.
    ess_tail: Floats  # The smaller of those of the 5% and 95% quantiles.
    ess_folded: Floats  # Of the distance from the median, which is what the folded R-hat looks at.
    rhat: Floats  # Rank-normalised and split: the larger of its bulk and folded forms.


def mixing(draws: ArrayLike) -> Mixing:
    return Mixing(*_by_column(draws, _mixing, len(Mixing._fields)))


def mixing_of_columns(
    draws: Draws, columns: Indices, cores: int = 1, measure: Callable[[Floats], Mixing] = mixing
) -> Mixing:
    """The same for some columns of a run, in bounded memory."""

    def figures(some: Indices) -> Floats:
        return np.hstack([np.empty((len(Mixing._fields), 0)), *map(measure, batches(draws, some))])

    threads = min(cores, _MOST_THREADS, draws.chains * draws.count * len(columns) // _VALUES_FOR_A_THREAD)
    if threads <= 1:
        return Mixing(*figures(columns))
    with ThreadPoolExecutor(threads) as pool:
        return Mixing(*np.hstack(list(pool.map(figures, np.array_split(columns, threads)))))


def ess_bulk(draws: ArrayLike) -> Floats:
    return mixing(draws).ess_bulk


def ess_tail(draws: ArrayLike) -> Floats:
    return mixing(draws).ess_tail


def rhat(draws: ArrayLike) -> Floats:
    return mixing(draws).rhat


def mcse_mean(draws: ArrayLike) -> Floats:
    """The Monte Carlo standard error of the mean."""
    return _by_column(draws, _mcse_mean, 1)[0]


def _by_column(draws: ArrayLike, statistic: Callable[[Floats], ArrayLike], count: int) -> Floats:
    """`count` figures a column. `statistic`, like all below, takes `series` (column, chain, draw)."""
    series = np.ascontiguousarray(np.asarray(draws, dtype=np.float64).transpose(2, 0, 1))
    figures = np.full((count, len(series)), np.nan)
    if series.shape[2] >= FEWEST_DRAWS:
        with np.errstate(all="ignore"):
            low, high = series.min(axis=(1, 2)), series.max(axis=(1, 2))
            usable = np.isfinite(low) & np.isfinite(high) & (low < high)
            if usable.any():
                figures[:, usable] = statistic(series if usable.all() else series[usable])
    return figures


def _mixing(series: Floats) -> Mixing:
    (bulk, folded, *tails), rhats = _diagnose(series, ranked=True)
    if series.shape[1] == 1:  # Its halves count as two chains, so that R-hat can still see it drift.
        rhats = _diagnose(split(series), ranked=True)[1]
    return Mixing(bulk, np.minimum(*tails), folded, np.fmax(rhats[0], rhats[1]))


def _mcse_mean(series: Floats) -> Floats:
    scale = np.ptp(series, axis=(1, 2))  # Squares of the draws themselves could overflow, or vanish.
    scaled = (series - series[:, :1, :1]) / scale[:, None, None]
    return scale * scaled.std(axis=(1, 2), ddof=1) / np.sqrt(_diagnose(scaled, ranked=False)[0])


def split(series: Floats) -> Floats:
    """Each chain as two, without its middle draw if it has one."""
    length = series.shape[2]
    even = np.delete(series, length // 2, axis=2) if length % 2 else series
    return even.reshape(len(series), -1, length // 2)


def _diagnose(series: Floats, *, ranked: bool) -> Floats:
    """(ESS or R-hat, kind of series, column), from the compiled `diagnose`."""
    from stanbounce.results import mixing_loops as loops  # Merely opening a run should not import Numba.

    halved = split(series)
    columns, halves, length = halved.shape
    draws, kinds = np.require(halved.reshape(columns, -1), None, ["C", "W"]), 4 if ranked else 1
    tails = np.full((columns, 2), np.nan)
    if ranked and halved.size < series.size:  # The quantiles count the middle draws too.
        tails[:] = np.quantile(series, loops.TAILS, axis=(1, 2)).T
    scores = normal_scores(halves * length) if ranked else np.empty(0)
    orders = draws.argsort(axis=1) if ranked else np.empty((columns, 0), np.int64)
    made, space = np.empty((4, halves * length)), np.empty((2, halves * length), np.int64)
    figures, unknown = np.empty((columns, kinds, 2)), np.empty((kinds, 0))

    def run(some: slice, products: Floats) -> None:
        loops.diagnose(
            draws[some], orders[some], tails[some], scores, halves, products, made, space, figures[some]
        )

    run(slice(None), unknown)
    for column in np.flatnonzero(np.isnan(figures[:, :, 0]).any(axis=1)):  # Those with long memories.
        run(slice(column, column + 1), unknown)
        spectrum = np.fft.rfft(made[:kinds].reshape(kinds, halves, length), 2 << length.bit_length())
        run(slice(column, column + 1), np.fft.irfft((spectrum.real**2 + spectrum.imag**2).sum(axis=1)))
    return figures.T


@lru_cache(maxsize=2)
def normal_scores(size: int) -> Floats:
    """The scores of the ranks 1, 1.5, 2, ... among `size` draws."""
    probabilities = (1 + np.arange(size - 1) / 2 - 3 / 8) / (size + 1 / 4)
    lower = np.fromiter(map(NormalDist().inv_cdf, probabilities.data), np.float64)
    return np.concatenate([lower, [0.0], -lower[::-1]])
