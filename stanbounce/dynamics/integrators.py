"""One step of each integrator.

Every step is reversible and preserves volume. A step that would need the density where there is none stays
where it is and negates the velocity, which keeps both properties; it then returns False.
"""

from typing import Any, NamedTuple

import numpy as np

from stanbounce.compilation.borrowing import by_address
from stanbounce.compilation.decorators import Floats, compiled, compiled_shared, private_zeros
from stanbounce.compilation.dispatch import by_type, implements
from stanbounce.compilation.lanes import LANES, put_whole, take_whole
from stanbounce.compilation.vectors import add_scaled, dot, negate
from stanbounce.dynamics.flows import (
    Motion,
    Surrogate,
    discrepancy,
    discrepancy_gradient,
    flow,
    leapfrog_lengths,
    motion_of,
)
from stanbounce.dynamics.inertia import Inertia, pay_or_bounce, reflect, total
from stanbounce.dynamics.noise import SUSPECT_GAIN, is_noise
from stanbounce.dynamics.potential import (
    Phase,
    Potential,
    Tally,
    copy_phase,
    evaluate,
    evaluate_density,
    lacks_gradient,
)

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


@by_address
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
    lengths: Floats  # As `new_lengths` makes it.


def new_lengths() -> Floats:
    """A place for a surrogate and a time, and for the three numbers that `_lengths` last gave for them."""
    kept = private_zeros(5)
    kept[:] = np.nan
    return kept


@compiled
def _lengths(system: System, time: float) -> tuple[float, float, float]:
    """A `Motion`, or leapfrog's kick and drift. They are kept, as trigonometry costs as much as a step."""
    kept = system.lengths
    if kept[0] != system.surrogate or kept[1] != time:
        _find_lengths(system, time)
    return kept[2], kept[3], kept[4]


@compiled_shared  # Inlined, it would be moved ahead of the test that spares it.
def _find_lengths(system: System, time: float) -> None:
    kept = system.lengths
    kept[0], kept[1] = system.surrogate, time
    if system.surrogate == Surrogate.TARGET.value:
        kept[2], kept[3] = leapfrog_lengths(time, system.rotates)
    else:
        kept[2], kept[3], kept[4] = motion_of(system.surrogate, time)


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
    middle, half = system.trial, Motion(*_lengths(system, 0.5 * time))
    flow(half, phase, middle)
    if not evaluate(system.potential, middle):
        return False
    discrepancy_gradient(system.surrogate, middle, system.normal)
    bounces = pay_or_bounce(system.inertia, middle.velocity, system.normal, time)
    system.potential.tally[Tally.BOUNCES.value] += bounces
    flow(half, middle, phase)
    return True


@compiled
def leapfrog_step(system: System, phase: Phase, time: float) -> bool:
    """What Algorithm 3 becomes when the surrogate is the target: nothing to pay, so only the flow is left."""
    end = system.trial
    kick, drift, _ = _lengths(system, time)
    whole = len(phase.position) & -LANES
    for i in range(0, whole, LANES):
        velocities = take_whole(phase.velocity, i) - kick * take_whole(phase.gradient, i)
        put_whole(end.velocity, i, velocities)
        put_whole(end.position, i, take_whole(phase.position, i) + drift * velocities)
    for rest in range(len(phase.position) & (LANES - 1)):
        k = np.uint64(whole + rest)
        end.velocity[k] = velocity = phase.velocity[k] - kick * phase.gradient[k]
        end.position[k] = phase.position[k] + drift * velocity
    if not evaluate(system.potential, end):
        return False
    add_scaled(end.velocity, -kick, end.gradient)
    copy_phase(phase, end)
    return True


@compiled
def delayed_step(system: System, phase: Phase, time: float) -> bool:
    """Flow, and pay the exact change in `U_dif`; if it is too much, bounce there and flow once more.

    The energy is conserved exactly. If the second place costs too much as well, the step fails. Only a bounce
    needs a gradient.
    """
    end, level, motion = system.trial, system.inertia.level, Motion(*_lengths(system, time))
    start = discrepancy(system.surrogate, phase)
    flow(motion, phase, end)
    for attempt in range(2):
        if not evaluate_density(system.potential, end):
            break
        cost = discrepancy(system.surrogate, end) - start
        if cost < -SUSPECT_GAIN and is_noise(system.potential, end, system.normal):
            break
        if cost < level[0]:
            level[0] -= cost
            system.potential.tally[Tally.BOUNCES.value] += attempt
            copy_phase(phase, end)
            return True
        if attempt or (lacks_gradient(end) and not evaluate(system.potential, end)):
            break
        discrepancy_gradient(system.surrogate, end, system.normal)
        reflect(end.velocity, system.normal)
        flow(motion, end, end)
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
        # A leap that overflows an exponential is no sign of a wall.
        is_near = dot(system.trial.point, system.trial.point) < 4.0 * dot(phase.point, phase.point) + 300.0**2
        system.potential.tally[Tally.TURNED_BACK.value] += is_near
    return moved
