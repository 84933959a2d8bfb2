"""The map from whitened positions to the target's own scale. It is the metric and the Gaussian surrogate."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from stanbounce.compilation.decorators import Floats, as_floats, compiled
from stanbounce.compilation.vectors import add_scaled, copy, dot
from stanbounce.geometry.warp.transform import NativeWarp, Warp, Whitened, warp_gradient, warp_position


class NativeWhitening(NamedTuple):
    centre: Floats
    scale: Floats
    directions: Floats
    stretch: Floats
    warp: NativeWarp
    warps_last: bool


@dataclass(frozen=True)
class Whitening:
    """`point = centre + scale * (A warp(position))`, where `A` stretches along some orthonormal directions.

    With no directions the metric is diagonal, and with as many as there are coordinates it is dense. With no
    warp the map is linear.
    """

    centre: Floats
    scale: Floats
    directions: Floats  # (rank, dimension)
    stretch: Floats  # (rank,)
    warp: Warp = field(default_factory=Warp)
    warps_last: bool = False  # Stretch first, and then warp.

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
        """The log Jacobian determinant of the linear part."""
        return float(np.log(self.scale).sum() + np.log(self.stretch).sum())

    def to_points(self, positions: Floats) -> Floats:
        if self.warps_last:
            return self.centre + self.scale * self.warp.apply(self._stretched(positions, self.stretch))
        warped = self.warp.apply(positions) if self.warp else positions
        return self.centre + self.scale * self._stretched(warped, self.stretch)

    def to_positions(self, points: Floats) -> Floats:
        if self.warp:
            return self.whiten(points, np.zeros_like(points)).positions
        return self._stretched((points - self.centre) / self.scale, 1 / self.stretch)

    def to_gradients(self, point_gradients: Floats) -> Floats:
        """Gradients of the potential from those of the log density, through the linear part alone."""
        return self._stretched(-self.scale * point_gradients, self.stretch)

    def whiten(self, points: Floats, point_gradients: Floats) -> Whitened:
        if self.warps_last:
            found = self.warp.undo((points - self.centre) / self.scale, -self.scale * point_gradients)
            positions = self._stretched(found.positions, 1 / self.stretch)
            return Whitened(positions, self._stretched(found.gradients, self.stretch), found.log_jacobian)
        warped = self._stretched((points - self.centre) / self.scale, 1 / self.stretch)
        gradients = self.to_gradients(point_gradients)
        if self.warp:
            return self.warp.undo(warped, gradients)
        return Whitened(warped, gradients, np.zeros(points.shape[:-1]))

    def native(self) -> NativeWhitening:
        linear = self.centre, self.scale, self.directions, self.stretch
        centre, scale, directions, stretch = map(as_floats, linear)
        return NativeWhitening(centre, scale, directions, stretch, self.warp.native(), bool(self.warps_last))

    def _stretched(self, vectors: Floats, stretch: Floats) -> Floats:
        if not self.rank:
            return vectors
        return vectors + (vectors @ self.directions.T * (stretch - 1)) @ self.directions


@compiled
def _stretch(directions: Floats, stretch: Floats, vector: Floats, out: Floats) -> None:
    copy(out, vector)
    for k in range(len(stretch)):
        add_scaled(out, (stretch[k] - 1.0) * dot(directions[k], vector), directions[k])


@compiled
def to_point(whitening: NativeWhitening, position: Floats, scratch: Floats, point: Floats) -> float:
    """Set `point`, and return the log Jacobian determinant of the warp."""
    log_jacobian, warped = 0.0, position
    if whitening.warps_last:
        _stretch(whitening.directions, whitening.stretch, position, scratch)
        log_jacobian = warp_position(whitening.warp, scratch, point)
    else:
        if len(whitening.warp.skew):
            log_jacobian, warped = warp_position(whitening.warp, position, scratch), scratch
        _stretch(whitening.directions, whitening.stretch, warped, point)
    for i in range(len(point)):
        point[i] = whitening.centre[i] + whitening.scale[i] * point[i]
    return log_jacobian


@compiled
def to_gradient(whitening: NativeWhitening, point_gradient: Floats, scratch: Floats, out: Floats) -> None:
    """The gradient of the potential at the position that `to_point` was last given."""
    for i in range(len(scratch)):
        scratch[i] = -whitening.scale[i] * point_gradient[i]
    if whitening.warps_last:
        warp_gradient(whitening.warp, scratch)
    _stretch(whitening.directions, whitening.stretch, scratch, out)
    if len(whitening.warp.skew) and not whitening.warps_last:
        warp_gradient(whitening.warp, out)
