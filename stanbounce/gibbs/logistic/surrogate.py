"""Exact HBPS on the coefficients, under a Gaussian surrogate made of their prior and the leading curvature.

The loss is replaced by a quadratic about an anchor, with a Hessian `H` that is diagonal but for a few leading
directions. The prior is kept whole, so `U_dif` is the loss less that quadratic, whatever the local scales.
The surrogate's precision is also the mass, so every arc is `offset cos(t) + velocity sin(t)` about its mean.
The predictor follows such an arc too, and only a bounce needs products with the design.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from stanbounce.compilation.decorators import (
    Floats,
    Integers,
    as_floats,
    compiled,
    compiled_entry,
    compiled_sum,
    private_zeros,
)
from stanbounce.compilation.vectors import add_scaled, dot
from stanbounce.dynamics.exact.roots import RESIDUAL, ROUNDING, first_crossing
from stanbounce.gibbs.logistic.design import Design
from stanbounce.targets.logistic import NativeLogistic, likelihood
from stanbounce.targets.matrix import add_row, multiply, native_matrix

RANK = 8
MOST_DENSE = 100  # Coefficients. So few get the whole Hessian.
POWER_STEPS = 3
LEAST_DIAGONAL = 1e-4  # As a share of the true one. It keeps the mass invertible under a flat prior.


class Quadratic(NamedTuple):
    """The stand-in for the loss: `linear . beta + beta' H beta / 2`, with `H = diagonal + factor' factor`."""

    linear: Floats
    diagonal: Floats
    factor: Floats  # (direction, coefficient)


class Root(NamedTuple):
    """`scale (I - basis' weights basis)`, whose product with its transpose is the inverse of the mass."""

    scale: Floats
    basis: Floats
    weights: Floats


class Arc(NamedTuple):
    """All that `U_dif` depends on until the next bounce."""

    centre: Floats  # The predictor at the surrogate's mean.
    offset: Floats  # The predictor's from that.
    drift: Floats  # Its velocity.
    predictor: Floats  # Working space.
    linear: tuple[float, float]  # The quadratic's terms in `cos(t)` and `sin(t)`,
    squares: tuple[float, float, float]  # and in `cos(t)^2 / 2`, `cos(t) sin(t)` and `sin(t)^2 / 2`.


class Motion(NamedTuple):
    coefficients: Floats
    velocity: Floats
    inertia: float


def fit_quadratic(design: Design, anchor: Floats) -> Quadratic:
    """The directions that lead are those that would under a prior of the anchor's typical size."""
    matrix, probability, size = design.matrix, expit(design.matrix @ anchor), len(anchor)
    weights = np.maximum(probability * (1 - probability), 1e-10)
    whole = design.weighted_squares(weights)
    prior_precision = 1 / (np.mean(anchor[: design.predictors] ** 2) + 1e-200)
    scale = (whole + prior_precision * (np.arange(size) < design.predictors)) ** -0.5

    def curvature(vectors: Floats) -> Floats:
        return scale[:, None] * (matrix.T @ (weights[:, None] * (matrix @ (scale[:, None] * vectors))))

    basis = np.eye(size) if size <= MOST_DENSE else np.random.default_rng(0).standard_normal((size, RANK))
    for _ in range(POWER_STEPS * (size > MOST_DENSE)):
        basis = np.linalg.qr(curvature(basis))[0]
    products = curvature(basis)
    values, vectors = np.linalg.eigh(basis.T @ products)
    kept = values > 1e-12 * values[-1]
    # Nystrom's approximation, which never exceeds the matrix.
    factor = as_floats((products @ (vectors[:, kept] / np.sqrt(values[kept]))).T / scale)
    diagonal = np.maximum(whole - (factor**2).sum(axis=0), LEAST_DIAGONAL * whole)
    gradient = (probability - design.outcomes) @ matrix
    return Quadratic(gradient - diagonal * anchor - factor @ anchor @ factor, diagonal, factor)


