"""The density that a bridge starts from: a Gaussian under the map that warm-up learned."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from stanbounce.geometry.whitening import Whitening
from stanbounce.results.draws import Floats

SCOUTS = 0.25  # For each ordinary draw.
_FREEDOM = 4


class Proposed(NamedTuple):
    points: Floats
    log_density: Floats  # The proposal's. It is NaN where the map overflows.
    log_mixture: Floats  # That of the proposal and the scouts together.


@dataclass(frozen=True)
class Proposal:
    """`point = whitening(mean + factor z)` for a standard normal `z`. A 1-D factor is a diagonal."""

    whitening: Whitening | None
    mean: Floats
    factor: Floats

    def draw(self, count: int, rng: np.random.Generator) -> Proposed:
        """`count` draws, and then some scouts, whose `z` is Student t and goes far into the tails."""
        size, scouts = len(self.mean), math.ceil(SCOUTS * count)
        z = rng.standard_normal((count + scouts, size))
        z[count:] /= np.sqrt(rng.chisquare(_FREEDOM, (scouts, 1)) / _FREEDOM)
        positions = self.mean + (z * self.factor if self.factor.ndim == 1 else z @ self.factor.T)
        points = self.whitening.to_points(positions) if self.whitening else positions
        again, log_jacobian = _whitened(self.whitening, points)
        kept = np.abs(again - positions).max(axis=1) < 1e-3
        log_density = np.where(kept, self._log_gaussian(z) - log_jacobian, np.nan)
        square, half = (z**2).sum(1), (_FREEDOM + size) / 2
        student_to_normal = (
            square / 2 - half * np.log1p(square / _FREEDOM) - size / 2 * math.log(_FREEDOM / 2)
        )
        student_to_normal += math.lgamma(half) - math.lgamma(_FREEDOM / 2)
        mixed = np.logaddexp(math.log(count), math.log(scouts) + student_to_normal) - math.log(len(z))
        return Proposed(points, log_density, log_density + mixed)

    def log_density(self, points: Floats) -> Floats:
        positions, log_jacobian = _whitened(self.whitening, points)
        if self.factor.ndim == 1:
            normal = (positions - self.mean) / self.factor
        else:
            normal = solve_triangular(
                self.factor, (positions - self.mean).T, lower=True, check_finite=False
            ).T
        # A point that the map cannot take back is far beyond where the proposal has any mass.
        return np.fmax(self._log_gaussian(normal) - log_jacobian, -1e100)

    def _log_gaussian(self, normal: Floats) -> Floats:
        diagonal = self.factor if self.factor.ndim == 1 else self.factor.diagonal()
        return -0.5 * ((normal**2).sum(1) + len(diagonal) * math.log(2 * math.pi)) - np.log(diagonal).sum()


def best_proposal(whitenings: Sequence[Whitening], points: Floats) -> Proposal:
    """Of each Gaussian under each map, or under none, the one that best predicts the later `points`."""
    fitted, held_out = np.split(points, [2 * len(points) // 3])
    candidates = [
        (whitening, fit) for whitening in [*whitenings, None] for fit in (_standard, _diagonal, _dense)
    ]

    def proposal(candidate: tuple[Whitening | None, _Fit], points: Floats) -> Proposal:
        whitening, fit = candidate
        return Proposal(whitening, *fit(_whitened(whitening, points)[0]))

    def score(candidate: tuple[Whitening | None, _Fit]) -> float:
        return float(proposal(candidate, fitted).log_density(held_out).mean())

    return proposal(max(candidates, key=score), points)


def _whitened(whitening: Whitening | None, points: Floats) -> tuple[Floats, Floats]:
    if whitening is None:
        return points, np.zeros(len(points))
    found = whitening.whiten(points, np.zeros_like(points))
    return found.positions, found.log_jacobian + whitening.log_volume()


_Fit = Callable[[Floats], tuple[Floats, Floats]]


def _standard(positions: Floats) -> tuple[Floats, Floats]:
    return np.zeros(positions.shape[1]), np.ones(positions.shape[1])


def _diagonal(positions: Floats) -> tuple[Floats, Floats]:
    return positions.mean(0), positions.std(0)


def _dense(positions: Floats) -> tuple[Floats, Floats]:
    if len(positions) > 2 * positions.shape[1]:
        try:
            return positions.mean(0), np.linalg.cholesky(np.atleast_2d(np.cov(positions.T)))
        except np.linalg.LinAlgError:
            pass
    return _diagonal(positions)
