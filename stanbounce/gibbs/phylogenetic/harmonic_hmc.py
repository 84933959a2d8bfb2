"""Exact Hamiltonian dynamics for one tip's latent values: a Gaussian, with a wall at each observed sign.

The target is its own surrogate, so the path is `offset cos(t) + velocity sin(t)` and only the walls make
events. Times are held as `tan(t / 2)`, in which meeting a wall is a quadratic equation.
"""

import math
from typing import NamedTuple

import numpy as np

from stanbounce.compilation.decorators import Floats, compiled, compiled_sum
from stanbounce.compilation.vectors import add_scaled
from stanbounce.gibbs.phylogenetic.small_matrices import combine_rows

MOST_BOUNCES = 10_000  # A longer path is rejected, as its reverse would be.


class Orbit(NamedTuple):
    """Each vector has an element for each binary trait."""

    covariance: Floats
    root: Floats  # Upper triangular: `root' root = covariance`.
    offset: Floats  # From the mean.
    gap: Floats  # The distance to the wall.
    velocity: Floats
    times: Floats


@compiled
def travel(orbit: Orbit, signs: Floats, deviation: float, time: float, rng: np.random.Generator) -> int:
    """Move `offset` and `gap` under `deviation^2 covariance`. Counts the bounces; -1 means a rejection."""
    legs, bounces = math.ceil(2.0 * time / math.pi), 0
    for _ in range(legs):  # A quarter of a period already forgets the start.
        for k in range(len(signs)):
            orbit.times[k] = deviation * rng.standard_normal()
        combine_rows(orbit.velocity, orbit.times, orbit.root)
        left = math.tan(0.5 * time / legs)
        while True:
            wait, wall = _next_wall(orbit, signs, left)
            _rotate(orbit, signs, wait)
            if wall < 0:
                break
            left, bounces = (left - wait) / (1.0 + left * wait), bounces + 1
            if bounces > MOST_BOUNCES * legs:
                return -1
            row = orbit.covariance[wall]
            add_scaled(orbit.velocity, -2.0 * orbit.velocity[wall] / row[wall], row)
    return bounces


@compiled_sum
def _next_wall(orbit: Orbit, signs: Floats, limit: float) -> tuple[float, int]:
    """The first positive root of `gap + 2 speed u + bend u^2`, and its trait, or else `limit` and -1."""
    for k in range(len(signs)):
        gap, speed = orbit.gap[k], signs[k] * orbit.velocity[k]
        bend = gap - 2.0 * signs[k] * orbit.offset[k]
        discriminant = speed * speed - gap * bend
        reach = math.sqrt(abs(discriminant)) + abs(speed)
        above, below = (gap, reach) if speed < 0.0 else (reach, -bend)
        time = above / below
        orbit.times[k] = time if (discriminant > 0.0) & (below > 0.0) else math.inf
    wall = -1
    for k in range(len(signs)):
        wall = k if orbit.times[k] < limit else wall
        limit = min(limit, orbit.times[k])
    return limit, wall


@compiled_sum
def _rotate(orbit: Orbit, signs: Floats, time: float) -> None:
    sine = 2.0 * time / (1.0 + time * time)
    fall = sine * time  # One less the cosine.
    for k in range(len(signs)):
        offset, velocity = orbit.offset[k], orbit.velocity[k]
        change = sine * velocity - fall * offset
        orbit.offset[k], orbit.velocity[k] = offset + change, velocity - fall * velocity - sine * offset
        orbit.gap[k] = max(orbit.gap[k] + signs[k] * change, 0.0)