def root_of(quadratic: Quadratic, prior_precision: Floats) -> Root:
    scale = (prior_precision + quadratic.diagonal) ** -0.5
    scaled = quadratic.factor * scale
    values, vectors = np.linalg.eigh(scaled @ scaled.T)
    stretch = np.sqrt(1 + np.maximum(values, 0.0))
    return Root(scale, vectors.T @ scaled, 1 / (stretch * (1 + stretch)))


def launch(root: Root, coefficients: Floats, rng: np.random.Generator) -> Motion:
    velocity = root.scale * _shrunk(root, rng.standard_normal(len(coefficients)))
    return Motion(coefficients, velocity, rng.standard_exponential())


def model_of(design: Design, prior_precision: Floats) -> NativeLogistic:
    return NativeLogistic(
        native_matrix(design.matrix), design.outcomes, prior_precision, private_zeros(design.rows)
    )


@compiled_entry
def _shrunk(root: Root, vector: Floats) -> Floats:
    result = vector.copy()
    for direction in range(len(root.weights)):
        row = root.basis[direction]
        add_scaled(result, -root.weights[direction] * dot(row, vector), row)
    return result


@compiled_entry
def _solve(root: Root, vector: Floats) -> Floats:
    """Divide by the mass."""
    return root.scale * _shrunk(root, _shrunk(root, root.scale * vector))


@compiled_entry
def _bend(quadratic: Quadratic, vector: Floats) -> Floats:
    """Multiply by `H`."""
    result = quadratic.diagonal * vector
    for row in quadratic.factor:
        add_scaled(result, dot(row, vector), row)
    return result


@compiled_sum
def _rotate(position: Floats, velocity: Floats, time: float) -> None:
    cosine, sine = math.cos(time), math.sin(time)
    for i in range(len(position)):
        place, speed = position[i], velocity[i]
        position[i], velocity[i] = cosine * place + sine * speed, cosine * speed - sine * place


@compiled_sum
def probe(model: NativeLogistic, arc: Arc, time: float) -> tuple[float, float, float]:
    """`U_dif`, up to a constant, and its first two derivatives. Sets the residuals."""
    cosine, sine, (a, b), (aa, ab, bb) = math.cos(time), math.sin(time), arc.linear, arc.squares
    for i in range(len(arc.centre)):
        arc.predictor[i] = arc.centre[i] + cosine * arc.offset[i] + sine * arc.drift[i]
    height, slope, curvature = likelihood(model, arc.predictor, 0.0, arc.drift), 0.0, 0.0
    for i in range(len(arc.centre)):
        speed, residual = cosine * arc.drift[i] - sine * arc.offset[i], model.residual[i]
        slope += residual * speed
        curvature += abs(residual) * (1.0 - abs(residual)) * speed * speed
        curvature -= residual * (arc.predictor[i] - arc.centre[i])
    double_cosine, double_sine = cosine * cosine - sine * sine, 2.0 * cosine * sine
    first, second = a * cosine + b * sine, 0.25 * (aa - bb) * double_cosine + 0.5 * ab * double_sine
    slope -= b * cosine - a * sine + ab * double_cosine - 0.5 * (aa - bb) * double_sine
    return height - first - second, slope, curvature + first + 4.0 * second


@compiled_sum
def jerk_bound(arc: Arc, central_residual: Floats) -> float:
    """On the size of the third derivative of `U_dif`, all round the arc.

    A row adds `l3 speed^3 - 3 l2 speed offset - l1 speed`, for the derivatives `l` of its loss. Now `l3` is
    below 0.0963 in size, `l2` is at most 1/4, and so `l1` is the central residual to within `offset / 4`.
    What is left are sinusoids of known amplitude.
    """
    (a, b), (aa, ab, bb), total = arc.linear, arc.squares, 0.0
    for i in range(len(arc.offset)):
        square = arc.offset[i] ** 2 + arc.drift[i] ** 2
        total += square * (0.5 + 0.0963 * math.sqrt(square))
    once = math.hypot(dot(central_residual, arc.offset) - a, dot(central_residual, arc.drift) - b)
    return total + once + 2.0 * math.hypot(aa - bb, 2.0 * ab)


