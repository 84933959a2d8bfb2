"""The update of logistic coefficients by Pólya-Gamma augmentation, under which they are Gaussian."""

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import LinearOperator, cg

from stanbounce.compilation.decorators import Floats
from stanbounce.errors import SamplingError, require
from stanbounce.gibbs.logistic.design import Design
from stanbounce.targets.matrix import is_sparse

MOST_FACTORED = 100  # Coefficients. More are solved for by conjugate gradients.
RESIDUAL = 1e-6  # Root mean square, in units of the noise on the right-hand side.


def draw_weights(predictor: Floats, rng: np.random.Generator) -> Floats:
    # The package's default method gives wrong draws where the predictor is in the hundreds.
    draw = require("polyagamma", "gibbs").random_polyagamma
    own = np.random.default_rng(rng.bit_generator.random_raw())  # It draws 32 bits at a time.
    return draw(1.0, predictor, method="alternate", random_state=own)


def draw_coefficients(
    design: Design, weights: Floats, prior_scales: Floats, rng: np.random.Generator
) -> tuple[Floats, int]:
    """With the number of pairs of products with the design.

    The precision is `X' W X + D`. A solution whose right-hand side has that covariance is an exact draw.
    """
    matrix, prior = design.matrix, prior_scales**-2.0
    noisy = design.outcomes - 0.5 + np.sqrt(weights) * rng.standard_normal(len(weights))
    scale = (prior + design.weighted_squares(weights)) ** -0.5
    right = scale * (noisy @ matrix + rng.standard_normal(len(prior)) / prior_scales)
    try:
        if len(prior) <= MOST_FACTORED:
            gram = matrix.T @ (matrix * weights[:, None])
            precision = (gram.toarray() if is_sparse(gram) else gram) + np.diag(prior)
            solution = linalg.cho_solve(linalg.cho_factor(scale[:, None] * precision * scale), right)
            products = len(prior) // 2
        else:
            solution, products = _by_conjugate_gradients(design, weights, prior, scale, right)
    except linalg.LinAlgError:
        raise SamplingError(
            "The coefficients' precision is singular to rounding. Drop collinear columns of X, or rescale "
            "them."
        ) from None
    return scale * solution, 1 + products


def _by_conjugate_gradients(
    design: Design, weights: Floats, prior: Floats, scale: Floats, right: Floats
) -> tuple[Floats, int]:
    matrix, transpose, size, products = design.matrix, design.matrix.T, len(prior), 0

    def multiply(vector: Floats) -> Floats:
        nonlocal products
        products += 1
        coefficients = scale * vector
        return scale * (transpose @ (weights * (matrix @ coefficients)) + prior * coefficients)

    operator = LinearOperator((size, size), multiply, dtype=np.float64)
    solution, failed = cg(operator, right, rtol=0.0, atol=RESIDUAL * size**0.5)
    if failed:
        raise linalg.LinAlgError
    return solution, products
