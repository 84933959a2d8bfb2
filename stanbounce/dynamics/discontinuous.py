"""Dynamics for a density that jumps, or ends at a wall, in some coordinates.

A transition sweeps over those in random order, and then takes a leapfrog trajectory in the smooth ones. In a
sweep each coordinate has its own velocity and inertia. It rotates under the Gaussian surrogate and pays the
exact change in `U_dif`. If it cannot pay, or there is no density, it stays and bounces. That conserves the
energy and the volume whatever the density, so it needs no gradient and no Metropolis test.

Coordinates that seldom bounce turn in blocks, for one evaluation. The first of a block pays for all.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stanbounce.compilation.borrowing import by_address
from stanbounce.compilation.decorators import (
    Floats,
    Integers,
    as_floats,
    as_integers,
    compiled,
    private_zeros,
)
from stanbounce.compilation.dispatch import implements
from stanbounce.compilation.distributions import draw_exponential, draw_uniform, fill_normal
from stanbounce.compilation.vectors import copy, negate
from stanbounce.dynamics.flows import leapfrog_lengths
from stanbounce.dynamics.inertia import Inertia, new_inertia
from stanbounce.dynamics.integrators import Traits, step
from stanbounce.dynamics.potential import (
    Phase,
    Potential,
    Sparing,
    Tally,
    copy_phase,
    evaluate,
    evaluate_density,
    new_phase,
    new_potential,
)
from stanbounce.dynamics.transition import Outcome, Travel, Workspace, timed_transition, transition
from stanbounce.geometry.whitening import Whitening
from stanbounce.targets.base import Handle

# Angles vary widely. This share are quarter turns, which can reach anywhere, and this share are the tuned
# angle halved and shrunk by up to this, though mostly far less, for places that are narrower than the fit.
QUARTER_TURNS, SHORT_TURNS, MOST_SHRINKING = 0.15, 0.3, 100.0
ANGLE_JITTER = 0.25
# Velocity and inertia outlast a turn no longer than this. Two quarter turns would only change the sign.
LONGEST_KEPT = 0.25 * math.pi


@dataclass(frozen=True)
class Sweeps:
    """Checkpoints store these fields by name."""

    count: int  # Before each trajectory.
    coordinates: Integers
    angles: Floats
    risks: Floats  # Minus the log of the chance that each can pay alone. Those of a block sum to about 1.


NO_SWEEPS = Sweeps(0, np.empty(0, np.int64), np.empty(0), np.empty(0))


@by_address
class SmoothSystem(NamedTuple):
    """Leapfrog in the smooth coordinates."""

    traits: Traits
    potential: Potential
    inertia: Inertia
    smooth: Integers
    trial: Phase
    sparing: int  # For a sweep's evaluations.


@by_address
class Sweeping(NamedTuple):
    workspace: Workspace
    sweeps: int
    coordinates: Integers
    tuned_angles: Floats
    risks: Floats
    order: Integers  # Of one sweep, as are the next two.
    angles: Floats
    ends: Integers  # Of its blocks, in that order.
    saved: Floats  # The positions before a turn.
    velocities: Floats
    inertias: Floats


def new_smooth_system(handle: Handle, whitening: Whitening, sweeps: Sweeps) -> SmoothSystem:
    dimension = len(whitening.scale)
    return SmoothSystem(
        Traits(evaluates_ends=True, corrected=True, bounces=False),
        new_potential(handle, whitening),
        new_inertia(np.zeros(dimension, np.int64)),
        np.setdiff1d(np.arange(dimension), sweeps.coordinates),
        new_phase(dimension),
        (Sparing.ALWAYS if handle.spares_gradient else Sparing.NEVER).value,
    )


def new_sweeping(workspace: Workspace, sweeps: Sweeps) -> Sweeping:
    tuned = as_integers(sweeps.coordinates), as_floats(sweeps.angles), as_floats(sweeps.risks)
    order, ends = private_zeros(2, len(sweeps.angles), dtype=np.int64)
    angles, *rest = private_zeros(4, len(sweeps.angles))
    return Sweeping(workspace, int(sweeps.count), *tuned, order, angles, ends, *rest)


@implements(step, SmoothSystem)
def _step(system: SmoothSystem, phase: Phase, time: float, resumed: bool, rng: np.random.Generator) -> bool:
    end = system.trial
    kick, drift = leapfrog_lengths(time, True)
    copy_phase(end, phase)
    for i in system.smooth:
        end.velocity[i] -= kick * phase.gradient[i]
        end.position[i] += drift * end.velocity[i]
    if not evaluate(system.potential, end):
        negate(phase.velocity)
        return False
    for i in system.smooth:
        end.velocity[i] -= kick * end.gradient[i]
    copy_phase(phase, end)
    return True


@compiled
def sweep(space: Sweeping, potential: Potential, phase: Phase) -> bool:
    """Turn each block, and say whether any moved. Of `phase`, only the position and potential stay true."""
    moved, start, block = False, 0, 0
    while start < len(space.order):
        moved |= _turn(space, potential, phase, start, space.ends[block])
        start, block = space.ends[block], block + 1
    return moved


@compiled
def _turn(space: Sweeping, potential: Potential, phase: Phase, start: int, end: int) -> bool:
    height, cost = phase.potential[0], 0.0
    for place in range(start, end):
        m = space.order[place]
        space.saved[m] = old = phase.position[space.coordinates[m]]
        new = math.cos(space.angles[m]) * old + math.sin(space.angles[m]) * space.velocities[m]
        phase.position[space.coordinates[m]] = new
        cost -= 0.5 * (new * new - old * old)
    cost += phase.potential[0] - height if evaluate_density(potential, phase) else math.inf
    pays = cost < space.inertias[space.order[start]]
    for place in range(start, end):
        m = space.order[place]
        if pays:
            space.velocities[m] *= math.cos(space.angles[m])
            space.velocities[m] -= math.sin(space.angles[m]) * space.saved[m]
        else:
            phase.position[space.coordinates[m]], space.velocities[m] = space.saved[m], -space.velocities[m]
    if pays:
        space.inertias[space.order[start]] -= cost
    else:
        phase.potential[0] = height
        potential.tally[Tally.BOUNCES.value] += 1
    return pays


@compiled
def _plan_sweep(space: Sweeping, rng: np.random.Generator) -> None:
    """Nothing in it depends on the state. Blocks vary in size, so that each coordinate is at times alone."""
    for m in range(len(space.order)):
        if space.angles[m] > LONGEST_KEPT:
            fill_normal(rng, space.velocities[m : m + 1])
            space.inertias[m] = draw_exponential(rng)
        other = min(m, int((m + 1) * draw_uniform(rng)))
        space.order[m] = space.order[other]
        space.order[other], space.angles[m] = m, _draw_angle(space.tuned_angles[m], rng)
    block, room = -1, -math.inf
    for place in range(len(space.order)):
        risk = space.risks[space.order[place]]
        if risk > 2.0 * room:
            block, room = block + 1, 2.0 * draw_uniform(rng)
        space.ends[block], room = place + 1, room - risk


@compiled
def _draw_angle(tuned: float, rng: np.random.Generator) -> float:
    kind, size = draw_uniform(rng), draw_uniform(rng)
    if kind < SHORT_TURNS:
        return tuned * 0.5 * MOST_SHRINKING ** -(size**3)
    return (0.5 * math.pi if kind > 1.0 - QUARTER_TURNS else tuned) * (
        1.0 + ANGLE_JITTER * (2.0 * size - 1.0)
    )


@implements(transition, Sweeping)
def _sweeping_transition(
    space: Sweeping, system: SmoothSystem, travel: Travel, current: Phase, rng: np.random.Generator
) -> Outcome:
    potential, moving, moved = system.potential, system.trial, False
    space.angles[:] = math.inf
    copy_phase(moving, current)
    potential.tally[Tally.SPARING.value] = system.sparing
    for _ in range(space.sweeps):
        _plan_sweep(space, rng)
        moved |= sweep(space, potential, moving)
    potential.tally[Tally.SPARING.value] = Sparing.NEVER.value
    if moved and evaluate(potential, moving):
        copy_phase(current, moving)
    if len(system.smooth) == 0:
        copy(current.velocity, space.velocities)
        return Outcome(1.0, 0.0, False, 0.0)
    return timed_transition(space.workspace, system, travel, current, rng)
