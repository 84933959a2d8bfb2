"""Metropolis jumps between the clusters of a few coordinates, which leave all the others as they are.

They follow the rule of `mixture_proposal.py`, but each block changes by itself. A block on the target's own
scale holds under any whitening and in any mode. A whitened one takes along whatever the maps tie to it.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from stanbounce.compilation.borrowing import borrowed, by_address
from stanbounce.compilation.decorators import Floats, Integers, compiled, private_zeros
from stanbounce.compilation.distributions import draw_exponential
from stanbounce.compilation.vectors import copy, dot
from stanbounce.dynamics.mixture_proposal import choose, normalise
from stanbounce.dynamics.noise import SUSPECT_GAIN, is_noise
from stanbounce.dynamics.potential import Phase, Potential, copy_phase, evaluate, pull_back
from stanbounce.geometry.clusters import Clusters
from stanbounce.geometry.whitening import NativeWhitening, Whitening, to_position


@by_address
class Hops(NamedTuple):
    """The blocks are padded to one size, and to one number of clusters."""

    unit: NativeWhitening
    sizes: Integers
    whitened: Integers
    coordinates: Integers  # (block, coordinate)
    weights: Floats  # (block, cluster)
    log_heights: Floats  # The weights over the volumes.
    centres: Floats  # (block, cluster, coordinate)
    roots: Floats  # Of the covariances, and symmetric.
    inverse_roots: Floats
    # What `_survey` found.
    standardised: Floats
    shares: Floats


def new_hops(blocks: Sequence[Clusters], dimension: int) -> Hops:
    return _padded(blocks, dimension) if blocks else _no_hops()


@cache
def _no_hops() -> Hops:
    return _padded((), 1)


def _padded(blocks: Sequence[Clusters], dimension: int) -> Hops:
    count, size = np.max([(1, 1), *(block.centres.shape for block in blocks)], axis=0)
    shape = len(blocks), count, size, size
    hops = Hops(
        Whitening.unit(dimension).native(),
        np.array([len(block.coordinates) for block in blocks], np.int64),
        np.array([block.whitened for block in blocks], np.int64),
        np.zeros((len(blocks), size), np.int64),
        np.zeros(shape[:2]),
        np.full(shape[:2], -np.inf),
        np.zeros(shape[:3]),
        np.zeros(shape),
        np.zeros(shape),
        private_zeros(count, size),
        private_zeros(count),
    )
    for b, block in enumerate(blocks):
        (count, size), (axes, widths, _) = block.centres.shape, np.linalg.svd(block.factors)
        hops.coordinates[b, :size], hops.centres[b, :count, :size] = block.coordinates, block.centres
        hops.weights[b, :count] = block.weights / block.weights.sum()
        hops.log_heights[b, :count] = np.log(block.weights) - np.log(widths).sum(1)
        hops.roots[b, :count, :size, :size] = axes * widths[:, None] @ axes.mT
        hops.inverse_roots[b, :count, :size, :size] = axes / widths[:, None] @ axes.mT
    return hops


@compiled
def _survey(hops: Hops, b: int, point: Floats) -> float:
    """Standardise a point under each of a block's clusters, and return the log density of their mixture."""
    for c in range(len(hops.shares)):
        hops.shares[c] = hops.log_heights[b, c]
        for i in range(hops.sizes[b]):
            value = 0.0
            for j in range(hops.sizes[b]):
                offset = point[hops.coordinates[b, j]] - hops.centres[b, c, j]
                value += hops.inverse_roots[b, c, i, j] * offset
            hops.standardised[c, i] = value
            hops.shares[c] -= 0.5 * value * value
    return normalise(hops.shares)


@compiled
def hop(
    hops: Hops, potential: Potential, current: Phase, other: Phase, scratch: Floats, rng: np.random.Generator
) -> Any:
    """Try each block once. `current` is under the potential's whitening. Returns whether it moved."""
    rest = potential.tally, potential.halt, potential.message, potential.scratch
    plain, moved = borrowed(Potential(potential.density, hops.unit, *rest)), False
    for b in range(len(hops.sizes)):
        frame, start, height = plain, current.point, current.log_density[0]
        if hops.whitened[b]:
            frame, start, height = potential, current.position, -current.potential[0]
        log_ratio = height - _survey(hops, b, start)
        source, goal = choose(hops.shares, rng), choose(hops.weights[b], rng)
        if source == goal:
            continue
        copy(other.position, start)
        for i in range(hops.sizes[b]):
            value = hops.centres[b, goal, i]
            for j in range(hops.sizes[b]):
                value += hops.roots[b, goal, i, j] * hops.standardised[source, j]
            other.position[hops.coordinates[b, i]] = value
        if not evaluate(frame, other):
            continue
        gain = -other.potential[0] - _survey(hops, b, other.position) - log_ratio
        if not -gain < draw_exponential(rng) or (gain > SUSPECT_GAIN and is_noise(frame, other, scratch)):
            continue
        if not hops.whitened[b]:
            to_position(potential.whitening, other.point, potential.scratch, other.position)
            pull_back(potential, other)
        if math.isfinite(other.potential[0] + dot(other.gradient, other.gradient)):
            copy(other.velocity, current.velocity)
            copy_phase(current, other)
            moved = True
    return moved
