"""Fitting a warp: which coordinates are hubs, and how the others shift and scale with them.

As for the Gaussian, the aim is that each whitened position equals the gradient of the potential there.
"""

from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np

from stanbounce.compiled import Floats, Integers
from stanbounce.dynamics.warp import RADIUS, Unwarped, Warp, features_of
from stanbounce.dynamics.whitening import Whitening
from stanbounce.warmup.gaussian import Cloud, fit_gaussian
from stanbounce.warmup.tuning import K

MAX_HUBS = 6
MAX_CANDIDATES = 64
POINTS_PER_HUB = 24
MAX_SKEW = 0.8
MAX_ITERATIONS = 8
DAMPING = 1e-3


def fit_warped(cloud: Cloud, linear: Whitening) -> tuple[Whitening, float]:
    """A warped whitening that improves on a linear fit to the same points, and its estimated misfit."""
    with np.errstate(all="ignore"):
        hubs, scales = _choose_hubs(cloud, linear)
        outer = _linear_given_hubs(cloud, linear, hubs) if len(hubs) else linear
        warped, gradients, _ = outer.whiten(*cloud)
        warp, loss = _fit_warp(warped, gradients, hubs, scales)
    # What the coefficients gained by fitting noise, they lose again on new points.
    coefficients = 3 + 4 * len(hubs) + min(outer.rank, len(outer.scale) / 2)
    return replace(outer, warp=warp), loss * (1 + K["aic"] * coefficients / len(warped))


