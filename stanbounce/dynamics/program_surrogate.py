"""Algorithm 3 of the paper over a leapfrog flow, for a surrogate that is another program."""

from typing import NamedTuple

import numpy as np

from stanbounce.compilation.borrowing import by_address
from stanbounce.compilation.decorators import Floats, compiled
from stanbounce.compilation.dispatch import implements
from stanbounce.compilation.vectors import add_scaled, copy, negate
from stanbounce.dynamics.faults import Fault, stop
from stanbounce.dynamics.inertia import Inertia, pay_or_bounce
from stanbounce.dynamics.integrators import Traits, step
from stanbounce.dynamics.potential import (
    Phase,
    Potential,
    Tally,
    copy_phase,
    evaluate,
    new_phase,
    new_potential,
    stopped,
)
from stanbounce.geometry.whitening import Whitening
from stanbounce.targets.base import Handle

NEGLIGIBLE = 20.0  # The surrogate may fail where the potential is this much higher than the chain's.


@by_address
class GuidedSystem(NamedTuple):
    traits: Traits
    potential: Potential
    inertia: Inertia
    surrogate: Potential  # Its evaluations are tallied apart, and not reported.
    start: Phase  # The surrogate, evaluated where a step starts.
    moving: Phase  # The same, as it flows.
    middle: Phase  # The target, evaluated in the middle of a step.
    normal: Floats


def new_guided_system(handle: Handle, whitening: Whitening, inertia: Inertia) -> GuidedSystem:
    assert handle.surrogate is not None
    dimension = len(whitening.centre)
    return GuidedSystem(
        Traits(evaluates_ends=False, corrected=True),
        new_potential(handle, whitening),
        inertia,
        new_potential(handle.surrogate, whitening),
        new_phase(dimension),
        new_phase(dimension),
        new_phase(dimension),
        np.zeros(dimension),
    )


@compiled
def _evaluate_surrogate(system: GuidedSystem, at: Phase, reference: float) -> bool:
    """Turning back where only the surrogate has no density would cut the posterior, so that is a fault."""
    if evaluate(system.surrogate, at):
        return True
    if stopped(system.surrogate):
        system.potential.tally[Tally.STOPPED.value] = 1
    elif evaluate(system.potential, at) and at.potential[0] < reference + NEGLIGIBLE:
        stop(system.potential, Fault.SURROGATE_UNDEFINED.value)
    return False


@compiled
def _leapfrog(system: GuidedSystem, time: float, reference: float) -> bool:
    moving = system.moving
    add_scaled(moving.velocity, -0.5 * time, moving.gradient)
    add_scaled(moving.position, time, moving.velocity)
    if not _evaluate_surrogate(system, moving, reference):
        return False
    add_scaled(moving.velocity, -0.5 * time, moving.gradient)
    return True


@compiled
def _try_step(system: GuidedSystem, time: float, reference: float) -> bool:
    moving, middle, level = system.moving, system.middle, system.inertia.level
    if not _leapfrog(system, 0.5 * time, reference):
        return False
    copy(middle.position, moving.position)
    if not evaluate(system.potential, middle):
        return False
    copy(system.normal, middle.gradient)
    add_scaled(system.normal, -1.0, moving.gradient)
    unpaid = middle.velocity  # Free, and long enough for an inertia a coordinate.
    copy(unpaid[: len(level)], level)
    bounces = pay_or_bounce(system.inertia, moving.velocity, system.normal, time)
    if not _leapfrog(system, 0.5 * time, reference):
        copy(level, unpaid)
        return False
    system.potential.tally[Tally.BOUNCES.value] += bounces
    return True


@implements(step, GuidedSystem)
def _step(system: GuidedSystem, phase: Phase, time: float, resumed: bool, rng: np.random.Generator) -> bool:
    copy(system.start.position, phase.position)
    if not (resumed or _evaluate_surrogate(system, system.start, phase.potential[0])):
        return False
    copy(system.start.velocity, phase.velocity)
    copy_phase(system.moving, system.start)
    if not _try_step(system, time, phase.potential[0]):
        negate(phase.velocity)
        return False
    copy(system.start.gradient, system.moving.gradient)
    copy(phase.position, system.moving.position)
    copy(phase.velocity, system.moving.velocity)
    return True
