"""Metropolis hops in the few coordinates that trajectories move slowly, with all the others held still.

A Gaussian mixture `q` stands for those coordinates' marginal. A hop draws the component that the state is in,
in proportion to their densities there, and another by weight, and carries the standardised position from the
one to the other. Within one component it changes the sign. The chance is `(p' / q') / (p / q)`.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numba import types

from stanbounce.compilation.decorators import (
    Floats,
    Integers,
    as_floats,
    as_integers,
    call_c_for_float,
    compiled,
    compiled_entry,
    private_zeros,
)
from stanbounce.compilation.distributions import draw_exponential, draw_uniform
from stanbounce.compilation.vectors import copy
from stanbounce.dynamics.potential import Phase, Potential, copy_phase, evaluate_density
from stanbounce.targets.native import Table, compiled_callback, floats_at, integers_at, matrix_at

_SIGNATURE = types.float64(types.CPointer(types.int64), *[types.int64] * 4)
_WHOLE = 2.0**52  # A uniform draw is passed as a whole number below this.


@dataclass(frozen=True)
class Hops:
    """Checkpoints store these fields by name."""

    count: int  # After each trajectory.
    coordinates: Integers  # Of the whitened position.
    weights: Floats
    centres: Floats  # (component, coordinate)
    factors: Floats  # (component, coordinate, coordinate): lower Cholesky factors of the covariances.

    def link(self) -> Integers:
        """The count, the address of `_propose`, and its table. Only a run that hops compiles that."""
        if not self.count:
            return np.zeros(1, np.int64)
        log_heights = np.log(self.weights) - np.log(self.factors.diagonal(0, 1, 2)).sum(1)
        numbers = map(as_floats, (self.weights / self.weights.sum(), log_heights, self.centres, self.factors))
        scratch = private_zeros(*self.centres.shape), private_zeros(len(self.weights))
        address = compiled_callback(_propose, _SIGNATURE)
        return Table([self.count, address, as_integers(self.coordinates), *numbers, *scratch]).slots

    def proposals(self, positions: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """One from each row, and its `log(q / q')`."""
        proposed, log_ratios = np.array(positions, order="C"), np.empty(len(positions))
        _propose_rows(self.link(), proposed, rng.random((len(positions), 2)), log_ratios)
        return proposed, log_ratios


NO_HOPS = Hops(0, np.empty(0, np.int64), np.empty(0), np.empty((0, 0)), np.empty((0, 0, 0)))


@compiled
def _survey(table: Any, position: Floats) -> float:
    """Standardise the position under each component, find their shares, and return `log q`."""
    size, components = table[1], table[3]
    coordinates, log_heights = integers_at(table[0], size), floats_at(table[4], components)
    centres, factors = matrix_at(table[6], components, size), matrix_at(table[8], components * size, size)
    standard, shares = matrix_at(table[10], components, size), floats_at(table[12], components)
    highest, total = -math.inf, 0.0
    for c in range(components):
        shares[c] = log_heights[c]
        for i in range(size):
            rest = position[coordinates[i]] - centres[c, i]
            for j in range(i):
                rest -= factors[c * size + i, j] * standard[c, j]
            standard[c, i] = rest / factors[c * size + i, i]
            shares[c] -= 0.5 * standard[c, i] * standard[c, i]
        highest = max(highest, shares[c])
    for c in range(components):
        shares[c] = math.exp(shares[c] - highest)
        total += shares[c]
    for c in range(components):
        shares[c] /= total
    return highest + math.log(total)


@compiled
def _pick(chances: Floats, uniform: float) -> int:
    for c in range(len(chances) - 1):
        uniform -= chances[c]
        if uniform < 0.0:
            return c
    return len(chances) - 1


def _propose(table: Any, address: int, dimension: int, first: int, second: int) -> float:
    """Move the position at that address, and return `log(q / q')`."""
    size, components, position = table[1], table[3], floats_at(address, dimension)
    coordinates, standard = integers_at(table[0], size), matrix_at(table[10], components, size)
    centres, factors = matrix_at(table[6], components, size), matrix_at(table[8], components * size, size)
    before = _survey(table, position)
    source = _pick(floats_at(table[12], components), first / _WHOLE)
    goal = _pick(floats_at(table[2], components), second / _WHOLE)
    for i in range(size):
        offset = 0.0
        for j in range(i + 1):
            offset += factors[goal * size + i, j] * standard[source, j]
        position[coordinates[i]] = centres[goal, i] + (-offset if source == goal else offset)
    return before - _survey(table, position)


@compiled
def _propose_by(link: Integers, position: Floats, first: float, second: float) -> float:
    draws = np.int64(first * _WHOLE), np.int64(second * _WHOLE)
    return call_c_for_float(link[1], (link[2:].ctypes.data, position.ctypes.data, len(position), *draws))


@compiled_entry
def _propose_rows(link: Integers, positions: Floats, uniforms: Floats, log_ratios: Floats) -> None:
    for row in range(len(positions)):
        log_ratios[row] = _propose_by(link, positions[row], uniforms[row, 0], uniforms[row, 1])


@compiled
def hop(link: Integers, potential: Potential, current: Phase, other: Phase, rng: np.random.Generator) -> None:
    """`other` is scratch."""
    for _ in range(link[0]):
        copy(other.position, current.position)
        log_ratio = _propose_by(link, other.position, draw_uniform(rng), draw_uniform(rng))
        if not (math.isfinite(log_ratio) and evaluate_density(potential, other)):
            continue
        if other.potential[0] - current.potential[0] - log_ratio < draw_exponential(rng):
            copy(other.velocity, current.velocity)
            copy_phase(current, other)
