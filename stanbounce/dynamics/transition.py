"""One Markov transition: fresh velocity and inertia, a trajectory, and the Metropolis correction."""

import math
from typing import NamedTuple

import numpy as np

from stanbounce.compiled import Floats, compiled
from stanbounce.dynamics.flows import Surrogate
from stanbounce.dynamics.integrators import Integrator, System, energy, evaluates_ends, step
from stanbounce.dynamics.potential import Phase, copy_phase, evaluate, stopped
from stanbounce.dynamics.vectors import copy, negate


class Travel(NamedTuple):
    """How far a transition goes. `Kernel` describes the fields."""

    step_size: float
    travel_time: float
    step_jitter: float
    time_jitter: float
    max_halvings: int
    energy_tolerance: float
    max_steps: int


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


class Outcome(NamedTuple):
    accept_stat: float  # The chance of moving, at the step size as given.
    energy_error: float
    divergent: bool


@compiled
def with_step_size(travel: Travel, step_size: float) -> Travel:
    return Travel(step_size, *travel[1:])


@compiled
def follow(system: System, phase: Phase, time: float, steps: int, tolerance: float) -> Path:
    """Take steps from an evaluated phase, stopping early once the energy has ranged beyond `tolerance`."""
    first = lowest = highest = last = energy(system, phase)
    moves = 0
    for taken in range(1, steps + 1):
        moves += step(system, phase, time)
        if stopped(system.potential):
            return Path(True, math.inf, 0.0)
        if not evaluates_ends(system):
            if taken < steps:
                continue
            if not evaluate(system.potential, phase):
                return Path(True, math.inf, 0.0)  # Outside the support, where smaller steps are no help.
        last = energy(system, phase)
        lowest, highest = min(lowest, last), max(highest, last)
        if not (highest - lowest <= tolerance and math.isfinite(last)):
            return Path(False, last - first, 0.0)
    return Path(True, last - first, moves / steps)


@compiled
def refresh(system: System, phase: Phase, inertia: Floats, rng: np.random.Generator) -> None:
    for i in range(len(phase.velocity)):
        phase.velocity[i] = rng.standard_normal()
    if system.surrogate != Surrogate.TARGET.value:
        for b in range(len(inertia)):
            inertia[b] = rng.standard_exponential()


@compiled
def transition(
    system: System, travel: Travel, current: Phase, space: Workspace, rng: np.random.Generator
) -> Outcome:
    """Replace the evaluated phase `current` by the next state of the chain.

    An unstable trajectory is taken again with half the step, until it is stable. That choice is reversible
    only if the way back is unstable at each of the coarser steps too, so that is checked. The transition is
    divergent if no step is fine enough.
    """
    refresh(system, current, space.first_inertia, rng)
    duration = travel.travel_time * (1.0 + travel.time_jitter * (2.0 * rng.random() - 1.0))
    steps = max(1, int(min(duration / travel.step_size + rng.random(), travel.max_steps)))
    time = travel.step_size * (1.0 + travel.step_jitter * (2.0 * rng.random() - 1.0))
    threshold = rng.standard_exponential()

    path, halvings = Path(False, 0.0, 0.0), -1
    while not path.stable and halvings < travel.max_halvings:
        halvings += 1
        copy_phase(space.proposal, current)
        copy(system.inertia.level, space.first_inertia)
        path = follow(
            system, space.proposal, time / (1 << halvings), steps << halvings, travel.energy_tolerance
        )
    if not path.stable:
        return Outcome(0.0, path.energy_error, True)
    if path.energy_error == math.inf:
        return Outcome(0.0, 0.0, False)

    corrected = system.integrator == Integrator.MIDPOINT.value
    accepted = not corrected or path.energy_error < threshold
    copy(space.last_inertia, system.inertia.level)
    for coarser in range(halvings):
        if accepted:
            copy_phase(space.ghost, space.proposal)
            negate(space.ghost.velocity)
            copy(system.inertia.level, space.last_inertia)
            back = follow(
                system, space.ghost, time / (1 << coarser), steps << coarser, travel.energy_tolerance
            )
            accepted = not back.stable
    if accepted:
        copy_phase(current, space.proposal)
    chance = path.moved * math.exp(min(0.0, -path.energy_error))
    return Outcome(chance if halvings == 0 else 0.0, path.energy_error, False)
