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
# A step that changes the energy by less than this is calm. A failure within so many steps of one is at a
# cliff.
CALM, SUDDEN = 3e-3, 4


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
    ghost: Phase  # Retraces a refined trajectory with coarser steps.
    first_inertia: Floats
    last_inertia: Floats


class Path(NamedTuple):
    """How a trajectory went."""

    stable: bool  # Its energy stayed within the tolerance. The same is true of its reverse.
    energy_error: float
    moved: float  # The share of its steps that did not turn back.
    steps: int  # That it took.
    at_cliff: bool  # It failed suddenly, where the density falls.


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
    system: AnySystem, travel: Travel, phase: Phase, time: float, steps: int, rng: np.random.Generator
) -> Path:
    """Take steps from an evaluated phase, stopping early once the energy has ranged beyond the tolerance."""
    first = lowest = highest = last = energy(system, phase)
    moves, calm_at = 0, -SUDDEN
    for taken in range(1, steps + 1):
        redraw_if_due(system.inertia, taken - 1, travel.refresh_steps, rng)
        moves += step(system, phase, time, taken > 1, rng)
        if stopped(system.potential):
            return Path(True, math.inf, 0.0, taken, False)
        if not system.traits.evaluates_ends:
            if taken < steps:
                continue
            if not evaluate(system.potential, phase):
                return Path(True, math.inf, 0.0, taken, False)  # Outside the support.
        before, last = last, energy(system, phase)
        calm_at = taken if abs(last - before) < CALM else calm_at
        lowest, highest = min(lowest, last), max(highest, last)
        if not (highest - lowest <= travel.energy_tolerance and math.isfinite(last)):
            return Path(False, last - first, 0.0, taken, taken - calm_at <= SUDDEN and last > first)
    return Path(True, last - first, moves / steps, steps, False)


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
def timed_transition(
    space: Workspace, system: AnySystem, travel: Travel, current: Phase, rng: np.random.Generator
) -> Outcome:
    """Travel for a time that is chosen beforehand.

    An unstable trajectory is taken again with half the step, until it is stable. That choice is reversible
    only if the way back is unstable at each of the coarser steps too, so that is checked. The transition is
    divergent if no step is fine enough within its budget. The reverse transition takes the very same steps in
    all, so the budget stops both or neither.

    A fine step that runs into a cliff is no divergence, as one into a wall is not. Beyond it there is no
    probability to miss, whereas in a funnel's neck the errors grow from step to step.
    """
    refresh(system, current, space.first_inertia, rng)
    duration = travel.travel_time * (1.0 + travel.time_jitter * (2.0 * draw_uniform(rng) - 1.0))
    leg = max(1, travel.refresh_steps)  # In whole legs, the way back is refreshed at the same places.
    steps = leg * max(1, int(min(duration / (leg * travel.step_size) + draw_uniform(rng), travel.max_steps)))
    time = travel.step_size * (1.0 + travel.step_jitter * (2.0 * draw_uniform(rng) - 1.0))
    threshold = draw_exponential(rng)

    path, halvings, room = Path(False, 0.0, 0.0, 0, False), -1, max(travel.step_budget, steps)
    while not path.stable and halvings < travel.max_halvings and steps << (halvings + 1) <= room:
        halvings += 1
        copy_phase(space.proposal, current)
        copy(system.inertia.level, space.first_inertia)
        path = follow(system, travel, space.proposal, time / (1 << halvings), steps << halvings, rng)
        room -= path.steps
    if system.traits.exact:
        return settle_exact(system, current, space.proposal, path.energy_error, threshold)
    if not path.stable:
        at_cliff = path.at_cliff
        # The calm step may lie behind the start.
        if path.steps < SUDDEN and room > 0 and not system.traits.bounces:
            copy_phase(space.ghost, current)
            negate(space.ghost.velocity)
            at_cliff |= (
                abs(follow(system, travel, space.ghost, time / (1 << halvings), 1, rng).energy_error) < CALM
            )
        return Outcome(0.0, path.energy_error, not (at_cliff and halvings > 2), 0.0)
    if path.energy_error == math.inf:
        return Outcome(0.0, 0.0, False, 0.0)

    accepted = not system.traits.corrected or path.energy_error < threshold
    copy(space.last_inertia, system.inertia.level)
    for coarser in range(halvings):
        affordable = min(steps << coarser, room)
        accepted &= affordable > 0 and (system.traits.evaluates_ends or affordable == steps << coarser)
        if accepted:
            copy_phase(space.ghost, space.proposal)
            negate(space.ghost.velocity)
            copy(system.inertia.level, space.last_inertia)
            back = follow(system, travel, space.ghost, time / (1 << coarser), affordable, rng)
            accepted, room = not back.stable, room - back.steps
    if accepted:
        copy_phase(current, space.proposal)
    chance = path.moved * exp(min(0.0, -path.energy_error))
    return Outcome(chance if halvings == 0 else 0.0, path.energy_error, False, 0.0)


@implements(transition, Workspace)
def _plain_transition(
    space: Workspace, system: AnySystem, travel: Travel, current: Phase, rng: np.random.Generator
) -> Outcome:
    return timed_transition(space, system, travel, current, rng)
