"""The diagonal map: a centre and a scale for each coordinate."""

from dataclasses import dataclass

import numpy as np

from stanbounce.compilation.decorators import Floats
from stanbounce.geometry.map import Map, Pass, Whitened
from stanbounce.geometry.moments import row_variance
from stanbounce.targets.native import floats_at

SMALLEST_SCALE, LARGEST_SCALE = 1e-100, 1e100  # Their squares and products still fit in a float.


def _passes(diagonal: "Diagonal", which: int, source: int, out: int, size: int) -> float:
    centre, scale = diagonal.centre, diagonal.scale
    given, result = floats_at(source, size), floats_at(out, size)
    for i in range(size):
        if which == Pass.FORWARD.value:
            result[i] = centre[i] + scale[i] * given[i]
        elif which == Pass.PULL_BACK.value:
            result[i] = scale[i] * given[i]
        else:
            result[i] = (given[i] - centre[i]) / scale[i]
    return 0.0


@dataclass(frozen=True)
class Diagonal(Map):
    """`point = centre + scale * position`."""

    centre: Floats
    scale: Floats

    passes = _passes
    linear = True

    def log_volume(self) -> float:
        return float(np.log(np.abs(self.scale)).sum())

    def apply(self, positions: Floats) -> Floats:
        return self.centre + self.scale * positions

    def invert(self, points: Floats) -> Floats:
        return (points - self.centre) / self.scale

    def undo(self, points: Floats, gradients: Floats) -> Whitened:
        return Whitened(self.invert(points), self.scale * gradients, np.zeros(points.shape[:-1]))


def usable_scale(scale: Floats, fallback: Floats | float) -> Floats:
    return np.where((scale > SMALLEST_SCALE) & (scale < LARGEST_SCALE), scale, fallback)


def balanced_scale(points: Floats, gradients: Floats, fallback: Floats | float) -> Floats:
    """`(Var x / Var g)^(1/4)`. Where the gradient never changed, the spread of the points must do."""
    with np.errstate(all="ignore"):
        pair = np.array([points, gradients])
        spread, gradient_spread = np.sqrt(row_variance(pair - pair[:, :1]))
        return usable_scale(np.sqrt(spread / gradient_spread), usable_scale(2 * spread, fallback))
