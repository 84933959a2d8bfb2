"""Surrogate potentials, and the flows that they drive between bounces."""

import math
from enum import IntEnum

from stanbounce.compilation.decorators import Floats, compiled
from stanbounce.compilation.vectors import add_scaled, copy, dot
from stanbounce.dynamics.potential import Phase


class Surrogate(IntEnum):
    FLAT = 0  # U_sur = 0: straight lines.
    GAUSSIAN = 1  # U_sur = |position|^2 / 2: rotation.
    TARGET = 2  # U_sur = U: no exact flow, and no bounces.


@compiled
def flow(surrogate: int, time: float, start: Phase, end: Phase) -> None:
    """Follow the flat or the Gaussian surrogate exactly. `end` may be `start`."""
    cosine, sine, pull = 1.0, time, 0.0
    if surrogate == Surrogate.GAUSSIAN.value:
        cosine, sine = math.cos(time), math.sin(time)
        pull = sine
    for i in range(len(start.position)):
        position, velocity = start.position[i], start.velocity[i]
        end.position[i] = cosine * position + sine * velocity
        end.velocity[i] = cosine * velocity - pull * position


@compiled
def discrepancy(surrogate: int, phase: Phase) -> float:
    """`U_dif` at an evaluated phase."""
    if surrogate == Surrogate.GAUSSIAN.value:
        return phase.potential[0] - 0.5 * dot(phase.position, phase.position)
    return phase.potential[0]


@compiled
def discrepancy_gradient(surrogate: int, phase: Phase, out: Floats) -> None:
    copy(out, phase.gradient)
    if surrogate == Surrogate.GAUSSIAN.value:
        add_scaled(out, -1.0, phase.position)


@compiled
def leapfrog_lengths(time: float, rotates: bool) -> tuple[float, float]:
    """The lengths of the half kick and of the drift in one leapfrog step.

    With `tan(time / 2)` and `sin(time)`, the step is a rotation between two kicks from
    `U - |position|^2 / 2`. It is then exact on a Gaussian of unit variance, wherever that is centred.
    """
    if rotates:
        kick = math.tan(0.5 * time)
        return kick, 2.0 * kick / (1.0 + kick * kick)
    return 0.5 * time, time
