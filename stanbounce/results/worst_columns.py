"""A fast search of many columns for the ones that mix worst.

arviz-stats takes one column at a time, which on a large model costs more than sampling it. This computes the
same statistics (Vehtari et al. 2021, arXiv:1903.08008) for many columns at once. It only decides which
columns to look at: the figures that a user reads come from `diagnostics`.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stanbounce.results.diagnostics import TAIL_PROBABILITIES, at_least_two_chains, diagnosable
from stanbounce.results.draws import Draws, Floats, Indices, batches

_VALUES_AT_ONCE = 2**16  # Small enough for the temporaries to stay in the processor's cache.


class Mixing(NamedTuple):
    """One figure a column, NaN where it has no meaning."""

    ess_bulk: Floats
    ess_tail: Floats
    ess_folded: Floats  # Of the distance from the median, which is what the folded R-hat looks at.
    rhat: Floats


def screen(draws: Draws, columns: Indices) -> Mixing:
    """How well the chosen columns mix, in bounded memory."""
    figures = np.full((len(Mixing._fields), len(columns)), np.nan)
    step = max(1, _VALUES_AT_ONCE // max(1, draws.chains * draws.count))
    for first, values in batches(draws, columns):
        usable = np.flatnonzero(diagnosable(values))
        for start in range(0, len(usable), step):
            some = usable[start : start + step]
            with np.errstate(all="ignore"):
                figures[:, first + some] = _mixing(np.moveaxis(values, 2, 0)[some])
    return Mixing(*figures)


def _mixing(series: Floats) -> Mixing:
    """`series` is (column, chain, draw), here and below."""
    halves = _split(series)
    bulk, folded = _normal_scores(halves), _normal_scores(_fold(halves))
    quantiles = np.quantile(series, TAIL_PROBABILITIES, axis=(1, 2), keepdims=True)
    tail = np.minimum(*(_ess((halves <= quantile).astype(np.float64)) for quantile in quantiles))
    sizes = _ess(bulk), tail, _ess(folded)
    if series.shape[1] == 1:
        quarters = _split(at_least_two_chains(series))
        bulk, folded = _normal_scores(quarters), _normal_scores(_fold(quarters))
    return Mixing(*sizes, np.fmax(_rhat(bulk), _rhat(folded)))


def _split(series: Floats) -> Floats:
    half = series.shape[2] // 2
    return np.concatenate([series[:, :, :half], series[:, :, -half:]], axis=1)


def _fold(series: Floats) -> Floats:
    return np.abs(series - np.median(series, axis=(1, 2), keepdims=True))


def _normal_scores(series: Floats) -> Floats:
    """The normal quantile of each draw's rank among all chains. Ties share their mean rank."""
    from scipy.special import ndtri

    flat = series.reshape(len(series), -1)
    size = flat.shape[1]
    order = (np.argsort(flat, axis=1) + size * np.arange(len(flat))[:, None]).ravel()
    ordered = flat.ravel()[order]
    opens_tie: NDArray[np.bool_] = np.append(True, ordered[1:] != ordered[:-1])
    opens_tie[::size] = True
    starts = np.flatnonzero(opens_tie)
    lengths = np.diff(starts, append=flat.size)
    by_half_rank = ndtri((1 + np.arange(2 * size - 1) / 2 - 3 / 8) / (size + 1 / 4))
    scores = np.empty(flat.size)
    scores[order] = np.repeat(by_half_rank[2 * (starts % size) + lengths - 1], lengths)
    return scores.reshape(series.shape)


def _rhat(series: Floats) -> Floats:
    length = series.shape[2]
    between = series.mean(axis=2).var(axis=1, ddof=1)
    within = series.var(axis=2, ddof=1).mean(axis=1)
    return np.sqrt(between / within + (length - 1) / length)


def _ess(series: Floats) -> Floats:
    """Geyer's initial monotone sequence estimator."""
    size = series.shape[1] * series.shape[2]
    correlation = _autocorrelation(series)
    n_pairs = max(1, (series.shape[2] - 1) // 2)
    even = correlation[:, 0 : 2 * n_pairs : 2]
    pairs = even + correlation[:, 1 : 2 * n_pairs : 2]
    summed = np.logical_and.accumulate(pairs > 0, axis=1)
    summed[:, -1] = False
    last = np.arange(len(series)), summed.sum(axis=1)
    remainder = np.where((even[last] > 0) | (pairs[last] >= 0), even[last], 0)
    time = 2 * np.sum(np.minimum.accumulate(pairs, axis=1), axis=1, where=summed) + remainder - 1
    varies = series.min(axis=(1, 2)) < series.max(axis=(1, 2))
    return np.where(varies, size / np.maximum(time, 1 / np.log10(size)), size)


def _autocorrelation(series: Floats) -> Floats:
    """(column, lag), against a variance that includes the spread between chains."""
    from scipy import fft

    length = series.shape[2]
    means = series.mean(axis=2, keepdims=True)
    padded = fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(series - means, padded)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    covariance = fft.irfft(power, padded)[:, :length] / length
    within = covariance[:, :1] * length / (length - 1)
    correlation = 1 - (within - covariance) / (covariance[:, :1] + means.var(axis=1, ddof=1))
    correlation[:, 0] = 1
    return correlation
