"""The potential of a target in whitened coordinates, and the places at which it is evaluated."""

import math
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from stanbounce.compilation.borrowing import by_address
from stanbounce.compilation.decorators import (
    Floats,
    Integers,
    aligned_zeros,
    as_floats,
    call_c,
    compiled,
    compiled_entry,
    compiled_shared,
    private_zeros,
)
from stanbounce.compilation.lanes import LANES, put_whole, take_whole
from stanbounce.compilation.vectors import copy, dot
from stanbounce.geometry.whitening import NativeWhitening, Whitening, to_gradient, to_point
from stanbounce.targets.base import Failure, HaltedError, Handle, NativeDensity


class Tally(IntEnum):
    """The slots of `Potential.tally`."""

    EVALUATIONS = 0
    BOUNCES = 1
    STOPPED = 2  # Not zero after a fatal error or a halt. The model is not called again.
    UNDEFINED = 3  # Evaluations whose density or gradient was not a number.
    SPARING = 4  # A `Sparing`.
    TRANSITIONS = 5  # That the chain has made, which says when an excursion is due.
    TURNED_BACK = 6  # Steps that met a place with no density.


class Sparing(IntEnum):
    """What `evaluate_density` does about the gradient."""

    NEVER = 0
    ALWAYS = 1
    AT_NEED = 2  # It finds one wherever there is one, but a place without one still has its density.


@by_address
class Potential(NamedTuple):
    density: NativeDensity
    whitening: NativeWhitening
    tally: Integers
    halt: Integers
    message: Integers  # Where the model puts the address of its error message.
    scratch: Floats


@by_address
class Phase(NamedTuple):
    """A position and velocity, and what `evaluate` last found."""

    position: Floats
    velocity: Floats
    gradient: Floats
    potential: Floats  # One element.
    point: Floats
    point_gradient: Floats
    log_density: Floats  # One element.


def new_potential(handle: Handle, whitening: Whitening) -> Potential:
    counts, scratch = private_zeros(len(Tally) + 1, dtype=np.int64), private_zeros(len(whitening.centre))
    return Potential(handle.native, whitening.native(), counts[:-1], handle.halt, counts[-1:], scratch)


def new_phase(dimension: int) -> Phase:
    return new_phases(1, dimension)[0]


def new_phases(count: int, dimension: int) -> list[Phase]:
    block = aligned_zeros(6 * count, max(dimension, 2))
    rows = block[:, :dimension]
    return [
        Phase(
            rows[i], rows[i + 1], rows[i + 2], block[i + 5, :1], rows[i + 3], rows[i + 4], block[i + 5, 1:2]
        )
        for i in range(0, len(block), 6)
    ]


def raise_if_stopped(potential: Potential, handle: Handle) -> None:
    if potential.tally[Tally.STOPPED]:
        raise handle.fatal_error or HaltedError()


@compiled
def stopped(potential: Potential) -> bool:
    return potential.tally[Tally.STOPPED.value] != 0


@compiled
def evaluate(potential: Potential, phase: Phase) -> bool:
    """Fill in `phase` from its position. False where there is no finite density and gradient."""
    return _evaluate(potential, phase, np.int64(0))


@compiled
def evaluate_density(potential: Potential, phase: Phase) -> bool:
    """The same, but the phase may be left without a gradient. The density alone can take half as long."""
    sparing, undefined = potential.tally[Tally.SPARING.value], potential.tally[Tally.UNDEFINED.value]
    while not _evaluate(potential, phase, np.int64(sparing == Sparing.ALWAYS.value)):
        if sparing != Sparing.AT_NEED.value:
            return False
        sparing, potential.tally[Tally.UNDEFINED.value] = Sparing.ALWAYS.value, undefined
    return True


@compiled
def lacks_gradient(phase: Phase) -> bool:
    return math.isnan(phase.point_gradient[0])


