"""One Markov transition: fresh velocity and inertia, a trajectory, and the Metropolis correction."""

import math
from typing import Any, NamedTuple

import numpy as np

from stanbounce.compilation.borrowing import by_address
from stanbounce.compilation.decorators import Floats, compiled
from stanbounce.compilation.dispatch import by_type, implements
from stanbounce.compilation.distributions import draw_exponential, draw_uniform, fill_normal
from stanbounce.compilation.exponential import exp
from stanbounce.compilation.vectors import copy, negate
from stanbounce.dynamics.faults import Fault, stop
from stanbounce.dynamics.inertia import redraw_if_due
from stanbounce.dynamics.integrators import AnySystem, energy, step
from stanbounce.dynamics.potential import Phase, copy_phase, evaluate, stopped

EXACT_ENERGY = 1e-4  # Exact dynamics may change the energy by this much through rounding and root finding.


class Travel(NamedTuple):
    """How far a transition goes. `Kernel` describes the fields."""

    step_size: float
    travel_time: float
    step_jitter: float
    time_jitter: float
    max_halvings: int
    energy_tolerance: float
    max_steps: int
    refresh_steps: int
    step_budget: int


@by_address
class Workspace(NamedTuple):
    proposal: Phase
    ghost: Phase  # The proposal before the leg in hand.
    saved_inertia: Floats


class Path(NamedTuple):
    """How a trajectory went."""

    stable: bool  # Its energy stayed within the tolerance. The same is true of its reverse.
    energy_error: float
    moved: float  # The share of its steps that did not turn back.
    steps: int  # That it took.


class Outcome(NamedTuple):
    accept_stat: float  # The chance of moving, at the step size as given.
    energy_error: float
    divergent: bool
    log_ratio: float  # Of the density to the fitted one, at the new state. Only `moves.py` sets it.


@compiled
def with_step_size(travel: Travel, step_size: float) -> Travel:
    return Travel(step_size, *travel[1:])


@compiled
def follow(
    system: AnySystem, refresh_steps: int, tolerance: float, phase: Phase, time: float, steps: int, rng: Any
) -> Path:
    """Take steps from an evaluated phase, stopping early once the energy has ranged beyond the tolerance."""
    first = lowest = highest = last = energy(system, phase)
    moves = 0
    for taken in range(1, steps + 1):
        redraw_if_due(system.inertia, taken - 1, refresh_steps, rng)
        moves += step(system, phase, time, taken > 1, rng)
        if stopped(system.potential):
            return Path(True, math.inf, 0.0, taken)
        if not system.traits.evaluates_ends:
            if taken < steps:
                continue
            if not evaluate(system.potential, phase):
                return Path(True, math.inf, 0.0, taken)  # Outside the support. Smaller steps are no help.
        last = energy(system, phase)
        lowest, highest = min(lowest, last), max(highest, last)
        if not (highest - lowest <= tolerance and math.isfinite(last)):
            return Path(False, last - first, 0.0, taken)
    return Path(True, last - first, moves / steps, steps)


@compiled
def draw_velocity(velocity: Floats, unit_speed: bool, rng: np.random.Generator) -> None:
    if unit_speed:
        for i in range(len(velocity)):
            velocity[i] = math.copysign(1.0, draw_uniform(rng) - 0.5)
    else:
        fill_normal(rng, velocity)


@compiled
def refresh(system: AnySystem, phase: Phase, inertia: Floats, rng: np.random.Generator) -> None:
    draw_velocity(phase.velocity, system.traits.unit_speed, rng)
    system.inertia.supplied[0] = 0.0
    for b in range(len(inertia)):
        inertia[b] = draw_exponential(rng) if system.traits.bounces else 0.0


@compiled
def settle_exact(system: AnySystem, current: Phase, end: Phase, error: float, threshold: float) -> Outcome:
    """Move to the evaluated end of an exact trajectory, whose energy changed by `error`.

    Where events came from a Gaussian that only stands in for the model, an error is their disagreement. The
    Metropolis test then keeps the draws right. Anywhere else it is a failure.
    """
    conserved = abs(error) <= EXACT_ENERGY + 1e-12 * abs(current.potential[0])
    if not (conserved or system.traits.corrected):
        stop(system.potential, Fault.ENERGY_LOST.value)
    if conserved or error < threshold:
        copy_phase(current, end)
    return Outcome(1.0 if conserved else math.exp(min(0.0, -error)), error, not conserved, 0.0)


