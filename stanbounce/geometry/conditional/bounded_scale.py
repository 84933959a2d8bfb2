"""Finding bounded latent values in which a model is Gaussian, and showing the model on their own scale.

The posterior may press against the bound. So that this hides no structure, the model is shown as if it had no
bound at all.
"""

import numpy as np
from scipy.special import expit, logit

from stanbounce.compilation.decorators import Floats, Integers
from stanbounce.geometry.conditional.bounds import NONE, Bounds
from stanbounce.geometry.map import Cloud, Density

FEWEST_MEMBERS = 24  # Few bounded values are more likely to be scales, and the warp can mend them.
# Of a typical member given the others, unconstrained. With more, the bound shapes every member by itself.
MOST_SPREAD = 0.3
# In such spreads, on the bounded scale. A thinner wall is stiff, and a thicker one bends a correlated field.
KNEE = 1.0
HIGHEST_KNEE = 0.3  # As a share of the draws' mean distance from the bound.
EXACT = 1e-6  # The relative bend within which a gradient is linear.
MARGIN = 0.1  # The share of the draws' mean distance from a bound, within which no probe is evaluated.


def find_bounds(cloud: Cloud, density: Density) -> Bounds:
    """For the long variables whose gradient is linear on a bounded scale, and not on Stan's own."""
    found = []
    for members in density.variables:
        points, gradients = cloud.points[:, members], cloud.gradients[:, members]
        if len(members) < FEWEST_MEMBERS:
            continue
        if not np.median(np.fmin(points.std(0), 1 / gradients.std(0))) < MOST_SPREAD:
            continue
        plain, *bounded = _bends(cloud, density, members)
        if plain > 10 * EXACT and min(bounded) < EXACT:
            two_sided = not bounded[0] < EXACT
            knees = KNEE / np.sqrt(np.mean(_pulls(points, gradients, two_sided) ** 2, axis=0))
            distances = (expit(-np.abs(points)) if two_sided else np.exp(points)).mean(0)
            knees = np.minimum(knees, HIGHEST_KNEE * distances)
            found.append((members, knees, knees * two_sided))
    if not found:
        return NONE
    members, lower, upper = map(np.concatenate, zip(*found, strict=True))
    return Bounds(members.astype(np.uint32), lower, upper)


def without_bounds(bounds: Bounds, cloud: Cloud, density: Density) -> tuple[Cloud, Density]:
    """The model is quadratic in the members, so three places within the bounds give its gradient beyond."""
    members, two_sided = bounds.members.astype(np.int64), bounds.upper_knees > 0

    def on_own_scale(points: Floats, gradients: Floats) -> Cloud:
        own = Cloud(points.copy(), gradients.copy())
        own.points[:, members] = np.where(two_sided, expit(points[:, members]), np.exp(points[:, members]))
        own.gradients[:, members] = _pulls(points[:, members], gradients[:, members], two_sided)
        return own

    def within(rows: Floats) -> Floats:
        points = rows.copy()
        points[:, members] = np.where(two_sided, logit(rows[:, members]), np.log(rows[:, members]))
        return on_own_scale(points, density.gradient(points)).gradients

    cloud = on_own_scale(*cloud)
    centre = cloud.points[:, members].mean(0)
    below, above = (1 - MARGIN) * centre, np.where(two_sided, (1 - MARGIN) * (1 - centre), np.inf)

    def gradient(points: Floats) -> Floats:
        rows = points.reshape(-1, points.shape[-1])
        moves = rows[:, members] - centre
        reach = np.maximum(-moves / below, moves / above).max(1, keepdims=True)
        beyond, found = reach[:, 0] > 1, np.empty(rows.shape)
        found[~beyond] = within(rows[~beyond])
        if beyond.any():
            reach, probes = reach[beyond], np.tile(rows[beyond], (3, 1, 1))
            probes[..., members] = centre + np.array([0, 0.5, 1])[:, None, None] * moves[beyond] / reach
            start, middle, end = map(within, probes)
            bend = 2 * (start - 2 * middle + end)
            bend[:, members] = 0.0  # It is only rounding there.
            found[beyond] = start + reach * (end - start + (reach - 1) * bend)
        return found.reshape(points.shape)

    return cloud, density._replace(gradient=gradient)


def _pulls(points: Floats, gradients: Floats, two_sided: np.ndarray | bool) -> Floats:
    """The gradients on the bounded scale, without the Jacobian's part."""
    between = (gradients + np.tanh(points / 2)) * (2 + 2 * np.cosh(points))
    return np.where(two_sided, between, (gradients - 1) * np.exp(-points))


def _bends(cloud: Cloud, density: Density, members: Integers) -> list[float]:
    """Of the gradient along a line, on the scale with no bound, with one and with two."""
    ends = np.array([cloud.points[-1, members], cloud.points[:, members].mean(0)])
    probes = np.tile(cloud.points[-1], (4, 1))
    probes[:, members] = ends[1], ends.mean(0), np.log(np.exp(ends).mean(0)), logit(expit(ends).mean(0))
    x = np.vstack([ends[0], probes[:, members]])
    g = np.vstack([cloud.gradients[-1], density.gradient(probes)])[:, members]
    return [
        float(np.linalg.norm(own[0] + own[1] - 2 * own[middle]) / np.linalg.norm(own[0] - own[1]))
        for middle, own in enumerate((g, _pulls(x, g, False), _pulls(x, g, True)), 2)
    ]
