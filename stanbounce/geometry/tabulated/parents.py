"""Choosing the few coordinates that the curvature of the others depends on."""

import numpy as np

from stanbounce.compilation.decorators import Floats, Integers
from stanbounce.geometry.map import Cloud, Density

LONGEST_VARIABLE, MOST_PARENTS = 8, 6  # Parents are members of short variables.
DRAWS, FEW_DRAWS, STEP = 100, 34, 1e-3
# A coordinate can also be a parent by how it multiplies the latent values.
MOST_OTHERS, LEAST_TWIST = 16, 0.1
LEAST_GAIN = 0.008  # The share of the curvature's changes that a parent must explain,
LEAST_EXPLAINED = 0.5  # and that they all must.


def choose_parents(cloud: Cloud, density: Density) -> dict[int, float]:
    """Greedily, those that best predict the curvature at the draws, each with the share that it adds.

    There are none if they would leave much unexplained.
    """
    short = [own for own in density.variables if len(own) <= LONGEST_VARIABLE]
    if not 0 < len(short) < len(density.variables):
        return {}
    candidates, cloud = np.concatenate(short), cloud.thinned(DRAWS)
    latent = np.setdiff1d(np.arange(cloud.points.shape[1]), candidates)
    changes = _curvatures(cloud, density, latent)
    values = cloud.points[:, candidates] - cloud.points[:, candidates].mean(0)
    values /= values.std(0)
    gains: dict[int, float] = {}
    while np.isfinite(changes).all() and len(gains) < min(MOST_PARENTS, len(candidates)):
        others = [k for k in range(len(candidates)) if k not in gains]
        share, best = max((_explained(changes, values[:, [*gains, k]]), k) for k in others)
        if not (gain := share - sum(gains.values())) > LEAST_GAIN:
            break
        gains[best] = gain
    if not sum(gains.values()) > LEAST_EXPLAINED:
        return {}
    few, basis = cloud.thinned(FEW_DRAWS), _basis(values[:: -(-len(values) // FEW_DRAWS), list(gains)])
    others = [k for k in range(len(candidates)) if k not in gains][:MOST_OTHERS]
    twists = sorted(((_twist(few, density, candidates[k], latent, basis), k) for k in others), reverse=True)
    gains |= {k: LEAST_GAIN for twist, k in twists[: MOST_PARENTS - len(gains)] if twist > LEAST_TWIST}
    return {int(candidates[k]): gain for k, gain in gains.items()}


def _twist(cloud: Cloud, density: Density, candidate: int, latent: Integers, basis: Floats) -> float:
    """Roughly the Fisher divergence from changes in its coupling that the parents do not explain."""
    probes = cloud.points.copy()
    probes[:, candidate] += STEP / cloud.gradients[:, candidate].std()
    couplings = (density.gradient(probes) - cloud.gradients)[:, latent] / cloud.gradients[:, latent].std(0)
    left = couplings - basis @ (basis.T @ couplings)
    return float(np.nan_to_num(np.sum(left**2) / STEP**2 / (len(basis) - basis.shape[1])))


def _basis(values: Floats) -> Floats:
    """Orthonormal, for a parabola in each parent."""
    return np.linalg.qr(np.hstack([np.ones((len(values), 1)), values, values**2]))[0]


def _curvatures(cloud: Cloud, density: Density, latent: Integers) -> Floats:
    """(draw, product): the Hessian times two fixed directions, on a scale that tames its largest values."""
    scale = 1 / cloud.gradients[:, latent].std(0)
    probes = np.tile(cloud.points, (2, 1, 1))
    probes[..., latent] += STEP * scale * np.random.default_rng(0).choice([-1.0, 1.0], (2, 1, len(latent)))
    products = np.hstack((density.gradient(probes) - cloud.gradients)[..., latent] * scale / STEP)
    products = np.arcsinh(products / np.median(np.abs(products)))
    return products - products.mean(0)


def _explained(changes: Floats, values: Floats) -> float:
    """Less what so many terms would explain of noise."""
    basis = _basis(values)
    left = 1 - np.sum((basis.T @ changes) ** 2) / np.sum(changes**2)
    return float(1 - left * (len(basis) - 1) / (len(basis) - basis.shape[1]))
