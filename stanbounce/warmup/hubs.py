"""Choosing the few coordinates on which the others' locations and scales depend."""

from typing import NamedTuple

import numpy as np

from stanbounce.compiled import Floats
from stanbounce.dynamics.warp import HUB_RADIUS, bend
from stanbounce.dynamics.whitening import Whitening
from stanbounce.warmup.gaussian import Cloud
from stanbounce.warmup.tuning import K

MAX_HUBS = 6
MAX_CANDIDATES = 64
POINTS_PER_HUB = 24
LEAST_GAIN = 0.01  # The share of the errors that a hub must explain.
LUCK = 3.0  # Times what a hub would explain of independent noise.
FUNNEL = 0.5  # The misfit due to one hub's effect on scales, beyond which it forms a funnel.


class Layout(NamedTuple):
    """The form of a warp, apart from its coefficients."""

    hubs: tuple[int, ...]
    funnel: bool = False  # The first hub changes scales so much that the warp should come last.
    pivot: bool = False  # The second hub is the point on which that funnel closes, such as a group mean.


def choose_layout(cloud: Cloud, linear: Whitening) -> Layout:
    hubs, scale_gain = _choose_hubs(cloud, linear)
    if scale_gain < FUNNEL:
        return Layout(hubs)
    # The pivot feels the pull of everything in the funnel. Shares keep the neck from drowning out the rest.
    pull = cloud.gradients**2 * cloud.points.var(0)
    pull[:, hubs[0]] = 0
    share = (pull / pull.sum(1, keepdims=True)).mean(0)
    pivot = int(share.argmax())
    if not share[pivot] > K["pv"] * np.median(share):
        return Layout(hubs, funnel=True)
    return Layout((hubs[0], pivot, *(hub for hub in hubs[1:] if hub != pivot)), funnel=True, pivot=True)


def standardised(values: Floats) -> Floats:
    deviations = values - values.mean(0)
    return deviations / (np.sqrt((deviations**2).mean(0)) + 1e-300)


def _choose_hubs(cloud: Cloud, linear: Whitening) -> tuple[tuple[int, ...], float]:
    """Greedily, those that best predict the errors of a linear fit; and what the first explains of scales."""
    positions, gradients, _ = linear.whiten(*cloud)
    count, dimension = positions.shape
    residual = gradients - positions
    # Near the error in the log scale, but bounded. An error `e` there adds `6 e^2` to the misfit.
    scale_error = np.sqrt(6) * (gradients**2 - positions**2) / (gradients**2 + positions**2 + 1)
    errors = np.array([scale_error, residual.clip(-2, 2)])
    errors -= errors.mean(1, keepdims=True)

    candidates = np.arange(dimension)
    if dimension > MAX_CANDIDATES:
        scores = residual.var(0), cloud.points.var(0) * cloud.gradients.var(0)
        candidates = np.union1d(*(np.argsort(-score)[: MAX_CANDIDATES // 2] for score in scores))
    values = standardised(cloud.points[:, candidates])
    predictors = np.array([values.T, standardised(bend(values, HUB_RADIUS)).T])
    worthwhile = LEAST_GAIN * np.vdot(errors, errors) / count
    hubs: list[int] = []
    scale_gain = 0.0
    while len(hubs) < min(MAX_HUBS, dimension - 1, count // POINTS_PER_HUB):
        slopes = predictors @ errors / count
        explained = slopes**2
        explained[:, np.arange(len(candidates)), candidates] = 0  # That is skew, which needs no hub.
        gains = explained.sum(2) - LUCK * np.einsum("kni,kni->k", errors, errors)[:, None] / count**2
        gains[:, hubs] = 0
        best = int(gains.sum(0).argmax())
        if not gains[:, best].sum() > worthwhile:
            break
        if not hubs and gains[0, best] > gains[1, best]:
            scale_gain = gains[0, best]
        hubs.append(best)
        errors -= predictors[:, best, :, None] * slopes[:, best, None, :]
    return tuple(candidates[hubs].tolist()), scale_gain
