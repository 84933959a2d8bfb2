"""The target beside the mixture, in the whitened positions of one mode."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stanbounce.compilation.decorators import Floats
from stanbounce.geometry.mixture import ROUND_TRIP, Component, Located, locate, log_mixture
from stanbounce.geometry.whitening import Whitening
from stanbounce.warmup.chains import capacity
from stanbounce.warmup.probing import Prober
from stanbounce.warmup.starts import ROUGH_GAIN

DIRECTIONS = 16  # In which a tail's shape is measured, in more than twice as many dimensions.
CLIMBING_STEPS = 5  # From a seed to its ridge.


class Places(NamedTuple):
    positions: Floats
    heights: Floats  # Their log densities.
    gradients: Floats  # Of the potential.
    covers: Floats  # The log density of the mixture.

    @property
    def excess(self) -> Floats:
        return np.fmax(self.heights - self.covers, -np.inf)

    @property
    def distances(self) -> Floats:
        """From the centre, but no less than 1."""
        return np.hypot(1, lengths(self.positions))

    def under(self, component: Component) -> "Places":
        """Once the mixture has that too."""
        return self._replace(covers=np.logaddexp(self.covers, component.log_density(self.positions)))

    def at(self, rows: np.ndarray | slice | list[int]) -> "Places":
        return Places(*(part[rows] for part in self))

    def joined(self, more: "Places") -> "Places":
        return Places(*map(np.concatenate, zip(self, more, strict=True)))


class Coverage:
    def __init__(
        self,
        prober: Prober,
        whitenings: Sequence[Whitening],
        components: Sequence[Component],
        mode: int,
        rng: np.random.Generator,
    ) -> None:
        self.prober, self.whitenings, self.components, self.mode = prober, whitenings, list(components), mode
        self.whitening, self.dimension, self.rng = whitenings[mode], len(whitenings[mode].scale), rng

    def look(self, positions: Floats, covered: bool = True) -> Places:
        """A position that rounding keeps from coming back from its point has no density."""
        points = self.whitening.to_points(positions)
        log_density, gradients = self.prober(points)
        found = self.whitening.whiten(points, gradients)
        log_jacobian = found.log_jacobian + self.whitening.log_volume()
        intact = np.abs(found.positions - positions).max(1) < ROUND_TRIP * (1 + np.abs(positions).max(1))
        heights = np.where(intact, np.fmax(log_density + log_jacobian, -np.inf), -np.inf)
        if not covered:
            return Places(positions, heights, found.gradients, np.zeros(len(heights)))
        views = [
            Located(positions, log_jacobian) if w is self.whitening else locate(w, points)
            for w in self.whitenings
        ]
        return Places(positions, heights, found.gradients, log_mixture(self.components, views) + log_jacobian)

    def ridges(self, component: Component, starts: Floats, floor: float) -> Places:
        """Climb from each start at right angles to its direction, unless it has no hope of reaching `floor`.

        Both are on the component's standard scale, where a ridge is about standard normal across.
        """
        directions, starts, found = unit_rows(starts), starts.copy(), self.look(component.place(starts))
        pulls = _across(component.shape.apply(found.gradients), directions)
        steps = np.ones(len(starts))
        for _ in range(CLIMBING_STEPS):
            gains = 0.5 * steps * np.vecdot(pulls, pulls)
            if not len(rows := np.flatnonzero((gains > ROUGH_GAIN) & (found.heights + 2 * gains > floor))):
                break
            before = pulls[rows]
            steps[rows] = np.fmin(steps[rows], 2 * lengths(starts[rows]) / lengths(before))
            trial = self.look(component.place(moved := starts[rows] - steps[rows, None] * before))
            after = _across(component.shape.apply(trial.gradients), directions[rows])
            rose = trial.heights > found.heights[rows]
            secants = np.vecdot(before, before) / np.vecdot(before, before - after)
            shorter = np.fmin(np.fmax(secants, 0.1), 0.5)
            steps[rows] *= np.where(rose, np.where(secants > 0, secants, 4.0), shorter)
            for old, new in zip((*found, pulls, starts), (*trial, after, moved), strict=True):
                old[rows[rose]] = new[rose]
        return found

    def curvature(self, position: Floats, gradient: Floats, step: float) -> tuple[Floats, Floats] | None:
        """Eigenvalues, and eigenvectors as rows, in the directions where it differs most from the fit's."""

        def times(basis: Floats) -> Floats:
            if step < 0.1:
                return (self.look(position + step * basis, covered=False).gradients - gradient) / step
            ends = self.look(position + step * np.vstack([basis, -basis]), covered=False)
            ahead, behind = np.split(ends.gradients, 2)
            return (ahead - behind) / (2 * step)

        if self.dimension <= 2 * DIRECTIONS:
            basis = np.eye(self.dimension)
        else:
            count = min(DIRECTIONS, capacity(self.dimension)) - 3
            tried = unit_rows(np.vstack([position, self.rng.standard_normal((count, self.dimension))]))
            differences = np.nan_to_num(times(tried) - tried, posinf=0.0, neginf=0.0)
            basis = np.linalg.qr(np.vstack([position, position - gradient, differences]).T)[0].T
        if not np.isfinite(hessian := times(basis) @ basis.T).all():
            return None
        values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
        return values, vectors.T @ basis


def lengths(vectors: Floats) -> Floats:
    return np.sqrt(np.vecdot(vectors, vectors))


def unit_rows(vectors: Floats) -> Floats:
    return vectors / lengths(vectors)[:, None]


def _across(gradients: Floats, directions: Floats) -> Floats:
    return gradients - np.vecdot(gradients, directions)[:, None] * directions
