"""A map under which the smooth positions follow their mean given a few rough ones, which are standard normal.

Each bin of a parent has a shift for every coordinate. That suits a jump that moves many of them a little, as
a change point moves the effects of a multilevel model.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stanbounce.compilation.decorators import Floats, Integers, as_floats, as_integers
from stanbounce.geometry.map import Map, Pass, Whitened
from stanbounce.targets.native import floats_at, integers_at

BINS, REACH = 40, 3.0  # The bins are equal, and span so many standard deviations on each side.
SMOOTHING = 2.0  # The pull between the shifts of neighbouring bins, in draws.


def _passes(table: Any, which: int, source: int, out: int, size: int) -> float:
    parents, given, result = integers_at(table[0], table[1]), floats_at(source, size), floats_at(out, size)
    for i in range(size):
        result[i] = given[i]
    if which != Pass.PULL_BACK.value:
        sign, bins = 1.0 if which == Pass.FORWARD.value else -1.0, table[3] // (size * len(parents))
        for p in range(len(parents)):
            place = bins * (0.5 + 0.5 * given[parents[p]] / REACH)
            row = p * bins + (int(min(place, bins - 1.0)) if place > 0.0 else 0)
            shifts = floats_at(table[2] + 8 * size * row, size)
            for i in range(size):
                result[i] += sign * shifts[i]
    return 0.0


@dataclass(frozen=True)
class BinnedMeans(Map):
    parents: Integers
    shifts: Floats  # (parent, bin, coordinate). They are zero for the parents.

    passes = _passes

    def arrays(self) -> list[Any]:
        return [as_integers(self.parents), as_floats(self.shifts)]


def fit_binned_means(draws: Whitened, parents: Integers) -> BinnedMeans:
    """The gradient is zero on average given the parents, so subtracting it only takes noise away."""
    means = draws.positions - draws.gradients
    means[:, parents] = 0.0
    weights = np.nan_to_num(1 / (1 + np.square(means).mean(1)))  # Early draws can be far from the fit.
    bins = np.searchsorted(np.linspace(-REACH, REACH, BINS + 1)[1:-1], draws.positions[:, parents])
    members = (bins[:, :, None] == np.arange(BINS)).reshape(len(means), -1)
    weighted, steps = members.T * weights, np.diff(np.eye(BINS), axis=0)
    penalty = np.kron(np.eye(len(parents)), SMOOTHING * (steps.T @ steps + np.eye(BINS) / BINS))
    shifts = np.linalg.solve(weighted @ members + penalty, weighted @ np.nan_to_num(means))
    return BinnedMeans(parents, shifts.reshape(len(parents), BINS, -1))
