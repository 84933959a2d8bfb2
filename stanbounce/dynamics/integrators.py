"""One step of each integrator.

Every step is reversible and preserves volume. A step that would need the density where there is none stays
where it is and negates the velocity, which keeps both properties; it then returns False.
"""

from typing import Any, NamedTuple

import numpy as np

from stanbounce.compilation.decorators import Floats, compiled
from stanbounce.compilation.dispatch import by_type, implements
from stanbounce.compilation.vectors import add_scaled, dot, negate
from stanbounce.dynamics.flows import Surrogate, discrepancy, discrepancy_gradient, flow, leapfrog_lengths
from stanbounce.dynamics.inertia import Inertia, pay_or_bounce, reflect, total
from stanbounce.dynamics.potential import Phase, Potential, Tally, copy_phase, evaluate

# The dynamics on one target, with the space that a step works in: a record that starts with the fields
# `traits`, `potential` and `inertia`, and for which `step` is implemented.
AnySystem = Any


class Traits(NamedTuple):
    """What a transition needs to know of a step."""

    evaluates_ends: bool  # Whether a step leaves its phase evaluated.
    corrected: bool  # Whether the end of a trajectory must pass the Metropolis test.
    exact: bool = False  # Whether events are solved for, which leaves the energy no error but rounding.
    bounces: bool = True
    unit_speed: bool = False  # Whether velocities are random signs, and not Gaussian.


class System(NamedTuple):
    """Steps of a fixed length, under one of the built-in surrogates."""

    traits: Traits
    potential: Potential
    inertia: Inertia
    surrogate: int
    delayed: bool
    rotates: bool  # See `leapfrog_lengths`.
    trial: Phase
    normal: Floats


@compiled
def energy(system: AnySystem, phase: Phase) -> float:
    """`U + |velocity|^2 / 2 + inertia` at an evaluated phase."""
    return phase.potential[0] + 0.5 * dot(phase.velocity, phase.velocity) + total(system.inertia)


@by_type
def step(system: AnySystem, phase: Phase, time: float, resumed: bool, rng: np.random.Generator) -> bool:
    """Advance `phase` and the inertia by one step of the system's integrator.

    `resumed` promises that `phase` is as this system's last step left it, so that what the system worked out
    then still holds. Only Markov processes use `rng`.
    """
    raise NotImplementedError


@compiled
def midpoint_step(system: System, phase: Phase, time: float) -> bool:
    """Algorithm 3 of the paper: half a flow, pay inertia or bounce, and half a flow."""
    middle = system.trial
    flow(system.surrogate, 0.5 * time, phase, middle)
    if not evaluate(system.potential, middle):
        return False
    discrepancy_gradient(system.surrogate, middle, system.normal)
    bounces = pay_or_bounce(system.inertia, middle.velocity, system.normal, time)
    system.potential.tally[Tally.BOUNCES.value] += bounces
    flow(system.surrogate, 0.5 * time, middle, phase)
    return True


@compiled
def leapfrog_step(system: System, phase: Phase, time: float) -> bool:
    """What Algorithm 3 becomes when the surrogate is the target: nothing to pay, so only the flow is left."""
    end = system.trial
    kick, drift = leapfrog_lengths(time, system.rotates)
    for i in range(len(phase.position)):
        end.velocity[i] = phase.velocity[i] - kick * phase.gradient[i]
        end.position[i] = phase.position[i] + drift * end.velocity[i]
    if not evaluate(system.potential, end):
        return False
    add_scaled(end.velocity, -kick, end.gradient)
    copy_phase(phase, end)
    return True


@compiled
def delayed_step(system: System, phase: Phase, time: float) -> bool:
    """Flow, and pay the exact change in `U_dif`; if it is too much, bounce there and flow once more.

    The energy is conserved exactly. If the second place costs too much as well, the step fails.
    """
    end, level = system.trial, system.inertia.level
    start = discrepancy(system.surrogate, phase)
    flow(system.surrogate, time, phase, end)
    for attempt in range(2):
        if not evaluate(system.potential, end):
            break
        cost = discrepancy(system.surrogate, end) - start
        if cost < level[0]:
            level[0] -= cost
            system.potential.tally[Tally.BOUNCES.value] += attempt
            copy_phase(phase, end)
            return True
        discrepancy_gradient(system.surrogate, end, system.normal)
        reflect(end.velocity, system.normal)
        flow(system.surrogate, time, end, end)
    return False


@implements(step, System)
def _step(system: System, phase: Phase, time: float, resumed: bool, rng: np.random.Generator) -> bool:
    if system.surrogate == Surrogate.TARGET.value:
        moved = leapfrog_step(system, phase, time)
    elif system.delayed:
        moved = delayed_step(system, phase, time)
    else:
        moved = midpoint_step(system, phase, time)
    if not moved:
        negate(phase.velocity)
    return moved
