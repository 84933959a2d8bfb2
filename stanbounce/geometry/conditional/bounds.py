"""The step from bounded latent values, in which a model is Gaussian, to Stan's unconstrained scale.

A value `v` with one bound becomes `log(v)`, and one with two becomes `log(v) - log(1 - v)`. Below a *knee*,
which lies between the draws and the bound, the logarithm goes on as its own Taylor parabola. So every real
`v` has an image.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from stanbounce.compilation.decorators import Floats, Integers, compiled, compiled_view, private_zeros
from stanbounce.compilation.vectors import log_product
from stanbounce.geometry.map import Cloud, Density
from stanbounce.targets.native import floats_at, indices_at

FEWEST_MEMBERS = 24  # Few bounded values are more likely to be scales, and the warp can mend them.
MOST_SPREAD = 0.3  # Of a typical member, unconstrained. With more, the bound shapes the posterior.
KNEE = 0.5  # As a share of the nearest draw's distance from the bound.
EXACT = 1e-6  # The relative bend within which a gradient is linear.
NEWTON_STEPS = 8  # They invert a parabola plus a logarithm, from the parabola's root.


class NativeBounds(NamedTuple):
    members: Integers
    lower_knees: Floats
    upper_knees: Floats
    slopes: Floats
    curves: Floats  # The derivatives of the log slopes.


@dataclass(frozen=True)
class Bounds:
    members: Integers
    lower_knees: Floats
    upper_knees: Floats  # Zero where there is one bound.

    def native(self) -> NativeBounds:
        slopes, curves = (private_zeros(len(self.members)) for _ in range(2))
        return NativeBounds(self.members, self.lower_knees, self.upper_knees, slopes, curves)


NONE = Bounds(np.empty(0, np.uint32), np.empty(0), np.empty(0))


def _expit(values: Floats) -> Floats:
    """Every run imports this file, and SciPy's would add to their start-up."""
    return 1 / (1 + np.exp(-values))


def find_bounds(cloud: Cloud, density: Density) -> Bounds:
    """For the long variables whose gradient is linear on a bounded scale, and not on Stan's own."""
    found = []
    for members in density.variables:
        values = cloud.points[:, members]
        if len(members) < FEWEST_MEMBERS or not np.median(values.std(0)) < MOST_SPREAD:
            continue
        bends = _bends(cloud, density, members)
        if bends[0] > 10 * EXACT and bends[1] < EXACT:
            found.append((members, KNEE * np.exp(values.min(0)), np.zeros(len(members))))
        elif bends[0] > 10 * EXACT and bends[2] < EXACT:
            found.append((members, KNEE * _expit(values.min(0)), KNEE * _expit(-values.max(0))))
    if not found:
        return NONE
    members, lower, upper = map(np.concatenate, zip(*found, strict=True))
    return Bounds(members.astype(np.uint32), lower, upper)


def _bends(cloud: Cloud, density: Density, members: Integers) -> list[float]:
    """Of the gradient along a line, on the scale with no bound, with one and with two."""
    ends = np.array([cloud.points[-1, members], cloud.points[:, members].mean(0)])
    share = _expit(ends).mean(0)
    probes = np.tile(cloud.points[-1], (4, 1))
    probes[:, members] = ends[1], ends.mean(0), np.log(np.exp(ends).mean(0)), np.log(share / (1 - share))
    x = np.vstack([ends[0], probes[:, members]])
    g = np.vstack([cloud.gradients[-1], density.gradient(probes)])[:, members]
    scaled = g, (g - 1) * np.exp(-x), (g + np.tanh(x / 2)) * (2 + 2 * np.cosh(x))
    return [
        float(np.linalg.norm(own[0] + own[1] - 2 * own[middle]) / np.linalg.norm(own[0] - own[1]))
        for middle, own in enumerate(scaled, 2)
    ]


@compiled_view
def unpack(table: Any, at: int) -> NativeBounds:
    return NativeBounds(
        indices_at(table[at], table[at + 1]),
        floats_at(table[at + 2], table[at + 3]),
        floats_at(table[at + 4], table[at + 5]),
        floats_at(table[at + 6], table[at + 7]),
        floats_at(table[at + 8], table[at + 9]),
    )


@compiled
def _soft_log(value: float, knee: float) -> tuple[float, float, float, float]:
    """As `log(a) + b`: `a`, `b`, and the first two derivatives."""
    held = max(value, knee)
    inverse = 1.0 / held
    short = (value - held) * inverse
    return held, short - 0.5 * short * short, inverse * (1.0 - short), -inverse * inverse


@compiled
def _unconstrained(step: NativeBounds, m: int, value: float) -> float:
    """Sets the member's slope and curve."""
    ratio, rest, slope, bend = _soft_log(value, step.lower_knees[m])
    if step.upper_knees[m] > 0.0:
        held, other, more, less = _soft_log(1.0 - value, step.upper_knees[m])
        ratio, rest, slope, bend = ratio / held, rest - other, slope + more, bend - less
    step.slopes[m], step.curves[m] = slope, bend / slope
    return math.log(ratio) + rest


@compiled
def forward(step: NativeBounds, vector: Floats) -> float:
    """Returns the log Jacobian."""
    for m in range(len(step.members)):
        vector[step.members[m]] = _unconstrained(step, m, vector[step.members[m]])
    return log_product(step.slopes)


@compiled
def invert(step: NativeBounds, vector: Floats) -> None:
    for m in range(len(step.members)):
        x, lower, upper = vector[step.members[m]], step.lower_knees[m], step.upper_knees[m]
        value = 1.0 / (1.0 + math.exp(-x)) if upper > 0.0 else math.exp(x)
        if value < lower or (upper > 0.0 and 1.0 - value < upper):
            knee, sign = (lower, 1.0) if value < lower else (upper, -1.0)
            beyond = sign * x - math.log(knee / (1.0 - knee) if upper > 0.0 else knee)
            distance = knee * (2.0 - math.sqrt(1.0 - 2.0 * beyond))
            value = distance if sign > 0.0 else 1.0 - distance
            for _ in range(NEWTON_STEPS):
                value -= (_unconstrained(step, m, value) - x) / step.slopes[m]
        vector[step.members[m]] = value


@compiled
def pull_back(step: NativeBounds, gradient: Floats) -> None:
    for m in range(len(step.members)):
        gradient[step.members[m]] = gradient[step.members[m]] * step.slopes[m] - step.curves[m]
