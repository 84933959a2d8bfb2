"""The target and the mixture in the whitened positions of the mode whose tails are searched."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stanbounce.compilation.decorators import Floats
from stanbounce.geometry.mixture import ROUND_TRIP, Component, Located, locate, log_densities, log_mixture
from stanbounce.geometry.stretch import Stretch
from stanbounce.geometry.whitening import Whitening
from stanbounce.warmup.probing import Prober
from stanbounce.warmup.rounding import is_beyond_rounding

COVERED = 2.5  # Within this ratio of the density to the mixture's, a chain neither misses a place nor sticks.
LEAST_MASS = 2e-4  # That is worth a component. Less would hold under one of the default draws.
# Too much weight on a component only wastes a few evaluations, and too little makes chains stick in it.
LEAST_WEIGHT, OVERWEIGHT, MOST_WEIGHT = 0.02, 2.0, 10.0
MAX_COMPONENTS = 40
MAX_HESSIAN = 64  # The dimension up to which a tail's whole shape is measured.
HESSIAN_STEP = 0.02
LEAST_LOG_STRETCH = 0.2  # That a component keeps.
# A place is checked for rounding if its log density is this far above the core's Gaussian, and is within this
# much, and 1 more for each dimension, of the centre's.
SURPRISE, NEGLIGIBLE = 8.0, 30.0


class Seen(NamedTuple):
    positions: Floats
    heights: Floats  # The log density of the positions.
    gradients: Floats  # Of the potential.
    views: list[Located]  # Each mode's, with log Jacobians relative to this mode's.


class View:
    def __init__(
        self,
        prober: Prober,
        whitenings: Sequence[Whitening],
        components: Sequence[Component],
        mode: int,
        log_mass: float,
    ) -> None:
        self.prober, self.whitenings, self.components, self.mode = prober, whitenings, list(components), mode
        self.whitening, self.share = whitenings[mode], components[mode].weight
        self.dimension = len(self.whitening.scale)
        self.log_mass = log_mass  # As the mode's `Landmark` has it.
        self._negligible = log_mass - NEGLIGIBLE - self.dimension

    @property
    def full(self) -> bool:
        return len(self.components) >= MAX_COMPONENTS

    def look(self, positions: Floats, trusted: float = -np.inf) -> Seen:
        """Heights up to `trusted` are not checked for rounding."""
        points = self.whitening.to_points(positions)
        log_density, gradients = self.prober(points)
        found = self.whitening.whiten(points, gradients)
        log_jacobian = found.log_jacobian + self.whitening.log_volume()
        views = [
            Located(positions, np.zeros(len(points)))
            if mode == self.mode
            else _relative(w, points, log_jacobian)
            for mode, w in enumerate(self.whitenings)
        ]
        intact = np.abs(found.positions - positions).max(1) < ROUND_TRIP * (1 + np.abs(positions).max(1))
        seen = Seen(positions, _or_none(log_density + log_jacobian, intact), found.gradients, views)
        if seen.heights.max() > max(trusted, self._negligible):
            self._drop_rounding(seen, max(trusted, self._negligible))
        return seen

    def _drop_rounding(self, seen: Seen, least: float) -> None:
        """From the highest surprise down, until one proves real."""
        usual = self.log_mass + SURPRISE - 0.5 * np.vecdot(seen.positions, seen.positions)
        rows, centre = (seen.heights > np.maximum(usual, least)).nonzero()[0], np.zeros(self.dimension)
        for row in sorted(rows, key=seen.heights.__getitem__, reverse=True):
            if not is_beyond_rounding(self.prober, self.whitening, centre, seen.positions[row]):
                return
            seen.heights[row], seen.gradients[row] = -np.inf, np.nan

    def excess(self, seen: Seen) -> Floats:
        """The log ratio of the density to the mixture's."""
        return np.fmax(seen.heights - log_mixture(self.components, seen.views), -np.inf)

    def lies_in_another_mode(self, position: Floats, level: float) -> bool:
        """Whether another mode's core covers a place. `level` is the excess at typical draws."""
        if not (cores := [c for c in self.components[: len(self.whitenings)] if c.mode != self.mode]):
            return False
        seen = self.look(position[None], trusted=np.inf)
        return bool(seen.heights[0] - log_mixture(cores, seen.views)[0] < level + np.log(COVERED))

    def slope(self, seen: Seen) -> Floats:
        """The gradient of the excess, taking the mixture to be the densest of this mode's components."""
        own = [component for component in self.components if component.mode == self.mode]
        if len(own) == 1:
            return own[0].pull(seen.positions) - seen.gradients
        nearest, slopes = log_densities(own, seen.views).argmax(0), -seen.gradients
        for number in np.unique(nearest):
            rows = nearest == number
            slopes[rows] += own[number].pull(seen.positions[rows])
        return slopes

    def hessian(self, seen: Seen, row: int) -> Floats | None:
        """Of the potential, unless that would cost too much or meets an edge."""
        if self.dimension > MAX_HESSIAN:
            return None
        moved = self.look(seen.positions[row] + HESSIAN_STEP * np.eye(self.dimension), trusted=np.inf)
        hessian = (moved.gradients - seen.gradients[row]) / HESSIAN_STEP
        return (hessian + hessian.T) / 2 if np.isfinite(hessian).all() else None

    def component(self, mass: float, centre: Floats, axes: Floats, stretch: Floats) -> Component:
        """For so much mass, relative to the core's. Each row of `axes` is a direction."""
        kept = np.abs(np.log(stretch)) > LEAST_LOG_STRETCH
        weight = self.share * float(np.clip(OVERWEIGHT * mass, LEAST_WEIGHT, MOST_WEIGHT))
        return Component(self.mode, weight, centre, Stretch(np.ascontiguousarray(axes[kept]), stretch[kept]))


def unit_rows(vectors: Floats) -> Floats:
    return vectors / np.sqrt(np.vecdot(vectors, vectors))[:, None]


def _relative(whitening: Whitening, points: Floats, log_jacobian: Floats) -> Located:
    view = locate(whitening, points)
    return Located(view.positions, view.log_jacobian - log_jacobian)


def _or_none(logs: Floats, valid: np.ndarray) -> Floats:
    return np.where(valid, np.fmax(logs, -np.inf), -np.inf)
