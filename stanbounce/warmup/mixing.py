"""Cheap measures of how fast warm-up's chains move. Reported diagnostics are computed elsewhere."""

import math

import numpy as np

from stanbounce.compilation.decorators import Floats
from stanbounce.geometry.moments import centred_rows, row_mean

MAX_WATCHED = 256  # Only the widest coordinates of a large posterior are watched: they are the slowest.
CLEAR_DECAY = 0.55  # An autocorrelation that is well clear of both 1 and the noise around 0.
DRAWS_PER_LAG, HIGHEST_CORRELATION = 6, 0.98  # Beyond these, a short run can tell only that mixing is slow.
BATCHES, LEVELS = 48, (0.05, 0.5, 0.95)  # Over all chains, and the quantiles whose indicators are timed.


def watched_series(positions: Floats, lp: Floats) -> Floats:
    """Standardised (chain, draw, series): each coordinate, its distance from its mean, and `lp`."""
    if positions.shape[2] > MAX_WATCHED:
        positions = positions[:, :, np.argsort(-positions.var((0, 1)))[:MAX_WATCHED]]
    rows = centred_rows(positions.reshape(lp.size, positions.shape[2]))
    series = np.concatenate([rows, np.abs(rows), lp.reshape(-1, 1)], axis=1)
    series = centred_rows(series - series[0])  # Which leaves a constant exactly zero.
    spread = np.sqrt(row_mean(series * series))
    moving = spread > 0
    return (series[:, moving] / spread[moving]).reshape(*lp.shape, np.count_nonzero(moving))


def autocorrelation(series: Floats, lag: int) -> Floats:
    """From jumps against the variance of all chains, so that chains which differ count as slow."""
    jumps = series[:, lag:] - series[:, :-lag]
    return 1 - 0.5 * row_mean(row_mean(jumps * jumps))


def slowest_time(series: Floats) -> float:
    """The integrated autocorrelation time of the slowest series, in draws, if it decays geometrically.

    It is read at the first lag where the decay is clear, since a fast start can hide a slow tail.
    """
    chains, draws, count = series.shape
    if draws < 4 or count == 0:
        return math.inf
    luck = 0.5 * math.sqrt(2 * math.log(count) / (chains * draws))  # The largest of many is high by chance.
    lag = 1
    while True:
        worst = float(autocorrelation(series, lag).max())
        if worst < CLEAR_DECAY or DRAWS_PER_LAG * lag > draws:
            break
        lag *= 2
    decay = min(max(worst - luck * (1 - worst), 0.0), HIGHEST_CORRELATION) ** (1 / lag)
    return (1 + decay) / (1 - decay)


def tail_times(points: Floats) -> Floats:
    """Each coordinate's autocorrelation time in its slowest quantile, by batch means, from (chain, draw, _).

    A rare place in which a chain sticks shows here, and hardly in the first lags.
    """
    chains, draws, count = points.shape
    length = max(1, draws // math.ceil(BATCHES / chains))
    batches = points[:, draws % length :].reshape(-1, length, count)
    times = [(batches <= np.quantile(batches, p, axis=(0, 1))).mean(1).var(0) / (p * (1 - p)) for p in LEVELS]
    luck = 1 + math.sqrt(2 * math.log(len(LEVELS) * count) / len(batches))
    return np.maximum(length * np.max(times, axis=0) / luck, 1.0)