@by_type
def transition(
    space: Any, system: AnySystem, travel: Travel, current: Phase, rng: np.random.Generator
) -> Outcome:
    """Replace the evaluated phase `current` by the next state of the chain.

    The type of `space` selects the rule that ends the trajectory.
    """
    raise NotImplementedError


@compiled
def _leg(
    space: Workspace, system: AnySystem, travel: Travel, time: float, steps: int, rng: np.random.Generator
) -> tuple[Path, bool, bool]:
    """Move the proposal by so many steps. An unstable leg becomes two with steps half as long, and so on.

    So a stiff spot costs a few steps for each halving. The choice is reversible only if each leg that was
    split is unstable on the way back too, so that is checked. The reverse then takes the very same steps in
    all, and a budget stops both or neither. Also returns whether any was split, and whether those checks
    passed.
    """
    phase, ghost, level = space.proposal, space.ghost, system.inertia.level
    depth, index, taken, error, split, checking = 0, 0, 0, 0.0, False, False
    while True:
        if travel.max_halvings:
            copy_phase(ghost, phase)
            copy(space.saved_inertia, level)
        if checking:
            negate(phase.velocity)
        # Errors add up over the parts.
        tolerance = travel.energy_tolerance * max(0.5**depth, 0.1)
        path = follow(system, travel.refresh_steps, tolerance, phase, time / (1 << depth), steps, rng)
        taken += path.steps
        if checking and (path.stable or taken > travel.step_budget):
            return Path(True, error, 0.0, taken), True, False
        if path.stable and (depth == 0 or path.energy_error == math.inf):
            return Path(True, path.energy_error, path.moved, taken), split, True
        if path.stable:
            error += path.energy_error
        elif checking or (depth < travel.max_halvings and taken + steps <= travel.step_budget):
            copy_phase(phase, ghost)
            copy(level, space.saved_inertia)
        else:
            return Path(False, path.energy_error, 0.0, taken), split, True
        if not (path.stable or checking):
            depth, index, split = depth + 1, 2 * index, True
        elif depth == 0:
            return Path(True, error, 0.0, taken), True, True
        elif taken + steps > travel.step_budget:
            return Path(False, error, 0.0, taken), True, True
        else:  # After a second half, the whole is checked.
            checking = index % 2 == 1
            depth, index = (depth - 1, index // 2) if checking else (depth, index + 1)


@compiled
def timed_transition(
    space: Workspace, system: AnySystem, travel: Travel, current: Phase, rng: np.random.Generator
) -> Outcome:
    """Travel for a time that is chosen beforehand. It is divergent if some leg has no step that is fine enough.

    Each leapfrog step is a leg. Other integrators know their energy only at the end, so they have one.
    """
    refresh(system, current, system.inertia.level, rng)
    duration = travel.travel_time * (1.0 + travel.time_jitter * (2.0 * draw_uniform(rng) - 1.0))
    whole = max(1, travel.refresh_steps)  # So that the way back is refreshed at the same places.
    count = min(duration / (whole * travel.step_size) + draw_uniform(rng), travel.max_steps)
    steps = whole * max(1, int(count))
    time = travel.step_size * (1.0 + travel.step_jitter * (2.0 * draw_uniform(rng) - 1.0))
    threshold, legs = draw_exponential(rng), 1 if system.traits.bounces else steps
    copy_phase(space.proposal, current)
    error, moved, room, refined = 0.0, 0.0, max(travel.step_budget, steps), False
    for leg in range(legs):
        own = Travel(*travel[:-1], room - (legs - leg - 1))
        path, split, reversible = _leg(space, system, own, time, steps // legs, rng)
        error, moved, room = error + path.energy_error, moved + path.moved / legs, room - path.steps
        refined |= split
        if system.traits.exact:
            return settle_exact(system, current, space.proposal, error, threshold)
        if not (path.stable and reversible and error < math.inf):
            return Outcome(0.0, error if reversible and not path.stable else 0.0, not path.stable, 0.0)
    if not system.traits.corrected or error < threshold:
        copy_phase(current, space.proposal)
    return Outcome(0.0 if refined else moved * exp(min(0.0, -error)), error, False, 0.0)


@implements(transition, Workspace)
def _plain_transition(
    space: Workspace, system: AnySystem, travel: Travel, current: Phase, rng: np.random.Generator
) -> Outcome:
    return timed_transition(space, system, travel, current, rng)
