"""The score of a kernel: the least effective draws, of any coordinate or `lp`, for the work of a pilot."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stanbounce.compilation.decorators import Floats
from stanbounce.dynamics.chain import DIVERGENT, N_EVALUATIONS
from stanbounce.dynamics.kernel import MAX_STEPS, Kernel
from stanbounce.geometry.moments import centred_rows, row_mean
from stanbounce.geometry.selection import evaluation_cost
from stanbounce.warmup.chains import QUARTER_TURN, Tuning
from stanbounce.warmup.pilot import Pilot, adaptation_for, adapted_step

MAX_WATCHED = 256  # Coordinates of a large posterior. The widest are watched, since they are the slowest.
CLEAR_DECAY = 0.55  # An autocorrelation that is well clear of both 1 and the noise around 0.
CLEAR_WIN = 1.4  # The ratio of scores by which a kernel takes the lead.
TIME_PER_DRAW = 1.4  # The autocorrelation time, in draws, that the transitions of a draw aim at.
MOST_FOR_DOUBT = 4  # Transitions in a draw that a poor fit calls for, however well a pilot mixed.


class Trial(NamedTuple):
    kernel: Kernel
    time: float  # The slowest autocorrelation time, in transitions.
    steps: float  # The mean evaluations in a transition.
    diverged: bool = False

    def score(self, work: int) -> float:
        return 1 / (self.time * self.steps * evaluation_cost(self.kernel.whitening, work))

    def thinned(self, spread: float = 0.0) -> Kernel:
        """With transitions enough that most draws are new ones, in a quarter of the budget of a draw.

        Far from Gaussian, the slowest moves are rare visits to a tail that no pilot can time. A tree
        lengthens itself there.
        """
        doubt = (
            0.0
            if self.kernel.no_u_turn
            else 2 * spread / math.sqrt(max(1.0, len(self.kernel.blocks) / MAX_WATCHED))
        )
        wanted = max(
            self.time / TIME_PER_DRAW if self.time < math.inf else 1.0, min(MOST_FOR_DOUBT, 1 + doubt)
        )
        return replace(
            self.kernel, transitions_per_draw=max(1, round(min(wanted, MAX_STEPS / 4 / self.steps)))
        )


def trial_of(kernel: Kernel, tuning: Tuning) -> Trial:
    """From the last window. A set length is known better than that, which had the last fit's step."""
    return Trial(
        kernel,
        tuning.time,
        tuning.steps if kernel.no_u_turn else max(1.0, kernel.travel_time / kernel.step_size),
    )


def adapted(pilot: Pilot, kernel: Kernel, length: int, longest: float = QUARTER_TURN) -> Trial:
    """Adapt the step size over so many iterations. Its time is still to be measured."""
    if not (length := pilot.length(length)):
        return Trial(kernel, math.inf, 1.0)
    stats = pilot.run(kernel, length, adaptation_for(length, longest)).stats
    kernel = replace(kernel, step_size=min(adapted_step(stats), longest))
    return Trial(
        kernel, math.inf, stats[:, len(stats[0]) // 2 :, N_EVALUATIONS].mean() * len(stats[0]) / length
    )


def measured(pilot: Pilot, kernel: Kernel, length: int) -> Trial:
    if not (length := pilot.length(length)):
        return Trial(kernel, math.inf, 1.0)
    seen = pilot.run(replace(kernel, transitions_per_draw=1), length)
    time = seen.thin * slowest_time(kernel.whitening.to_positions(seen.points), seen.lp)
    steps = max(1.0, seen.stats[:, :, N_EVALUATIONS].mean() / seen.thin)
    return Trial(kernel, time, steps, bool(seen.stats[:, :, DIVERGENT].any()))


def winner(leader: Trial, rival: Trial, work: int) -> Trial:
    """A rival must win clearly. Divergences that the leader did not have veto all but an overwhelming win."""
    margin = CLEAR_WIN ** (4 if rival.diverged > leader.diverged else 1)
    return rival if rival.score(work) > margin * leader.score(work) else leader


def standardised(series: Floats) -> Floats:
    """(chain, draw, series), in which a constant is zero."""
    rows = series.reshape(-1, series.shape[2])
    rows = centred_rows(rows - rows[0])
    return (rows / (np.sqrt(row_mean(rows * rows)) + 1e-300)).reshape(series.shape)


def autocorrelations(series: Floats, lag: int) -> Floats:
    """Of standardised series. Jumps are set against the variance of all chains, so those apart are slow."""
    jumps = series[:, lag:] - series[:, :-lag]
    return series.any((0, 1)) - 0.5 * row_mean(row_mean(jumps * jumps))


def slowest_time(positions: Floats, lp: Floats) -> float:
    """The longest autocorrelation time, in draws, of a coordinate, its distance from its mean, or `lp`."""
    if lp.shape[1] < 4 or not np.ptp(positions[:, :, 0]):
        return math.inf
    if positions.shape[2] > MAX_WATCHED:
        positions = positions[:, :, np.argsort(-positions.var((0, 1)))[:MAX_WATCHED]]
    deviations = positions - row_mean(row_mean(positions))
    series, lag = standardised(np.dstack([deviations, np.abs(deviations), lp])), 1
    while not (found := autocorrelations(series, lag)).max() < CLEAR_DECAY and 6 * lag <= series.shape[1]:
        lag *= 2
    luck = 0.5 * math.sqrt(2 * math.log(len(found)) / lp.size)  # The largest of many is high by chance.
    decay = min(max(float(found.max()) * (1 + luck) - luck, 0.0), 0.98) ** (1 / lag)
    return (1 + decay) / (1 - decay)


def tail_time(points: Floats) -> float:
    """The same for the indicators of quantiles, by batch means. It shows where a chain rarely sticks."""
    chains, draws, count = points.shape
    length, levels = max(1, draws * chains // 48), np.array([0.05, 0.5, 0.95])[:, None]
    batches = points[:, draws % min(length, draws) :].reshape(-1, min(length, draws), count)
    below = batches <= np.quantile(batches, levels[:, 0], axis=(0, 1))[:, None, None]
    times = len(batches[0]) * below.mean(2).var(1) / (levels * (1 - levels))
    return max(float(times.max()) / (1 + math.sqrt(2 * math.log(times.size) / len(batches))), 1.0)