@compiled
def _safe_step(room: float, slope: float, curvature: float, jerk: float) -> float:
    """A time in which the rise cannot exceed `room`. Within any horizon, a parabola lies above the cubic."""
    horizon, longest = (6.0 / jerk) ** (1 / 3), 0.0
    for _ in range(4):
        step = min(horizon, first_crossing(room, slope, curvature + jerk * horizon / 3.0))
        horizon, longest = math.sqrt(horizon * step) if step < horizon else 1.5 * horizon, max(longest, step)
    return longest


@compiled
def _next_bounce(
    model: NativeLogistic, arc: Arc, jerk: float, inertia: float, limit: float, halt: Integers
) -> tuple[float, float]:
    """Its time, or `limit`, and the rise in `U_dif`. Safe steps never pass a bounce, and converge on one."""
    now, (start, slope, curvature) = 0.0, probe(model, arc, 0.0)
    rise, tolerance = 0.0, RESIDUAL + ROUNDING * abs(start)
    while now < limit and halt[0] == 0 and not (slope > 0.0 and inertia - rise <= tolerance):
        now = min(limit, now + _safe_step(max(inertia - rise, 0.5 * tolerance), slope, curvature, jerk))
        height, slope, curvature = probe(model, arc, now)
        rise = height - start
    return now, rise


@compiled_entry
def travel(
    model: NativeLogistic, quadratic: Quadratic, root: Root, start: Motion, time: float, halt: Integers
) -> tuple[Motion, int, float]:
    """The motion after `time`, the bounces made, and the error in the energy, which is only rounding."""
    mean, rows = _solve(root, -quadratic.linear), len(model.outcomes)
    position, velocity, inertia = start.coefficients - mean, start.velocity.copy(), start.inertia
    centre, offset, drift, predictor = np.empty(rows), np.empty(rows), np.empty(rows), np.empty(rows)
    multiply(model.design, mean, centre)
    multiply(model.design, position, offset)
    likelihood(model, centre, 0.0, centre)
    central_residual, pull = model.residual.copy(), quadratic.linear + _bend(quadratic, mean)
    bounces, error = 0, -inertia - _surrogate_energy(model, quadratic, position, velocity)
    while halt[0] == 0:
        multiply(model.design, velocity, drift)
        bent = _bend(quadratic, velocity)
        squares = dot(position, _bend(quadratic, position)), dot(position, bent), dot(velocity, bent)
        arc = Arc(centre, offset, drift, predictor, (dot(pull, position), dot(pull, velocity)), squares)
        wait, rise = _next_bounce(model, arc, jerk_bound(arc, central_residual), inertia, time, halt)
        _rotate(position, velocity, wait)
        _rotate(offset, drift, wait)
        time, error, inertia = time - wait, error + rise, max(inertia - rise, 0.0)
        if not time > 0.0:
            break
        normal = -(pull + _bend(quadratic, position))
        for row in range(rows):
            add_row(model.design, row, model.residual[row], normal)
        direction = _solve(root, normal)
        add_scaled(velocity, -2.0 * dot(velocity, normal) / dot(direction, normal), direction)
        bounces, inertia = bounces + 1, 0.0
    error += inertia + _surrogate_energy(model, quadratic, position, velocity)
    return Motion(mean + position, velocity, inertia), bounces, error


@compiled_entry
def _surrogate_energy(
    model: NativeLogistic, quadratic: Quadratic, position: Floats, velocity: Floats
) -> float:
    total = 0.0
    for vector in (position, velocity):
        total += dot(vector, _bend(quadratic, vector) + model.prior_precision * vector)
    return 0.5 * total
