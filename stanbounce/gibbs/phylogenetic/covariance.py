"""The covariance between traits, on an unconstrained scale that does not depend on the tips' values.

A position holds the inverse tanh of each canonical partial correlation, then the log variance of each
continuous trait. Under LKJ(1) those correlations are independent, and one in column `j` (from 0) of `m` has
the density `sech^(m - j)` on this scale.
"""

import math
from typing import NamedTuple

import numpy as np

from stanbounce.compilation.decorators import Floats, compiled_entry
from stanbounce.compilation.vectors import dot
from stanbounce.gibbs.phylogenetic.small_matrices import cholesky, lower_inverse


class Place(NamedTuple):
    """A position, evaluated given a scatter."""

    position: Floats
    scatter: Floats
    potential: float  # It may be infinite.
    gradient: Floats


class CovarianceModel:
    """The conditional distribution given `scatter`, which is `X' Q X` for tip values `X` of precision `Q`."""

    def __init__(self, continuous: np.ndarray, taxa: int) -> None:
        self.traits, self.taxa, self.continuous = len(continuous), taxa, continuous
        self._pairs = self.traits * (self.traits - 1) // 2
        self.dimension = self._pairs + int(continuous.sum())
        # About each coordinate's conditional standard deviation.
        self.scale = np.full(self.dimension, (taxa + self.traits) ** -0.5)
        self.scale[self._pairs :] = (1 + taxa / 2) ** -0.5

    def position_at(self, variances: Floats, rng: np.random.Generator) -> Floats:
        """With weak correlations."""
        angles = rng.normal(0, 0.3 / math.sqrt(self.traits), self._pairs)
        return np.concatenate([angles, np.log(variances[self.continuous])])

    def position_of(self, covariance: Floats) -> Floats:
        return _position_of(covariance, self.continuous, self.dimension)

    def matrices(self, position: Floats) -> tuple[Floats, Floats]:
        """The covariance and its inverse."""
        return matrices_at(position, self.continuous)

    def place(self, position: Floats, scatter: Floats) -> Place:
        return place_at(position, self.continuous, scatter, self.taxa)


@compiled_entry
def matrices_at(position: Floats, continuous: np.ndarray) -> tuple[Floats, Floats]:
    factor = _factor_at(position, continuous)[0]
    inverse = lower_inverse(factor)
    return factor @ factor.T, inverse.T @ inverse


@compiled_entry
def leapfrog(
    start: Place, momentum: Floats, strides: Floats, continuous: np.ndarray, taxa: int
) -> tuple[Place, Floats]:
    """A new place and momentum, after one step that has its own length in each coordinate."""
    position, momentum = start.position.copy(), momentum.copy()
    for i in range(len(position)):
        momentum[i] -= 0.5 * strides[i] * start.gradient[i]
        position[i] += strides[i] * momentum[i]
    end = place_at(position, continuous, start.scatter, taxa)
    for i in range(len(position)):
        momentum[i] -= 0.5 * strides[i] * end.gradient[i]
    return end, momentum


@compiled_entry
def _factor_at(position: Floats, continuous: np.ndarray) -> tuple[Floats, Floats]:
    """The Cholesky factor, and the length of what is left of its row from each element on."""
    traits = len(continuous)
    factor, rooms = np.zeros((traits, traits)), np.zeros((traits, traits))
    pair, variance = 0, traits * (traits - 1) // 2
    for i in range(traits):
        room = math.exp(0.5 * position[variance]) if continuous[i] else 1.0
        variance += continuous[i]
        for j in range(i):
            factor[i, j], rooms[i, j] = room * math.tanh(position[pair]), room
            room, pair = room / math.cosh(position[pair]), pair + 1
        factor[i, i] = rooms[i, i] = room
    return factor, rooms


@compiled_entry
def _position_of(covariance: Floats, continuous: np.ndarray, dimension: int) -> Floats:
    traits, factor, position = len(continuous), cholesky(covariance), np.empty(dimension)
    pair, variance = 0, traits * (traits - 1) // 2
    for i in range(traits):
        for j in range(i):
            rest = factor[i, j + 1 :]
            position[pair], pair = math.asinh(factor[i, j] / math.sqrt(dot(rest, rest))), pair + 1
        if continuous[i]:
            position[variance], variance = math.log(covariance[i, i]), variance + 1
    return position


@compiled_entry
def place_at(position: Floats, continuous: np.ndarray, scatter: Floats, taxa: int) -> Place:
    """The potential is minus the log density of the position and the tip values together."""
    traits, (factor, rooms) = len(continuous), _factor_at(position, continuous)
    inverse, height, gradient = lower_inverse(factor), 0.0, np.empty(len(position))
    whitened = inverse @ scatter @ inverse.T
    for i in range(traits):
        height += taxa * math.log(factor[i, i]) + 0.5 * whitened[i, i]
        whitened[i, i] -= taxa
    force, variance = inverse.T @ whitened, traits * (traits - 1) // 2  # Minus the gradient in the factor.
    for i in range(traits):
        later = force[i, i] * factor[i, i]
        for j in range(i - 1, -1, -1):
            tanh, sech = factor[i, j] / rooms[i, j], rooms[i, j + 1] / rooms[i, j]
            height -= (traits - j) * math.log(sech)
            gradient[i * (i - 1) // 2 + j] = (
                tanh * (traits - j + later) - force[i, j] * rooms[i, j + 1] * sech
            )
            later += force[i, j] * factor[i, j]
        if continuous[i]:
            height += 0.5 * position[variance] ** 2
            gradient[variance], variance = position[variance] - 0.5 * later, variance + 1
    if math.isfinite(height + dot(gradient, gradient)):
        return Place(position, scatter, height, gradient)
    return Place(position, scatter, math.inf, np.zeros(len(position)))


def standardised(matrix: Floats) -> Floats:
    scale = matrix.diagonal() ** -0.5
    result = matrix * np.outer(scale, scale)
    np.fill_diagonal(result, 1.0)
    return result


def partial_correlation(precision: Floats) -> Floats:
    """Of each pair of traits given all the others."""
    return 2 * np.eye(len(precision)) - standardised(precision)
