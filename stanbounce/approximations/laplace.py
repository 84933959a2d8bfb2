"""The Gaussian with the density's own curvature at a mode."""

import numpy as np

from stanbounce.approximations.density import Density
from stanbounce.errors import SamplingError
from stanbounce.results.draws import Floats

_STEP = np.finfo(float).eps ** (1 / 3)


def hessian(density: Density, mode: Floats) -> Floats:
    """By central differences of the gradient."""
    rows = np.diag(_STEP * np.maximum(1, np.abs(mode)))
    for i, step in enumerate(rows):
        rows[i] = (density(mode + step).gradient - density(mode - step).gradient) / (2 * step[i])
    return (rows + rows.T) / 2


def draw(mode: Floats, curvature: Floats, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Points, and the Gaussian's log density at each, less that at the mode."""
    try:
        factor = np.linalg.cholesky(-np.asarray_chkfinite(curvature))
    except ValueError:  # NumPy's own error is one.
        raise SamplingError(
            "The log density does not curve down in every direction at the mode, so no Gaussian fits there. "
            "The mode may be on a bound, or a parameter may not be identified. Use pathfinder or sample."
        ) from None
    noise = rng.standard_normal((count, len(mode)))
    return mode + np.linalg.solve(factor.T, noise.T).T, -0.5 * (noise**2).sum(axis=1)
