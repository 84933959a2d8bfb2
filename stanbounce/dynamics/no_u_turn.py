"""The no-U-turn rule: double a trajectory in random directions until it turns, and choose among its states.

States are chosen in proportion to `exp(-energy)`, favouring the newer half. Under exact dynamics they weigh
the same, so only the chosen one need be evaluated.
"""

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from stanbounce.compilation.borrowing import by_address
from stanbounce.compilation.decorators import Floats, compiled
from stanbounce.compilation.dispatch import implements
from stanbounce.compilation.distributions import draw_exponential, draw_uniform
from stanbounce.compilation.vectors import copy, dot, negate
from stanbounce.dynamics.inertia import total
from stanbounce.dynamics.integrators import AnySystem, energy, step
from stanbounce.dynamics.potential import Phase, copy_phase, evaluate, new_phase, stopped
from stanbounce.dynamics.transition import Outcome, Travel, refresh, settle_exact, transition

MAX_DEPTH = 10
DIVERGENCE = 1000.0  # A rise in the energy.


@by_address
class Tree(NamedTuple):
    """Both ends keep velocities that point outwards, so that either is extended by ordinary steps."""

    end: Phase  # The one being extended.
    other_end: Phase
    other_inertia: Floats
    candidate: Phase  # Chosen from the newest half.
    chosen: Phase
    first_positions: Floats  # (MAX_DEPTH, dimension): where each open subtree began.
    first_velocities: Floats


class Growth(IntEnum):
    COMPLETE = 0
    TURNED = 1  # Or left the support.
    DIVERGED = 2


class Half(NamedTuple):
    growth: int
    log_weight: float
    inertia: float  # The candidate's.
    acceptance: float  # Summed over the states.
    states: int


def new_tree(dimension: int, blocks: int) -> Tree:
    end, other_end, candidate, chosen = (new_phase(dimension) for _ in range(4))
    return Tree(end, other_end, np.zeros(blocks), candidate, chosen, *np.zeros((2, MAX_DEPTH, dimension)))


@compiled
def _turned(first_position: Floats, first_velocity: Floats, last: Phase, sign: float) -> bool:
    """Whether going on would bring two ends closer. `sign` is -1 if the first velocity points outwards."""
    at_first = at_last = 0.0
    for i in range(len(first_position)):
        span = last.position[i] - first_position[i]
        at_first += span * first_velocity[i]
        at_last += span * last.velocity[i]
    return sign * at_first < 0.0 or at_last < 0.0


@compiled
def _subtree_turned(tree: Tree, depth: int, index: int) -> bool:
    """Note the subtrees that begin with state `index` of a half, and test those that end with it."""
    for level in range(depth):
        place = index % (2 << level)
        if place == 0:
            copy(tree.first_positions[level], tree.end.position)
            copy(tree.first_velocities[level], tree.end.velocity)
        elif place != (2 << level) - 1:
            break
        elif _turned(tree.first_positions[level], tree.first_velocities[level], tree.end, 1.0):
            return True
    return False


@compiled
def _log_sum(a: float, b: float) -> float:
    return max(a, b) + math.log1p(math.exp(-abs(a - b)))


@compiled
def _swap(a: Floats, b: Floats) -> None:
    for i in range(len(a)):
        a[i], b[i] = b[i], a[i]


@compiled
def _grow(
    tree: Tree, system: AnySystem, time: float, depth: int, first: float, rng: np.random.Generator
) -> Half:
    """Extend the end by `2^depth` states. `first` is the energy at the start."""
    log_weight, inertia, acceptance, traits = -math.inf, 0.0, 0.0, system.traits
    for index in range(1 << depth):
        moved, error = step(system, tree.end, time, index > 0, rng), 0.0
        has_density = traits.exact or traits.evaluates_ends or evaluate(system.potential, tree.end)
        if stopped(system.potential) or not has_density:
            return Half(Growth.TURNED.value, 0.0, 0.0, acceptance, index + 1)
        if not traits.exact:
            error = energy(system, tree.end) - first
            if not error < DIVERGENCE:
                return Half(Growth.DIVERGED.value, 0.0, 0.0, acceptance, index + 1)
        acceptance += moved * math.exp(min(0.0, -error))
        log_weight = _log_sum(log_weight, -error)
        if draw_uniform(rng) < math.exp(-error - log_weight):
            copy_phase(tree.candidate, tree.end)
            inertia = total(system.inertia)
        if _subtree_turned(tree, depth, index):
            return Half(Growth.TURNED.value, 0.0, 0.0, acceptance, index + 1)
    return Half(Growth.COMPLETE.value, log_weight, inertia, acceptance, 1 << depth)


@compiled
def no_u_turn_transition(
    tree: Tree, system: AnySystem, travel: Travel, current: Phase, rng: np.random.Generator
) -> Outcome:
    refresh(system, current, system.inertia.level, rng)
    time = travel.step_size * (1.0 + travel.step_jitter * (2.0 * draw_uniform(rng) - 1.0))
    first, inertia = energy(system, current), total(system.inertia)
    for phase in (tree.end, tree.other_end, tree.chosen):
        copy_phase(phase, current)
    negate(tree.other_end.velocity)
    copy(tree.other_inertia, system.inertia.level)

    log_weight, acceptance, states, diverged = 0.0, 0.0, 0, False
    for depth in range(MAX_DEPTH):
        if depth > 0 and 2 << depth > travel.step_budget + 1:
            break
        if draw_uniform(rng) < 0.5:
            copy_phase(tree.candidate, tree.end)
            copy_phase(tree.end, tree.other_end)
            copy_phase(tree.other_end, tree.candidate)
            _swap(tree.other_inertia, system.inertia.level)
        half = _grow(tree, system, time, depth, first, rng)
        acceptance, states = acceptance + half.acceptance, states + half.states
        if half.growth != Growth.COMPLETE.value:
            diverged = half.growth == Growth.DIVERGED.value
            break
        if draw_uniform(rng) < math.exp(half.log_weight - log_weight):
            copy_phase(tree.chosen, tree.candidate)
            inertia = half.inertia
        log_weight = _log_sum(log_weight, half.log_weight)
        if _turned(tree.other_end.position, tree.other_end.velocity, tree.end, -1.0):
            break

    chosen, traits, error = tree.chosen, system.traits, math.inf
    if not traits.exact or traits.evaluates_ends or evaluate(system.potential, chosen):
        error = chosen.potential[0] + 0.5 * dot(chosen.velocity, chosen.velocity) + inertia - first
    if traits.exact:
        return settle_exact(system, current, chosen, error, draw_exponential(rng))
    copy_phase(current, chosen)
    return Outcome(acceptance / states, error, diverged, 0.0)


@implements(transition, Tree)
def _plain_transition(
    tree: Tree, system: AnySystem, travel: Travel, current: Phase, rng: np.random.Generator
) -> Outcome:
    return no_u_turn_transition(tree, system, travel, current, rng)
