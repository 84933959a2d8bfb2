"""A Gaussian mixture for a few coordinates, by expectation and maximisation."""

from dataclasses import dataclass

import numpy as np

from stanbounce.compilation.decorators import Floats, Integers

ITERATIONS = 25
# Each covariance is pulled towards a share of the points' own, as if by so many more points.
PRIOR_POINTS, PRIOR_SHARE = 6.0, 0.5
RIDGE = 1e-6


@dataclass(frozen=True)
class Clusters:
    """Checkpoints store these fields by name."""

    coordinates: Integers
    weights: Floats
    centres: Floats
    factors: Floats  # Lower Cholesky factors of the covariances.
    whitened: bool = False  # They are of positions under a kernel's only whitening, and not of points.

    def log_densities(self, points: Floats) -> Floats:
        """(cluster, point), with the weights and without the Gaussian's constant."""
        standard = (points - self.centres[:, None]) @ np.linalg.inv(self.factors).mT
        heights = np.log(self.weights) - np.log(self.factors.diagonal(0, 1, 2)).sum(1)
        return heights[:, None] - 0.5 * np.vecdot(standard, standard)


def fit_clusters(coordinates: Integers, points: Floats, labels: Integers) -> Clusters:
    """From a first label for each point. The points have only those coordinates, and none is constant."""
    deviations = points - points.mean(0)
    prior = PRIOR_SHARE * deviations.T @ deviations / len(points) + RIDGE * np.diag(points.var(0))
    shares = 1.0 * (labels == np.arange(labels.max() + 1)[:, None])
    for _ in range(ITERATIONS):
        sizes = shares.sum(1) + 1.0
        centres = (shares @ points + points.mean(0)) / sizes[:, None]
        offsets = points - centres[:, None]
        scatter = (offsets.mT * shares[:, None]) @ offsets + PRIOR_POINTS * prior
        factors = np.linalg.cholesky(scatter / (sizes + PRIOR_POINTS)[:, None, None])
        clusters = Clusters(coordinates, sizes / sizes.sum(), centres, factors)
        logs = clusters.log_densities(points)
        shares = np.exp(logs - logs.max(0))
        shares /= shares.sum(0)
    return clusters


def first_labels(points: Floats, count: int) -> Integers:
    """By the nearest of some points, each chosen in proportion to its squared distance from the earlier."""
    points = (points - points.mean(0)) / points.std(0)
    points *= np.abs(points)  # That sets a rare cluster further apart than noise does.
    rng, distances = np.random.default_rng(0), [np.vecdot(points - points[0], points - points[0])]
    while len(distances) < count:
        nearest = np.min(distances, axis=0) + 1e-300
        offsets = points - points[rng.choice(len(points), p=nearest / nearest.sum())]
        distances.append(np.vecdot(offsets, offsets))
    return np.argmin(distances, axis=0)
