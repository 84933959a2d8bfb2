"""The density that a bridge starts from: a Gaussian under the map that warm-up learned."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.linalg import solve_triangular

from stanbounce.geometry.whitening import Whitening
from stanbounce.results.draws import Floats

SCOUTS = 0.25  # For each ordinary draw.
_FREEDOM = 4
_FORMS = ("standard", "diagonal", "dense")  # Of the Gaussian.


@dataclass(frozen=True)
class Proposal:
    """`point = whitening(mean + factor z)` for a standard normal `z`. A 1-D factor is a diagonal."""

    whitening: Whitening
    mean: Floats
    factor: Floats

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats, Floats]:
        """`count` draws, and then some scouts, whose `z` is Student t and goes far into the tails.

        With the proposal's log density, NaN where the map overflows, and that of it and the scouts together.
        """
        size, scouts = len(self.mean), math.ceil(SCOUTS * count)
        z = rng.standard_normal((count + scouts, size))
        z[count:] /= np.sqrt(rng.chisquare(_FREEDOM, (scouts, 1)) / _FREEDOM)
        positions = self.mean + (z * self.factor if self.factor.ndim == 1 else z @ self.factor.T)
        points = self.whitening.to_points(positions)
        again, log_jacobian = self._whitened(points)
        kept = np.abs(again - positions).max(axis=1) < 1e-3
        log_density = np.where(kept, self._log_gaussian(z) - log_jacobian, np.nan)
        square, half = (z**2).sum(1), (_FREEDOM + size) / 2
        student_to_normal = (
            square / 2 - half * np.log1p(square / _FREEDOM) - size / 2 * math.log(_FREEDOM / 2)
        )
        student_to_normal += math.lgamma(half) - math.lgamma(_FREEDOM / 2)
        mixed = np.logaddexp(math.log(count), math.log(scouts) + student_to_normal) - math.log(len(z))
        return points, log_density, log_density + mixed

    def log_density(self, points: Floats) -> Floats:
        positions, log_jacobian = self._whitened(points)
        offsets = positions - self.mean
        if self.factor.ndim == 1:
            normal = offsets / self.factor
        else:
            normal = solve_triangular(self.factor, offsets.T, lower=True, check_finite=False).T
        # A point that the map cannot take back is far beyond where the proposal has any mass.
        return np.fmax(self._log_gaussian(normal) - log_jacobian, -1e100)

    def _whitened(self, points: Floats) -> tuple[Floats, Floats]:
        positions, log_jacobian = self.whitening.locate(points)
        return positions, log_jacobian + self.whitening.log_volume()

    def _log_gaussian(self, normal: Floats) -> Floats:
        diagonal = self.factor if self.factor.ndim == 1 else self.factor.diagonal()
        return -0.5 * ((normal**2).sum(1) + len(diagonal) * math.log(2 * math.pi)) - np.log(diagonal).sum()


def best_proposal(whitenings: Sequence[Whitening], points: Floats) -> Proposal:
    """Of each Gaussian under each map, or under none, the one that best predicts the later `points`."""
    early, held_out = np.split(points, [2 * len(points) // 3])
    candidates = product([*whitenings, Whitening.unit(points.shape[1])], _FORMS)

    def score(candidate: tuple[Whitening, str]) -> float:
        return float(_fitted(*candidate, early).log_density(held_out).mean())

    whitening, form = max(candidates, key=score)
    return _fitted(whitening, form, points)


def _fitted(whitening: Whitening, form: str, points: Floats) -> Proposal:
    positions, (count, size) = whitening.locate(points)[0], points.shape
    if form == "standard":
        return Proposal(whitening, np.zeros(size), np.ones(size))
    factor = positions.std(0)
    if form == "dense" and count > 2 * size:
        with suppress(np.linalg.LinAlgError):
            factor = np.linalg.cholesky(np.atleast_2d(np.cov(positions.T)))
    return Proposal(whitening, positions.mean(0), factor)
