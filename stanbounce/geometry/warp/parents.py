"""Choosing the few coordinates on which the others' locations and scales depend."""

from typing import NamedTuple

import numpy as np

from stanbounce.compilation.decorators import Floats
from stanbounce.geometry.map import Cloud
from stanbounce.geometry.moments import centred_rows, row_mean
from stanbounce.geometry.warp.transform import PARENT_RADIUS, bend
from stanbounce.geometry.whitening import Whitening

MAX_PARENTS = 8
MAX_CANDIDATES = 64
POINTS_PER_PARENT = 24
LEAST_GAIN = 0.01  # The share of the errors that a parent must explain.
LUCK = 3.0  # Times what a parent would explain of independent noise.
# A parent that bends another's location has twice that error in its own gradient. Uncounted, that would make
# the other seem to set the parent's scale, which fits the core as well and the tails far worse.
ECHO = 2.2
FUNNEL = 0.5  # The Fisher divergence due to one parent's effect on scales, beyond which it forms a funnel.
PIVOT = 1.5  # A pivot feels this many times the pull of a typical coordinate.


class Layout(NamedTuple):
    """The form of a warp, apart from its coefficients."""

    parents: tuple[int, ...]
    funnel: bool = False  # A parent changes scales so much that the warp should come last.
    pivots: tuple[int, ...] = ()  # Parents on which a funnel closes, such as the mean of a group.

    def extended(self, more: "Layout") -> "Layout":
        parents = tuple(dict.fromkeys(self.parents + more.parents))[:MAX_PARENTS]
        pivots = tuple(parent for parent in parents if parent in self.pivots + more.pivots)
        return Layout(parents, self.funnel or more.funnel, pivots)


def choose_layout(cloud: Cloud, whitening: Whitening, mended: Layout | None = None) -> Layout:
    """The parents that would mend the errors of a whitening, whose own warp has the layout `mended`."""
    mended = mended or Layout(())
    gains = _choose_parents(cloud, whitening, list(mended.parents))
    scales = [parent for parent, gain in gains.items() if gain > FUNNEL]
    if not (scales or mended.funnel):
        return Layout(tuple(gains))
    # A pivot feels the pull of everything in its funnel. Shares keep the neck from drowning out the rest.
    pull = cloud.gradients**2 * cloud.points.var(0)
    pull[:, [*scales, *mended.parents]] = 0
    share = (pull / pull.sum(1, keepdims=True)).mean(0)
    pivots = [int(i) for i in np.argsort(-share)[: len(scales) or 1] if share[i] > PIVOT * np.median(share)]
    return Layout(()).extended(Layout((*scales, *pivots, *gains), True, tuple(pivots)))


def standardised(values: Floats) -> Floats:
    deviations = centred_rows(values)
    return deviations / (np.sqrt(row_mean(deviations * deviations)) + 1e-300)


def _choose_parents(cloud: Cloud, whitening: Whitening, taken: list[int]) -> dict[int, float]:
    """Greedily, those that best predict the errors. Each maps to its gain if that is mainly in scales."""
    positions, gradients, _ = whitening.whiten(*cloud)
    count, dimension = positions.shape
    residual, errors = gradients - positions, np.empty((2, count, dimension))
    # Near the error in the log scale, but bounded. An error `e` there adds `6 e^2` to the Fisher divergence.
    pulls, distances = gradients**2, positions**2
    np.divide(np.sqrt(6) * (pulls - distances), pulls + distances + 1, out=errors[0])
    residual.clip(-2, 2, out=errors[1])
    errors -= row_mean(errors)[:, None]

    candidates = np.arange(dimension)
    if dimension > MAX_CANDIDATES:
        scores = residual.var(0), cloud.points.var(0) * cloud.gradients.var(0)
        candidates = np.union1d(*(np.argsort(-score)[: MAX_CANDIDATES // 2] for score in scores))
    values = standardised(cloud.points[:, candidates])
    predictors = np.array([values.T, standardised(bend(values, PARENT_RADIUS)).T])
    worthwhile = LEAST_GAIN * np.vdot(errors, errors) / count
    # A parent's own errors echo its effects on the others, and a later parent could not mend them anyway.
    errors[:, :, taken] = 0
    slopes, variances = predictors @ errors / count, row_mean(errors * errors)
    own = slice(None), np.arange(len(candidates)), candidates
    parents: list[int] = []
    scale_gains = {}
    while len(parents) < min(MAX_PARENTS, dimension - 1, count // POINTS_PER_PARENT):
        # A parent's effect on itself is skew, which needs no parent.
        gains = np.vecdot(slopes, slopes) - slopes[own] ** 2 - LUCK / count * variances.sum(1)[:, None]
        gains[:, parents] = 0
        if not (useful := gains.sum(0) > worthwhile).any():
            break
        best = int(np.where(useful, gains[0] + ECHO * gains[1], -np.inf).argmax())
        scale_gains[int(candidates[best])] = gains[0, best] if gains[0, best] > gains[1, best] else 0.0
        parents.append(best)
        # Those of the errors that this parent leaves, which need not be formed.
        variances -= slopes[:, best] ** 2
        slopes -= predictors @ predictors[:, best, :, None] / count * slopes[:, best, None, :]
        slopes[:, :, candidates[best]] = variances[:, candidates[best]] = 0
    return scale_gains
