"""A map under which the smooth positions follow a few rough ones, which are standard normal.

Each bin of a parent has a stretch along one direction, and then a shift. That suits a jump that moves many
coordinates a little, as a change point moves the effects of a multilevel model.
"""

import math
from dataclasses import dataclass

import numpy as np

from stanbounce.compilation.decorators import Floats, Integers, private_zeros
from stanbounce.compilation.layout import derived
from stanbounce.geometry.map import Map, Pass, Whitened
from stanbounce.targets.native import floats_at

BINS, REACH = 48, 3.6  # The bins are equal, and span so many standard deviations on each side.
REWEIGHTINGS = 3  # Against draws that are far from the others in their bin, as early ones can be.
SMOOTHING = 0.5  # The pull between the shifts of neighbouring bins, in draws.
FEWEST_DRAWS, MOST_DRAWS = 8, 100  # For a bin's stretch.
LEAST_STRETCH = 1.4  # A lesser one could be noise.


def _passes(binned: "Binned", which: int, source: int, out: int, size: int) -> float:
    parents, scales, (count, bins) = binned.parents, binned.scales, binned.scales.shape
    given, result, log_jacobian = floats_at(source, size), floats_at(out, size), 0.0
    for i in range(size):
        result[i] = given[i]
    for turn in range(count):
        p = turn if which == Pass.FORWARD.value else count - 1 - turn
        place = bins * (0.5 + 0.5 * given[parents[p]] / REACH)
        b = int(min(place, bins - 1.0)) if place > 0.0 else 0
        if which == Pass.FORWARD.value:
            binned.used[p], log_jacobian = b, log_jacobian + math.log(scales[p, b])
        elif which == Pass.PULL_BACK.value:
            b = binned.used[p]
        shift, axis = binned.shifts[p, b], binned.axes[p, b]
        before, after = 1.0 * (which == Pass.INVERSE.value), 1.0 * (which == Pass.FORWARD.value)
        along = 0.0
        for i in range(size):
            result[i] -= before * shift[i]
            along += axis[i] * result[i]
        along *= (1.0 / scales[p, b] if before else scales[p, b]) - 1.0
        for i in range(size):
            result[i] += along * axis[i] + after * shift[i]
    return log_jacobian


@dataclass(frozen=True)
class Binned(Map):
    parents: Integers
    shifts: Floats  # (parent, bin, coordinate). They are zero for the parents, and so are the axes.
    axes: Floats
    scales: Floats  # (parent, bin)

    used = derived(lambda self: private_zeros(len(self.parents), dtype=np.int64))  # The last forward bins.
    passes = _passes


def fit_binned(draws: Whitened, parents: Integers) -> Binned:
    """The gradient is zero on average given the parents, so subtracting it only takes noise away."""
    finite = np.isfinite(draws.positions + draws.gradients).all(axis=1)
    positions, gradients = draws.positions[finite], draws.gradients[finite]
    bins = np.searchsorted(np.linspace(-REACH, REACH, BINS + 1)[1:-1], positions[:, parents])
    members = (bins[:, :, None] == np.arange(BINS)).reshape(len(bins), -1).astype(float)
    positions[:, parents] = gradients[:, parents] = 0.0
    means, steps = positions - gradients, np.diff(np.eye(BINS), axis=0)
    penalty = np.kron(np.eye(len(parents)), SMOOTHING * (steps.T @ steps + np.eye(BINS) / BINS))
    shifts = np.zeros((len(penalty), means.shape[1]))
    for _ in range(REWEIGHTINGS):
        weights = 1 / (1 + np.square(means - members @ shifts).mean(1))
        weighted = members.T * weights
        shifts = np.linalg.solve(weighted @ members + penalty, weighted @ means)
    positions -= members @ shifts
    axes, scales = np.zeros(shifts.shape), np.ones(len(shifts))
    for row, rows in enumerate(map(np.flatnonzero, members.T)):
        if len(rows) >= FEWEST_DRAWS:
            rows = rows[:: math.ceil(len(rows) / MOST_DRAWS)]
            axes[row], scales[row] = _stretch(positions[rows], gradients[rows], weights[rows])
    shape = len(parents), BINS, -1
    return Binned(parents, shifts.reshape(shape), axes.reshape(shape), scales.reshape(shape[:2]))


def _stretch(positions: Floats, gradients: Floats, weights: Floats) -> tuple[Floats, float]:
    """Along the main axis of the misfit, if the draws are clearly wider there than the fit."""
    misfits = (positions - gradients) * weights[:, None]
    values, vectors = np.linalg.eigh(misfits @ misfits.T)
    axis = vectors[:, -1] @ misfits / math.sqrt(values[-1] + 1e-300)
    spread, steepness = (weights @ (rows @ axis) ** 2 for rows in (positions, gradients))
    scale = (spread / (steepness + 1e-300)) ** 0.25
    return axis, scale if LEAST_STRETCH < scale < math.inf else 1.0
