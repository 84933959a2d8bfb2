"""The covariance between traits, on an unconstrained scale.

A position holds the inverse tanh of each canonical partial correlation, then the log variance of each
continuous trait. Under LKJ(1) those correlations are independent, and one in column `j` (from 0) of `m` has
the density `sech^(m - j)` on this scale.
"""

import math

import numpy as np
from scipy.linalg.lapack import dtrtri

from stanbounce.compiled import Floats


class CovarianceModel:
    """The conditional distribution given `scatter`, which is `X' Q X` for tip values `X` of precision `Q`."""

    def __init__(self, continuous: np.ndarray, taxa: int) -> None:
        self.traits, self.taxa, self.continuous = len(continuous), taxa, np.flatnonzero(continuous)
        self._below = np.tril_indices(self.traits, -1)
        self._pairs, self._identity = len(self._below[0]), np.eye(self.traits)
        self._earlier = 1.0 - np.tri(self.traits)  # A product with it sums over the earlier columns.
        self._powers = self.traits - self._below[1]
        self.dimension = self._pairs + len(self.continuous)
        # About each coordinate's conditional standard deviation.
        self.scale = np.full(self.dimension, (taxa + self.traits) ** -0.5)
        self.scale[self._pairs :] = (1 + taxa / 2) ** -0.5

    def position_at(self, variances: Floats, rng: np.random.Generator) -> Floats:
        """With weak correlations."""
        angles = rng.normal(0, 0.3 / math.sqrt(self.traits), self._pairs)
        return np.concatenate([angles, np.log(variances[self.continuous])])

    def _parts(self, position: Floats) -> tuple[Floats, Floats, Floats]:
        """The Cholesky factor is `partial * room`. `log_sech` is zero on and above the diagonal."""
        angles, log_deviations = np.zeros((self.traits, self.traits)), np.zeros((self.traits, 1))
        angles[self._below], log_deviations[self.continuous, 0] = (
            position[: self._pairs],
            position[self._pairs :] / 2,
        )
        log_sech = -np.log(np.cosh(angles))
        return np.tanh(angles) + self._identity, np.exp(log_sech @ self._earlier + log_deviations), log_sech

    def matrices(self, position: Floats) -> tuple[Floats, Floats]:
        """The covariance and its inverse."""
        partial, room, _ = self._parts(position)
        factor = partial * room
        inverse = dtrtri(factor, lower=1)[0]
        return factor @ factor.T, inverse.T @ inverse

    def potential(self, position: Floats, scatter: Floats) -> tuple[float, Floats]:
        """Minus the log density of the position and the tip values together, and its gradient."""
        with np.errstate(all="ignore"):
            partial, room, log_sech = self._parts(position)
            factor, log_variances = partial * room, position[self._pairs :]
            inverse = dtrtri(factor, lower=1)[0]
            whitened = inverse @ scatter @ inverse.T
            height = self.taxa * np.log(room.diagonal()).sum() + 0.5 * whitened.trace()
            height += 0.5 * log_variances @ log_variances - self._powers @ log_sech[self._below]
            by_factor = inverse.T @ (self.taxa * self._identity - whitened)
            by_log_factor = by_factor * factor
            by_angle = by_factor * room * (1 - partial**2) - partial * (by_log_factor @ self._earlier.T)
            gradient = np.concatenate(
                [
                    by_angle[self._below] + self._powers * partial[self._below],
                    0.5 * by_log_factor.sum(axis=1)[self.continuous] + log_variances,
                ]
            )
            if math.isfinite(height + gradient @ gradient):
                return float(height), gradient
        return math.inf, np.zeros(self.dimension)

    def narrowness(self, scatter: Floats) -> float:
        """About how much nearly collinear traits shrink the distribution's narrowest direction."""
        ridged = scatter + np.diag(1e-12 + 1e-6 * scatter.diagonal())
        return math.sqrt(np.linalg.eigvalsh(standardised(ridged))[max(0, self.traits - self.taxa)])

    def leapfrog(
        self, position: Floats, momentum: Floats, scatter: Floats, step: float, steps: int
    ) -> tuple[Floats, Floats, float, float]:
        """The new position and momentum, the first potential, and the last, which may be infinite."""
        stride = step * self.scale
        first, gradient = self.potential(position, scatter)
        last = first
        for _ in range(steps):
            momentum = momentum - 0.5 * stride * gradient
            position = position + stride * momentum
            last, gradient = self.potential(position, scatter)
            if last == math.inf:
                break
            momentum = momentum - 0.5 * stride * gradient
        return position, momentum, first, last


def standardised(matrix: Floats) -> Floats:
    scale = matrix.diagonal() ** -0.5
    result = matrix * np.outer(scale, scale)
    np.fill_diagonal(result, 1.0)
    return result


def partial_correlation(precision: Floats) -> Floats:
    """Of each pair of traits given all the others."""
    return 2 * np.eye(len(precision)) - standardised(precision)