@compiled
def _evaluate(potential: Potential, phase: Phase, sparing: Any) -> bool:
    if potential.halt[0] != 0:
        potential.tally[Tally.STOPPED.value] = 1
    if stopped(potential):
        return False
    log_jacobian = to_point(potential.whitening, phase.position, potential.scratch, phase.point)
    potential.tally[Tally.EVALUATIONS.value] += 1
    density = potential.density
    arguments = (
        density.model,
        True,
        True,
        phase.point.ctypes.data,
        phase.log_density.ctypes.data,
        0 if sparing else np.int64(phase.point_gradient.ctypes.data),
        potential.message.ctypes.data,
    )
    if call_c(density.function, arguments) != 0:
        failure = call_c(density.on_failure, (potential.message[0],))
        if failure == Failure.UNDEFINED.value:
            potential.tally[Tally.UNDEFINED.value] += math.isfinite(dot(phase.point, phase.point))
        elif failure == Failure.FATAL.value:
            potential.tally[Tally.STOPPED.value] = 1
        potential.message[0] = 0
        return False
    phase.potential[0] = -phase.log_density[0] - log_jacobian
    if sparing:
        phase.point_gradient[0] = math.nan
    else:
        to_gradient(potential.whitening, phase.point_gradient, potential.scratch, phase.gradient)
    if math.isfinite(phase.potential[0]) and (sparing or math.isfinite(dot(phase.gradient, phase.gradient))):
        return True
    # A density of zero is a deliberate edge. Here and above, a point that overflowed is the map's doing.
    if phase.log_density[0] != -math.inf and math.isfinite(dot(phase.point, phase.point)):
        steepness = 0.0 if sparing else dot(phase.point_gradient, phase.point_gradient)
        potential.tally[Tally.UNDEFINED.value] += math.isnan(phase.log_density[0] + steepness)
    return False


@compiled_entry
def evaluate_rows(
    potential: Potential, phase: Phase, positions: Floats, log_densities: Floats, gradients: Floats
) -> int:
    """Fill in the rows that have a density. Returns how many were tried: all, unless the model stops."""
    for row in range(len(positions)):
        copy(phase.position, positions[row])
        if evaluate(potential, phase):
            log_densities[row] = phase.log_density[0]
            copy(gradients[row], phase.point_gradient)
        elif stopped(potential):
            return row + 1
    return len(positions)


def evaluate_at(potential: Potential, phase: Phase, position: Floats) -> bool:
    """`evaluate`, for Python."""
    found = np.full(1, np.nan)
    evaluate_rows(potential, phase, as_floats(position)[None], found, phase.point_gradient[None])
    return not math.isnan(found[0])


@compiled
def pull_back(potential: Potential, phase: Phase) -> None:
    """Set the potential and its gradient from a known log density and gradient, without calling the model."""
    log_jacobian = to_point(potential.whitening, phase.position, potential.scratch, phase.gradient)
    phase.potential[0] = -phase.log_density[0] - log_jacobian
    to_gradient(potential.whitening, phase.point_gradient, potential.scratch, phase.gradient)


@compiled_shared
def copy_phase(to: Phase, source: Phase) -> None:
    """One loop serves all of the vectors. Five short ones would take twice as long."""
    whole = len(to.position) & -LANES
    for i in range(0, whole, LANES):
        put_whole(to.position, i, take_whole(source.position, i))
        put_whole(to.velocity, i, take_whole(source.velocity, i))
        put_whole(to.gradient, i, take_whole(source.gradient, i))
        put_whole(to.point, i, take_whole(source.point, i))
        put_whole(to.point_gradient, i, take_whole(source.point_gradient, i))
    for rest in range(len(to.position) & (LANES - 1)):
        k = np.uint64(whole + rest)
        to.position[k], to.velocity[k] = source.position[k], source.velocity[k]
        to.gradient[k], to.point[k] = source.gradient[k], source.point[k]
        to.point_gradient[k] = source.point_gradient[k]
    to.potential[0] = source.potential[0]
    to.log_density[0] = source.log_density[0]
