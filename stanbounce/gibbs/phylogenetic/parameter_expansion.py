"""The covariance between traits given the tips' values, by leapfrog HMC with parameter expansion.

A binary trait's signs say nothing of its scale. So its variance is set free under the prior `1 / variance`,
and afterwards the trait is rescaled to variance 1. LKJ(1) is flat, which leaves a prior on the diagonal
alone: `variance^(-(traits + 1) / 2)`, times `exp(-log(variance)^2 / 2)` for a continuous trait.

The position is the lower triangle `T = inverse(L) C`, with its diagonal on the log scale, where `L` is the
covariance's Cholesky factor and `C` is the scatter's. As in Bartlett's decomposition its elements are
nearly independent, with known scales, however collinear the traits are.
"""

import math
from typing import NamedTuple

import numpy as np

from stanbounce.compilation.decorators import Floats, compiled, compiled_entry
from stanbounce.compilation.vectors import add_scaled, dot, set_scaled
from stanbounce.gibbs.phylogenetic.small_matrices import cholesky, lower_inverse
from stanbounce.gibbs.phylogenetic.tree_passes import Contrasts, scatter_of

TRAVEL_TIME = 1.6  # In conditional standard deviations.
MOST_STEPS = 50
# Shares of its diagonal that are added to the scatter for `C`. With no more taxa than traits it is singular.
RIDGE, SINGULAR_RIDGE = 1e-10, 0.1


class Frame(NamedTuple):
    root: Floats  # `C`
    scatter: Floats  # Whitened by it.
    binary: np.ndarray
    taxa: int


@compiled_entry
def potential(frame: Frame, triangle: Floats) -> tuple[float, Floats, Floats]:
    """Minus the log density of the position, its gradient in the lower triangle, and `L`."""
    traits, inverse = len(triangle), lower_inverse(triangle)
    factor, gradient = frame.root @ inverse, triangle @ frame.scatter
    height, by_factor = 0.5 * dot(gradient.ravel(), triangle.ravel()), np.empty(triangle.shape)
    for i in range(traits):
        variance = dot(factor[i], factor[i])
        log_variance = math.log(variance)
        excess = 0.0 if frame.binary[i] else log_variance
        height += 0.5 * (traits + 1 + excess) * log_variance
        set_scaled(by_factor[i], (traits + 1 + 2.0 * excess) / variance, factor[i])
    add_scaled(gradient.ravel(), -1.0, (factor.T @ by_factor @ inverse.T).ravel())
    for i in range(traits):
        power = frame.taxa + i - 2 * traits  # From the likelihood and the Jacobian.
        height -= power * math.log(triangle[i, i])
        gradient[i, i] = gradient[i, i] * triangle[i, i] - power
    return height, gradient, factor


@compiled
def _kick(momentum: Floats, gradient: Floats, time: float, diagonal_scale: float) -> None:
    for i in range(len(momentum)):
        add_scaled(momentum[i, :i], -time, gradient[i])
        momentum[i, i] -= time * diagonal_scale * gradient[i, i]


@compiled
def _drift(triangle: Floats, momentum: Floats, time: float, diagonal_scale: float) -> None:
    for i in range(len(momentum)):
        add_scaled(triangle[i, :i], time, momentum[i])
        triangle[i, i] *= math.exp(time * diagonal_scale * momentum[i, i])


@compiled_entry
def frame_of(contrasts: Contrasts, binary: np.ndarray, values: Floats) -> Frame:
    taxa, traits = values.shape
    scatter = scatter_of(contrasts, values)
    ridged = scatter.copy()
    for i in range(traits):
        ridged[i, i] *= 1.0 + (RIDGE if taxa > traits else SINGULAR_RIDGE)
    root = cholesky(ridged)
    inverse = lower_inverse(root)
    return Frame(root, inverse @ scatter @ inverse.T, binary, taxa)


@compiled_entry
def move_covariance(
    contrasts: Contrasts,
    binary: np.ndarray,
    values: Floats,
    covariance: Floats,
    step: float,
    rng: np.random.Generator,
) -> tuple[float, int]:
    """Changes `covariance` and the scales of `values`. Returns the energy error and the evaluations made."""
    frame, traits, scale = frame_of(contrasts, binary, values), len(covariance), (2.0 * len(values)) ** -0.5
    triangle, momentum = lower_inverse(cholesky(covariance)) @ frame.root, np.zeros(covariance.shape)
    for i in range(traits):
        for j in range(i + 1):
            momentum[i, j] = rng.standard_normal()
    height, gradient, factor = potential(frame, triangle)
    before = height + 0.5 * dot(momentum.ravel(), momentum.ravel())
    steps = min(math.ceil(TRAVEL_TIME / step), MOST_STEPS)
    step *= 0.4 + 0.8 * rng.random()  # A varied step passes where a fixed one would resonate or stick.
    for _ in range(steps):
        _kick(momentum, gradient, 0.5 * step, scale)
        _drift(triangle, momentum, step, scale)
        height, gradient, factor = potential(frame, triangle)
        _kick(momentum, gradient, 0.5 * step, scale)
    error = height + 0.5 * dot(momentum.ravel(), momentum.ravel()) - before
    if not math.isfinite(error):
        return math.inf, steps + 1
    if error < rng.standard_exponential():
        _contract(frame.binary, factor, values, covariance)
    return error, steps + 1


@compiled
def _contract(binary: np.ndarray, factor: Floats, values: Floats, covariance: Floats) -> None:
    """Take the covariance from its factor, and return the binary traits to variance 1."""
    for i in range(len(factor)):
        if binary[i]:
            scale = 1.0 / math.sqrt(dot(factor[i], factor[i]))
            set_scaled(factor[i], scale, factor[i])
            for tip in range(len(values)):
                values[tip, i] *= scale
        for j in range(i + 1):
            covariance[i, j] = covariance[j, i] = dot(factor[i], factor[j])
