"""Surrogate potentials, and the flows that they drive between bounces."""

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from stanbounce.compilation.decorators import Floats, compiled, compiled_shared
from stanbounce.compilation.lanes import LANES, put_whole, take_whole
from stanbounce.compilation.vectors import dot
from stanbounce.dynamics.potential import Phase


class Surrogate(IntEnum):
    FLAT = 0  # U_sur = 0: straight lines.
    GAUSSIAN = 1  # U_sur = |position|^2 / 2: rotation.
    TARGET = 2  # U_sur = U: no exact flow, and no bounces.


class Motion(NamedTuple):
    """A flow over one time, which is linear in the position and the velocity."""

    cosine: float
    sine: float
    pull: float


@compiled
def motion_of(surrogate: int, time: float) -> Motion:
    """Of the flat or the Gaussian surrogate, exactly."""
    if surrogate == Surrogate.GAUSSIAN.value:
        return Motion(math.cos(time), math.sin(time), math.sin(time))
    return Motion(1.0, time, 0.0)


@compiled_shared
def flow(motion: Motion, start: Phase, end: Phase) -> None:
    """`end` may be `start`."""
    whole = len(start.position) & -LANES
    for i in range(0, whole, LANES):
        positions, velocities = take_whole(start.position, i), take_whole(start.velocity, i)
        put_whole(end.position, i, motion.cosine * positions + motion.sine * velocities)
        put_whole(end.velocity, i, motion.cosine * velocities - motion.pull * positions)
    for rest in range(len(start.position) & (LANES - 1)):
        k = np.uint64(whole + rest)
        position, velocity = start.position[k], start.velocity[k]
        end.position[k] = motion.cosine * position + motion.sine * velocity
        end.velocity[k] = motion.cosine * velocity - motion.pull * position


@compiled
def discrepancy(surrogate: int, phase: Phase) -> float:
    """`U_dif` at an evaluated phase."""
    if surrogate == Surrogate.GAUSSIAN.value:
        return phase.potential[0] - 0.5 * dot(phase.position, phase.position)
    return phase.potential[0]


@compiled
def discrepancy_gradient(surrogate: int, phase: Phase, out: Floats) -> None:
    stiffness = 1.0 if surrogate == Surrogate.GAUSSIAN.value else 0.0
    for i in range(len(out)):
        out[i] = phase.gradient[i] - stiffness * phase.position[i]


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
