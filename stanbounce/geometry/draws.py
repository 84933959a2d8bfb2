"""Draws as one whitening after another sees them. A latent map is costly to undo, so each is undone once."""

import math

import numpy as np

from stanbounce.compilation.decorators import Floats
from stanbounce.geometry.map import Cloud, LatentMap, Whitened
from stanbounce.geometry.moments import row_variance
from stanbounce.geometry.whitening import Whitening


class Draws:
    def __init__(self, cloud: Cloud, lp: Floats) -> None:
        self.cloud, self.lp = cloud, lp.ravel()
        self._inside: list[tuple[LatentMap, Whitened]] = []

    def inside(self, outer: LatentMap) -> Whitened:
        if (found := next((found for known, found in self._inside if known is outer), None)) is None:
            self._inside.append((outer, found := outer.undo(self.cloud.points, -self.cloud.gradients)))
        return found

    def under(self, whitening: Whitening) -> Whitened:
        if not isinstance(outer := whitening.maps[-1], LatentMap):
            return whitening.whiten(*self.cloud)
        found = Whitening(whitening.maps[:-1]).whiten(*self.inside(outer).cloud)
        return found._replace(log_jacobian=found.log_jacobian + self.inside(outer).log_jacobian)


def log_ratio_spread(whitened: Whitened, lp: Floats) -> float:
    """The standard deviation of `U_dif` under the Gaussian surrogate."""
    ratios = lp.ravel() + whitened.log_jacobian + 0.5 * np.vecdot(whitened.positions, whitened.positions)
    (variance,) = row_variance(ratios[:, None])
    return math.sqrt(variance) if math.isfinite(variance) else math.inf
