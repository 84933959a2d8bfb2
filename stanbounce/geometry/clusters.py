"""A Gaussian mixture for points in a few dimensions, by expectation and maximisation."""

from typing import NamedTuple

import numpy as np

from stanbounce.compilation.decorators import Floats, Integers
from stanbounce.geometry.low_rank import LowRank
from stanbounce.geometry.mixture import Component

ITERATIONS = 25
# Each covariance is pulled towards a share of the points' own, as if by so many more points.
PRIOR_POINTS, PRIOR_SHARE = 6.0, 0.5
RIDGE = 1e-6


class Clusters(NamedTuple):
    weights: Floats
    centres: Floats
    factors: Floats  # Lower Cholesky factors of the covariances.

    def log_densities(self, points: Floats) -> Floats:
        """(cluster, point), with the weights and without the Gaussian's constant."""
        standard = (points - self.centres[:, None]) @ np.linalg.inv(self.factors).mT
        heights = np.log(self.weights) - np.log(self.factors.diagonal(0, 1, 2)).sum(1)
        return heights[:, None] - 0.5 * np.vecdot(standard, standard)

    def components(
        self, coordinates: Integers, dimension: int, weight: float, family: int = 0
    ) -> tuple[Component, ...]:
        """Of the first mode, with that weight in all. They leave its other coordinates as they are."""
        axes, widths, _ = np.linalg.svd(self.factors)
        centres, directions = np.zeros((len(axes), dimension)), np.zeros((*widths.shape, dimension))
        centres[:, coordinates], directions[:, :, coordinates] = self.centres, axes.mT
        parts = zip(
            weight * self.weights / self.weights.sum(), centres, map(LowRank, directions, widths), strict=True
        )
        return tuple(Component(0, float(share), centre, shape, family) for share, centre, shape in parts)


def fit_clusters(points: Floats, count: int) -> Clusters:
    """No coordinate may be constant."""
    deviations = points - points.mean(0)
    prior = PRIOR_SHARE * deviations.T @ deviations / len(points) + RIDGE * np.diag(points.var(0))
    standard = deviations / points.std(0)
    # Squaring sets a rare cluster further apart than noise does.
    shares = 1.0 * (_first_labels(standard * np.abs(standard), count) == np.arange(count)[:, None])
    for _ in range(ITERATIONS):
        sizes = shares.sum(1) + 1.0
        centres = (shares @ points + points.mean(0)) / sizes[:, None]
        offsets = points - centres[:, None]
        scatter = (offsets.mT * shares[:, None]) @ offsets + PRIOR_POINTS * prior
        factors = np.linalg.cholesky(scatter / (sizes + PRIOR_POINTS)[:, None, None])
        clusters = Clusters(sizes / sizes.sum(), centres, factors)
        logs = clusters.log_densities(points)
        shares = np.exp(logs - logs.max(0))
        shares /= shares.sum(0)
    return clusters


def _first_labels(points: Floats, count: int) -> np.ndarray:
    """By the nearest of some points, each chosen in proportion to its squared distance from the earlier."""
    rng, distances = np.random.default_rng(0), [np.vecdot(points - points[0], points - points[0])]
    while len(distances) < count:
        nearest = np.min(distances, axis=0) + 1e-300
        offsets = points - points[rng.choice(len(points), p=nearest / nearest.sum())]
        distances.append(np.vecdot(offsets, offsets))
    return np.argmin(distances, axis=0)
