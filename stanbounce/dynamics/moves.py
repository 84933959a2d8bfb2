"""A transition with the moves that take a chain beyond the core that warm-up fitted.

Each part leaves the target as it is:

1. With several modes, one is drawn in proportion to its share of the mixture's density. The trajectory runs
   under its whitening, and must pass a Metropolis test on that share.
2. At regular intervals the trajectory is an *excursion*: leapfrog on the true gradient. A rotation and its
   bounces keep the sum of the squared position and velocity, so they alone could neither enter a heavy tail
   nor leave it. The transition before finds gradients, which saves the excursion an evaluation.
3. Hops between the clusters of each block, and a jump between the mixture's components.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from stanbounce.compilation.borrowing import borrowed, by_address
from stanbounce.compilation.decorators import Floats, compiled
from stanbounce.compilation.dispatch import implements
from stanbounce.compilation.distributions import draw_exponential, draw_uniform
from stanbounce.compilation.vectors import copy, dot
from stanbounce.dynamics.flows import Surrogate
from stanbounce.dynamics.hops import Hops, hop
from stanbounce.dynamics.integrators import System, Traits
from stanbounce.dynamics.mixture_proposal import (
    Mixture,
    came_back,
    choose,
    potential_of,
    propose,
    share_of,
    survey,
)
from stanbounce.dynamics.no_u_turn import Tree, no_u_turn_transition
from stanbounce.dynamics.noise import SUSPECT_GAIN, is_noise
from stanbounce.dynamics.potential import (
    Phase,
    Sparing,
    Tally,
    copy_phase,
    evaluate,
    lacks_gradient,
    pull_back,
)
from stanbounce.dynamics.transition import Outcome, Travel, Workspace, timed_transition, transition

_EXCURSION_TRAITS = Traits(evaluates_ends=True, corrected=True, bounces=False)


@by_address
class Moves(NamedTuple):
    workspace: Workspace
    mixture: Mixture
    hops: Hops
    paces: Floats  # (mode, 2): its step size and travel time, relative to the kernel's.
    excursion_share: float
    excursion: Travel
    saved: Phase
    jumps: int
    no_u_turn: bool
    tree: Tree


@compiled
def is_excursion(share: float, number: Any) -> bool:
    return int((number + 1) * share) > int(number * share)


@compiled
def _trajectory(
    space: Moves, system: System, travel: Travel, mode: Any, current: Phase, rng: np.random.Generator
) -> Outcome:
    step_size, time = travel.step_size * space.paces[mode, 0], travel.travel_time * space.paces[mode, 1]
    travel, traits, surrogate = Travel(step_size, time, *travel[2:]), system.traits, system.surrogate
    wanders = is_excursion(space.excursion_share, system.potential.tally[Tally.TRANSITIONS.value])
    if wanders:
        if lacks_gradient(current) or not math.isfinite(dot(current.gradient, current.gradient)):
            return Outcome(0.0, 0.0, False, 0.0)  # No excursion could have ended here, either.
        travel, traits, surrogate = space.excursion, _EXCURSION_TRAITS, Surrogate.TARGET.value
    if wanders or mode != 0:
        potential = potential_of(space.mixture, system.potential, mode)
        rest = system.delayed, system.rotates, system.trial, system.normal, system.lengths
        system = borrowed(System(traits, potential, system.inertia, surrogate, *rest))
    if space.no_u_turn:
        return no_u_turn_transition(space.tree, system, travel, current, rng)
    return timed_transition(space.workspace, system, travel, current, rng)


@compiled
def _move(
    space: Moves, system: System, travel: Travel, current: Phase, rng: np.random.Generator
) -> tuple[Outcome, Any]:
    """Also returns the mode in whose whitening `current` is left."""
    mixture, potential, other = space.mixture, system.potential, space.saved
    several, mode, least_share = len(space.paces) > 1, np.int64(0), 0.0
    if several:
        survey(mixture, potential, current)
        mode = mixture.modes[choose(mixture.shares, rng)]
        least_share = draw_uniform(rng) * share_of(mixture, mode)
        copy(current.position, mixture.positions[mode])
        pull_back(potential_of(mixture, potential, mode), current)
        copy_phase(other, current)
    outcome = _trajectory(space, system, travel, mode, current, rng)
    log_ratio, is_lone = 0.0, len(mixture.modes) == 1
    if not is_lone:
        log_ratio = survey(mixture, potential, current)
    is_stale = several and not share_of(mixture, mode) > least_share  # The last survey is.
    if is_stale:
        copy(other.velocity, current.velocity)
        copy_phase(current, other)
    # A jump may land where anything overflows, which says nothing of the places next to the draws.
    undefined = potential.tally[Tally.UNDEFINED.value]
    for _ in range(space.jumps):
        if len(space.hops.sizes):
            here = potential_of(mixture, potential, mode)
            is_stale |= hop(space.hops, here, current, other, system.normal, rng)
        if is_lone:
            log_ratio = 0.5 * dot(current.position, current.position) - current.potential[0]
            continue
        log_ratio, is_stale = survey(mixture, potential, current) if is_stale else log_ratio, True
        goal = propose(mixture, potential, other, rng)
        if goal >= 0:
            proposed = survey(mixture, potential, other)
            there = potential_of(mixture, potential, goal)
            lost = several and not came_back(mixture, goal, other.position)
            if lost or (proposed - log_ratio > SUSPECT_GAIN and is_noise(there, other, system.normal)):
                proposed = -np.inf
            if log_ratio - proposed < draw_exponential(rng):
                copy(other.velocity, current.velocity)
                copy_phase(current, other)
                log_ratio, mode = proposed, goal
    potential.tally[Tally.UNDEFINED.value] = undefined
    return Outcome(outcome.accept_stat, outcome.energy_error, outcome.divergent, log_ratio), mode


@implements(transition, Moves)
def _transition(
    space: Moves, system: System, travel: Travel, current: Phase, rng: np.random.Generator
) -> Outcome:
    """With several modes, `current` is left in the whitening of any one of them."""
    tally, other, share = system.potential.tally, space.saved, space.excursion_share
    number, sparing = tally[Tally.TRANSITIONS.value], tally[Tally.SPARING.value]
    prepares = sparing != Sparing.NEVER.value and is_excursion(share, number + 1)
    if prepares:
        tally[Tally.SPARING.value] = Sparing.AT_NEED.value
        if not is_excursion(share, number):  # Or the count would depend on how the chain is cut.
            current.point_gradient[0] = math.nan
    outcome, mode = _move(space, system, travel, current, rng)
    if prepares and lacks_gradient(current):
        copy_phase(other, current)
        if evaluate(potential_of(space.mixture, system.potential, mode), other):
            copy(current.point_gradient, other.point_gradient)
            copy(current.gradient, other.gradient)
    tally[Tally.TRANSITIONS.value], tally[Tally.SPARING.value] = number + 1, sparing
    return outcome
