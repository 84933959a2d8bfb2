"""The map from whitened positions to the target's own scale. It is the metric and the Gaussian surrogate."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stanbounce.compiled import Floats, compiled
from stanbounce.dynamics.vectors import add_scaled, copy, dot


class NativeWhitening(NamedTuple):
    centre: Floats
    scale: Floats
    directions: Floats
    stretch: Floats


@dataclass(frozen=True)
class Whitening:
    """`point = centre + scale * (A position)`, where `A` stretches along some orthonormal directions.

    With no directions the metric is diagonal, and with as many as there are coordinates it is dense.
    """

    centre: Floats
    scale: Floats
    directions: Floats  # (rank, dimension)
    stretch: Floats  # (rank,)

    @classmethod
    def diagonal(cls, centre: Floats, scale: Floats) -> "Whitening":
        return cls(centre, scale, np.empty((0, len(centre))), np.empty(0))

    @classmethod
    def unit(cls, dimension: int) -> "Whitening":
        return cls.diagonal(np.zeros(dimension), np.ones(dimension))

    @property
    def rank(self) -> int:
        return len(self.stretch)

    def log_volume(self) -> float:
        return float(np.log(self.scale).sum() + np.log(self.stretch).sum())

    def to_points(self, positions: Floats) -> Floats:
        return self.centre + self.scale * self._stretched(positions, self.stretch)

    def to_positions(self, points: Floats) -> Floats:
        return self._stretched((points - self.centre) / self.scale, 1 / self.stretch)

    def to_gradients(self, point_gradients: Floats) -> Floats:
        """Gradients of the potential, from gradients of the log density on the target's scale."""
        return self._stretched(-self.scale * point_gradients, self.stretch)

    def native(self) -> NativeWhitening:
        arrays = (self.centre, self.scale, self.directions, self.stretch)
        return NativeWhitening(*(np.require(array, np.float64, "CW") for array in arrays))

    def _stretched(self, vectors: Floats, stretch: Floats) -> Floats:
        if not self.rank:
            return vectors
        return vectors + (vectors @ self.directions.T * (stretch - 1)) @ self.directions


@compiled
def _stretch(whitening: NativeWhitening, vector: Floats, out: Floats) -> None:
    copy(out, vector)
    for k in range(len(whitening.stretch)):
        direction = whitening.directions[k]
        add_scaled(out, (whitening.stretch[k] - 1.0) * dot(direction, vector), direction)


@compiled
def to_point(whitening: NativeWhitening, position: Floats, point: Floats) -> None:
    _stretch(whitening, position, point)
    for i in range(len(point)):
        point[i] = whitening.centre[i] + whitening.scale[i] * point[i]


@compiled
def to_gradient(
    whitening: NativeWhitening, point_gradient: Floats, scratch: Floats, gradient: Floats
) -> None:
    for i in range(len(scratch)):
        scratch[i] = -whitening.scale[i] * point_gradient[i]
    _stretch(whitening, scratch, gradient)
