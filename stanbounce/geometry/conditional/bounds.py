"""The step from bounded latent values, in which a model is Gaussian, to Stan's unconstrained scale.

A value `v` with one bound becomes `log(v)`, and one with two becomes `log(v) - log(1 - v)`. Below a *knee*
the logarithm goes on as its own Taylor parabola. So every real `v` has an image, and the bound becomes a soft
wall as thick as the knee.
"""

import math
from dataclasses import dataclass

import numpy as np

from stanbounce.compilation.decorators import Floats, Integers, compiled
from stanbounce.compilation.layout import scratch
from stanbounce.compilation.vectors import log_product

NEWTON_STEPS = 8  # They invert a parabola plus a logarithm, from the parabola's root.


@dataclass(frozen=True)
class Bounds:
    members: Integers
    lower_knees: Floats
    upper_knees: Floats  # Zero where there is one bound.

    slopes = scratch(lambda self: len(self.members))
    curves = scratch(lambda self: len(self.members))  # The derivatives of the log slopes.


NONE = Bounds(np.empty(0, np.uint32), np.empty(0), np.empty(0))


@compiled
def _soft_log(value: float, knee: float) -> tuple[float, float, float, float]:
    """As `log(a) + b`: `a`, `b`, and the first two derivatives."""
    held = max(value, knee)
    inverse = 1.0 / held
    short = (value - held) * inverse
    return held, short - 0.5 * short * short, inverse * (1.0 - short), -inverse * inverse


@compiled
def _unconstrained(step: Bounds, m: int, value: float) -> float:
    """Sets the member's slope and curve."""
    ratio, rest, slope, bend = _soft_log(value, step.lower_knees[m])
    if step.upper_knees[m] > 0.0:
        held, other, more, less = _soft_log(1.0 - value, step.upper_knees[m])
        ratio, rest, slope, bend = ratio / held, rest - other, slope + more, bend - less
    step.slopes[m], step.curves[m] = slope, bend / slope
    return math.log(ratio) + rest


@compiled
def forward(step: Bounds, vector: Floats) -> float:
    """Returns the log Jacobian."""
    for m in range(len(step.members)):
        vector[step.members[m]] = _unconstrained(step, m, vector[step.members[m]])
    return log_product(step.slopes)


@compiled
def invert(step: Bounds, vector: Floats) -> None:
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
def pull_back(step: Bounds, gradient: Floats) -> None:
    for m in range(len(step.members)):
        gradient[step.members[m]] = gradient[step.members[m]] * step.slopes[m] - step.curves[m]
