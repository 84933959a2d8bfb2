"""The joint update of the latent values and the covariance, by symmetric splitting and the no-U-turn rule.

A step moves the covariance by half a step of leapfrog, the latent values by a whole step of exact bouncy
dynamics, and the covariance by another half. Each part is reversible and preserves volume, so the whole does.
The middle part conserves the energy, so only the leapfrog makes an error.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from stanbounce.compilation.decorators import Floats, Integers, compiled_entry, compiled_sum
from stanbounce.compilation.vectors import dot, negate
from stanbounce.dynamics.no_u_turn import DIVERGENCE, MAX_DEPTH
from stanbounce.gibbs.phylogenetic.covariance import Place, leapfrog, matrices_at, place_at
from stanbounce.gibbs.phylogenetic.latent_motion import Motion, flow
from stanbounce.gibbs.phylogenetic.tree_passes import Contrasts, scatter_of

GRADIENTS = 3  # Of the covariance, in a step.


class Splitting(NamedTuple):
    contrasts: Contrasts
    continuous: np.ndarray
    dynamics: Any  # A record for which `flow` is implemented.
    latent_step: float
    strides: Floats  # The covariance's half step in each coordinate. Its ratio to the other acts as a mass.
    halt: Integers


class Joint(NamedTuple):
    motion: Motion  # Of the latent values.
    place: Place  # Of the covariance.
    momentum: Floats


@compiled_entry
def joint_at(splitting: Splitting, motion: Motion, position: Floats, momentum: Floats) -> Joint:
    scatter = scatter_of(splitting.contrasts, motion.values)
    return Joint(motion, place_at(position, splitting.continuous, scatter, len(motion.values)), momentum)


@compiled_entry
def energy(joint: Joint) -> float:
    velocity = joint.motion.velocity.ravel()
    kinetic = 0.5 * (dot(velocity, velocity) + dot(joint.momentum, joint.momentum))
    return joint.place.potential + kinetic + joint.motion.inertia.sum()


@compiled_entry
def reverse(joint: Joint) -> Joint:
    motion, momentum = _copied(joint.motion), joint.momentum.copy()
    negate(motion.velocity.ravel())
    negate(momentum)
    return Joint(motion, joint.place, momentum)


@compiled_entry
def _copied(motion: Motion) -> Motion:
    return Motion(motion.values.copy(), motion.velocity.copy(), motion.inertia.copy())


@compiled_entry
def _half_step(splitting: Splitting, joint: Joint) -> tuple[Joint, bool]:
    """With whether the energy stayed in bounds. Either sign counts, so that the way back stops here too."""
    taxa = len(joint.motion.values)
    place, momentum = leapfrog(joint.place, joint.momentum, splitting.strides, splitting.continuous, taxa)
    moved = Joint(joint.motion, place, momentum)
    return moved, abs(energy(moved) - energy(joint)) < DIVERGENCE


@compiled_entry
def step(splitting: Splitting, joint: Joint, rng: np.random.Generator) -> tuple[Joint, int, bool]:
    """A new state, its bounces, and whether the energy stayed in bounds."""
    halfway, bounded = _half_step(splitting, joint)
    if not bounded:  # Bouncy dynamics under a wild covariance could take for ever.
        return halfway, 0, False
    motion, position = _copied(joint.motion), halfway.place.position
    precision = matrices_at(position, splitting.continuous)[1]
    bounces = flow(splitting.dynamics, motion, precision, splitting.latent_step, rng)
    end, bounded = _half_step(splitting, joint_at(splitting, motion, position, halfway.momentum))
    return end, bounces, bounded


@compiled_sum
def _turned(splitting: Splitting, first: Joint, last: Joint, sign: float) -> bool:
    """Whether going on would bring two ends closer, in units that give unit masses.

    `sign` is -1 if the first end's velocities point outwards.
    """
    at_first = at_last = 0.0
    for tip in range(len(first.motion.values)):
        for trait in range(len(splitting.continuous)):
            span = last.motion.values[tip, trait] - first.motion.values[tip, trait]
            at_first += span * first.motion.velocity[tip, trait]
            at_last += span * last.motion.velocity[tip, trait]
    for i in range(len(first.momentum)):
        speed = 2.0 * splitting.strides[i] / splitting.latent_step
        span = (last.place.position[i] - first.place.position[i]) / speed
        at_first += span * first.momentum[i]
        at_last += span * last.momentum[i]
    return sign * at_first < 0.0 or at_last < 0.0


@compiled_entry
def no_u_turn(
    splitting: Splitting, start: Joint, rng: np.random.Generator
) -> tuple[Joint, tuple[float, int, int, float, bool, float]]:
    """One transition, and the fields of its `Scan`.

    States are chosen in proportion to `exp(-energy)`, favouring the newer half. Both ends keep velocities
    that point outwards, so that either is extended by ordinary steps.
    """
    ends, chosen, initial, log_weight = [start, reverse(start)], start, energy(start), 0.0
    firsts = [start for _ in range(MAX_DEPTH)]  # Where each open subtree began.
    steps, bounces, acceptance, divergent, ended = 0, 0, 0.0, False, False
    for depth in range(MAX_DEPTH):
        side, candidate, log_half = int(rng.random() < 0.5), start, -math.inf
        for index in range(1 << depth):
            end, more, bounded = step(splitting, ends[side], rng)
            ends[side], steps, bounces, error = end, steps + 1, bounces + more, energy(end) - initial
            divergent = not (bounded and error < DIVERGENCE)
            ended = divergent or splitting.halt[0] != 0
            if ended:
                break
            acceptance, log_half = acceptance + math.exp(min(0.0, -error)), np.logaddexp(log_half, -error)
            if rng.random() < math.exp(-error - log_half):
                candidate = end
            for level in range(depth):
                if index % (2 << level) == 0:
                    firsts[level] = end
                elif (index + 1) % (2 << level) == 0:
                    ended |= _turned(splitting, firsts[level], end, 1.0)
            if ended:
                break
        if ended:
            break
        if rng.random() < math.exp(log_half - log_weight):
            chosen = candidate
        log_weight = np.logaddexp(log_weight, log_half)
        if _turned(splitting, ends[1], ends[0], -1.0):
            break
    error, time = energy(chosen) - initial, steps * splitting.latent_step
    return chosen, (acceptance / steps, GRADIENTS * steps, bounces, error, divergent, time)