def _choose_hubs(cloud: Cloud, linear: Whitening) -> tuple[Integers, list[bool]]:
    """Greedily, the coordinates that best predict the errors in the others' locations and scales.

    Also says of each whether it acts mainly on scales.
    """
    positions, gradients, _ = linear.whiten(*cloud)
    count, dimension = positions.shape
    residual = gradients - positions
    # Near the error in the log scale, but bounded: a funnel's neck would otherwise drown out all else.
    scale_error = (gradients**2 - positions**2) / (gradients**2 + positions**2 + 1)
    errors = [np.sqrt(6) * scale_error, np.clip(residual, -2, 2)]
    errors = [error - error.mean(0) for error in errors]

    strain = cloud.points.var(0) * cloud.gradients.var(0)
    suspects = (np.argsort(-score)[: MAX_CANDIDATES // 2 + 1] for score in (residual.var(0), strain))
    candidates = np.union1d(*suspects) if dimension > MAX_CANDIDATES else np.arange(dimension)
    values = _standardised(cloud.points[:, candidates])
    predictors = [values, _standardised(features_of(values)[:, 2::2])]
    worthwhile = K["hub"] * sum(error.var(0).sum() for error in errors)
    hubs: list[int] = []
    scales: list[bool] = []
    while len(hubs) < min(K["hubs"], dimension - 1, count // POINTS_PER_HUB):
        parts = []
        for predictor, error in zip(predictors, errors, strict=True):
            explained = (predictor.T @ error / count) ** 2
            explained[np.arange(len(candidates)), candidates] = 0  # That is skew, which needs no hub.
            parts.append(explained.sum(1) - K["luck"] * error.var(0).sum() / count)
        gains = parts[0] + parts[1]
        gains[np.isin(candidates, hubs)] = 0
        best = int(gains.argmax())
        if not gains[best] > worthwhile:
            break
        hubs.append(candidates[best])
        scales.append(bool(K['ins'] and parts[0][best] > parts[1][best]))
        for predictor, error in zip(predictors, errors, strict=True):
            error -= np.outer(predictor[:, best], predictor[:, best] @ error / count)
    return np.array(hubs, np.int64), scales


def _standardised(values: Floats) -> Floats:
    return np.nan_to_num((values - values.mean(0)) / values.std(0))


def _linear_given_hubs(cloud: Cloud, linear: Whitening, hubs: Integers) -> Whitening:
    """Standardises each hub by itself, and whitens what the hubs do not explain of the other coordinates."""
    rest = np.delete(np.arange(len(linear.scale)), hubs)
    basis = np.linalg.qr(features_of(_standardised(cloud.points[:, hubs])))[0]
    unexplained = Cloud(*(values[:, rest] - basis @ (basis.T @ values[:, rest]) for values in cloud))
    earlier = Whitening(linear.centre[rest], linear.scale[rest], linear.directions[:, rest], linear.stretch)
    inner, _ = fit_gaussian(unexplained, earlier)
    scale, directions = cloud.points.std(0), np.zeros((inner.rank, len(linear.scale)))
    scale[rest], directions[:, rest] = inner.scale, inner.directions
    return Whitening(cloud.points.mean(0), scale, directions, inner.stretch)


def _fit_warp(warped: Floats, gradients: Floats, hubs: Integers, scales: list[bool]) -> tuple[Warp, float]:
    """Damped Gauss-Newton steps, for all coordinates at once but each on its own residual."""
    problem = _Problem(warped, hubs, scales)
    coefficients = problem.first_guess(warped)
    best, least = Warp(), np.inf
    for iteration in range(MAX_ITERATIONS + 1):
        warp = problem.warp(coefficients)
        found = warp.undo(warped, gradients)
        loss = float(np.mean((found.gradients - found.positions) ** 2, 0).sum())
        stalled = iteration > K["stall"] and not loss < 0.9 * least
        if loss < least:
            best, least = warp, loss
        if stalled or iteration == MAX_ITERATIONS or not np.isfinite(loss):
            break
        coefficients = problem.improved(coefficients, found)
    return best, least


class _Problem:
    """The coefficients of a warp as one array (coordinate, coefficient): shift, log scale, offset and skew.

    A hub that acts on scales moves the others through their offsets, not their shifts. An error there shrinks
    with the scale, while one in a shift would be enormous in the neck of a funnel.
    """

    def __init__(self, warped: Floats, hubs: Integers, scales: list[bool]) -> None:
        self.hubs, self.features = hubs, features_of(warped[:, hubs])
        every, inside = np.arange(self.features.shape[1]), np.repeat(scales, 2).astype(bool)
        # The features that each kind of coefficient multiplies.
        self.rows = [every[np.append(True, ~inside)], every, every[np.append(any(scales), inside)], every[:1]]
        ends = np.cumsum([len(rows) for rows in self.rows])
        self.places = [slice(end - len(rows), end) for end, rows in zip(ends, self.rows, strict=True)]
        feature = np.concatenate(self.rows)
        self.free = np.ones((warped.shape[1], len(feature)), bool)
        for k, hub in enumerate(hubs):
            self.free[hub] = feature <= 2 * k
        # A prior pulls curvature and skew towards none, as strongly as the residual is noisy.
        self.prior = K["prior"] * (feature % 2 == 0)
        self.prior[[self.places[0].start, self.places[1].start]] = 0
        if any(scales):
            self.prior[self.places[2].start] = K["pin"]

    def first_guess(self, warped: Floats) -> Floats:
        fitted = np.linalg.lstsq(self.features, warped)[0].T
        fitted[self.hubs] = 0
        coefficients = np.zeros(self.free.shape)
        coefficients[:, self.places[2]] = fitted[:, self.rows[2]] * (self.rows[2] > 0)
        coefficients[:, self.places[0]] = fitted[:, self.rows[0]]
        return coefficients

    def warp(self, coefficients: Floats) -> Warp:
        shift, log_scale, offset = tables = np.zeros((3, self.features.shape[1], len(coefficients)))
        for table, rows, place in zip(tables, self.rows, self.places, strict=False):
            table[rows] = coefficients[:, place].T
        return Warp(self.hubs, shift, log_scale, offset, coefficients[:, -1].copy())

    def improved(self, coefficients: Floats, found: Unwarped) -> Floats:
        residual, weights = found.gradients - found.positions, _sensitivities(coefficients[:, -1], found)
        kinds = [
            (place, self.features[:, rows], weight)
            for place, rows, weight in zip(self.places, self.rows, weights, strict=True)
            if len(rows)
        ]
        normal = np.empty((*self.free.shape, self.free.shape[1]))
        for (rows, left, u), (columns, right, v) in combinations_with_replacement(kinds, 2):
            pairs = (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)
            normal[:, rows, columns] = block = ((u * v).T @ pairs).reshape(-1, left.shape[1], right.shape[1])
            normal[:, columns, rows] = block.transpose(0, 2, 1)
        normal *= self.free[:, :, None] & self.free[:, None, :]
        ridge = np.minimum(np.mean(residual**2, 0), 2.0)[:, None] * self.prior
        diagonal = np.einsum("cii->ci", normal)
        diagonal += DAMPING * diagonal + ridge + 1e-9
        slope = np.hstack([(weight * residual).T @ features for _, features, weight in kinds])
        change = -np.linalg.solve(normal, ((slope + ridge * coefficients) * self.free)[:, :, None])[:, :, 0]
        # No step may change a scale by more than a factor of e at any point, nor a skew by much.
        excess = np.abs(change[:, self.places[1]] @ self.features.T).max(1)
        change /= np.maximum(np.maximum(excess, 2.5 * np.abs(change[:, -1])), 1.0)[:, None]
        change += coefficients
        change[:, -1] = change[:, -1].clip(-MAX_SKEW, MAX_SKEW)
        return change


def _sensitivities(skew: Floats, found: Unwarped) -> tuple[Floats, ...]:
    """How `gradient - position` changes with the shift, the log scale, the offset and the skew."""
    bend_curve = RADIUS**2 / (found.root * found.root * found.root)
    by_offset = (1 - found.unscaled_gradients * skew * bend_curve) / found.slope
    by_log_scale = by_offset * found.unscaled + found.unscaled_gradients * found.slope
    by_skew = (
        by_offset * (found.root - RADIUS)
        + found.unscaled_gradients * found.positions / found.root
        - bend_curve / found.slope**2
    )
    return by_offset / found.scale, by_log_scale, by_offset, by_skew
