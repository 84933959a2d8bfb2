"""Inertia, one for each block of coordinates, and the reflection that happens when it runs out."""

from typing import NamedTuple

import numpy as np

from stanbounce.compilation.decorators import Floats, Integers, as_integers, compiled, private_zeros
from stanbounce.compilation.distributions import draw_exponential
from stanbounce.compilation.vectors import add_scaled, dot


class Inertia(NamedTuple):
    level: Floats  # One for each block.
    block: Integers  # The block of each coordinate.
    slope: Floats  # Scratch, one for each block.
    norm: Floats  # Scratch, one for each block.
    supplied: Floats  # One element: the energy that refreshments have added to this trajectory.


def new_inertia(block: Integers) -> Inertia:
    level, slope, norm = private_zeros(3, block.max(initial=0) + 1)
    return Inertia(level, as_integers(block), slope, norm, private_zeros(1))


@compiled
def total(inertia: Inertia) -> float:
    """Without what was supplied, so that the energy changes only by the integrator's error."""
    amount = -inertia.supplied[0]
    for level in inertia.level:
        amount += level
    return amount


@compiled
def redraw_if_due(inertia: Inertia, steps_taken: int, every: int, rng: np.random.Generator) -> None:
    """Periodic refreshment. There is none if `every` is 0."""
    if every and steps_taken and steps_taken % every == 0:
        for b in range(len(inertia.level)):
            level = draw_exponential(rng)
            inertia.supplied[0] += level - inertia.level[b]
            inertia.level[b] = level


@compiled
def reflect(velocity: Floats, normal: Floats) -> None:
    """`velocity -= 2 (velocity . normal) normal / |normal|^2`. A zero normal leaves it alone."""
    norm = dot(normal, normal)
    if norm > 0.0:
        add_scaled(velocity, -2.0 * dot(velocity, normal) / norm, normal)


@compiled
def pay_or_bounce(inertia: Inertia, velocity: Floats, normal: Floats, time: float) -> int:
    """Charge each block `time * velocity . normal` over its coordinates, and count the blocks that bounce.

    A block that cannot pay keeps its inertia, and its part of `velocity` is reflected.
    """
    slope, norm = inertia.slope, inertia.norm
    if len(slope) == 1:
        slope[0], norm[0] = dot(velocity, normal), dot(normal, normal)
    else:
        for b in range(len(slope)):
            slope[b] = norm[b] = 0.0
        for i in range(len(velocity)):
            slope[inertia.block[i]] += velocity[i] * normal[i]
            norm[inertia.block[i]] += normal[i] * normal[i]
    bounces = 0
    for b in range(len(slope)):
        if time * slope[b] < inertia.level[b] or norm[b] == 0.0:
            inertia.level[b] -= time * slope[b]
            slope[b] = 0.0
        else:
            slope[b] *= 2.0 / norm[b]
            bounces += 1
    if bounces:
        for i in range(len(velocity)):
            velocity[i] -= slope[inertia.block[i]] * normal[i]
    return bounces
