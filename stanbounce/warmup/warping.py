"""Fitting a warp: which coordinates are hubs, and how the others shift and scale with them.

As for the Gaussian, the aim is that each whitened position equals the gradient of the potential there.
"""

from dataclasses import replace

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


def fit_warped(cloud: Cloud, linear: Whitening) -> tuple[Whitening, float]:
    """A warped whitening that improves on a linear fit to the same points, and its estimated misfit."""
    with np.errstate(all="ignore"):
        hubs = _choose_hubs(cloud, linear)
        outer = _linear_given_hubs(cloud, linear, hubs) if len(hubs) else linear
        warped, gradients, _ = outer.whiten(*cloud)
        warp, loss = _fit_warp(warped, gradients, hubs)
    # What the coefficients gained by fitting noise, they lose again on new points.
    coefficients = 3 + 4 * len(hubs) + min(outer.rank, len(outer.scale) / 2)
    return replace(outer, warp=warp), loss * (1 + K["aic"] * coefficients / len(warped))


def _choose_hubs(cloud: Cloud, linear: Whitening) -> Integers:
    """Greedily, the coordinates that best predict the errors in the others' locations and scales."""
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
    while len(hubs) < min(K["hubs"], dimension - 1, count // POINTS_PER_HUB):
        gains = np.zeros(len(candidates))
        for predictor, error in zip(predictors, errors, strict=True):
            explained = (predictor.T @ error / count) ** 2
            explained[np.arange(len(candidates)), candidates] = 0  # That is skew, which needs no hub.
            gains += explained.sum(1) - K["luck"] * error.var(0).sum() / count
        gains[np.isin(candidates, hubs)] = 0
        best = int(gains.argmax())
        if not gains[best] > worthwhile:
            break
        hubs.append(candidates[best])
        for predictor, error in zip(predictors, errors, strict=True):
            error -= np.outer(predictor[:, best], predictor[:, best] @ error / count)
    return np.array(hubs, np.int64)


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


def _fit_warp(warped: Floats, gradients: Floats, hubs: Integers) -> tuple[Warp, float]:
    """Damped Gauss-Newton steps, for all coordinates at once but each on its own residual."""
    features = features_of(warped[:, hubs])
    count, width = features.shape
    free = np.ones((warped.shape[1], width), bool)
    shift = np.linalg.lstsq(features, warped)[0]
    for k, hub in enumerate(hubs):
        free[hub, 1 + 2 * k :], shift[:, hub] = False, 0.0
    warp = Warp(hubs, shift, np.zeros_like(shift), np.zeros(warped.shape[1]))
    best, least = warp, np.inf
    for iteration in range(MAX_ITERATIONS + 1):
        found = warp.undo(warped, gradients)
        loss = float(np.mean((found.gradients - found.positions) ** 2, 0).sum())
        stalled = iteration > 2 and not loss < 0.93 * least
        if loss < least:
            best, least = warp, loss
        if stalled or iteration == MAX_ITERATIONS or not np.isfinite(loss):
            break
        change = _gauss_newton(warp, found, features, free)
        # No step may change a scale by more than a factor of e at any point, nor a skew by much.
        excess = np.maximum(np.abs(features @ change[width:-1]).max(0), 2.5 * np.abs(change[-1]))
        change /= np.maximum(excess, 1.0)
        skew = np.clip(warp.skew + change[-1], -MAX_SKEW, MAX_SKEW)
        warp = Warp(hubs, warp.shift + change[:width], warp.log_scale + change[width:-1], skew)
    return best, least


def _gauss_newton(warp: Warp, found: Unwarped, features: Floats, free: np.ndarray) -> Floats:
    """The change in (shift, log_scale, skew), stacked along the first axis."""
    count, width = features.shape
    bend_curve = RADIUS**2 / (found.root * found.root * found.root)
    response = (1 - found.skewed_gradients * warp.skew * bend_curve) / found.slope
    # How the residual changes with each kind of coefficient, apart from its feature.
    by_shift = response / found.scale
    by_scale = response * found.skewed + found.skewed_gradients * found.slope
    by_skew = (
        response * (found.root - RADIUS)
        + found.skewed_gradients * found.positions / found.root
        - bend_curve / found.slope**2
    )
    residual = found.gradients - found.positions
    pairs = (features[:, :, None] * features[:, None, :]).reshape(count, -1)
    shifts, scales = slice(0, width), slice(width, -1)
    normal = np.empty((len(free), 2 * width + 1, 2 * width + 1))
    for rows, columns, weights in (
        (shifts, shifts, by_shift * by_shift),
        (shifts, scales, by_shift * by_scale),
        (scales, scales, by_scale * by_scale),
    ):
        normal[:, rows, columns] = normal[:, columns, rows] = (weights.T @ pairs).reshape(-1, width, width)

    def against(values: Floats) -> Floats:
        parts = (by_shift * values).T @ features, (by_scale * values).T @ features
        return np.column_stack([*parts, (by_skew * values).sum(0)])

    normal[:, -1] = normal[:, :, -1] = against(by_skew)
    movable = np.column_stack([free, free, free[:, 0]])
    normal *= movable[:, :, None] & movable[:, None, :]
    # A prior pulls towards no warp, as strongly as the residual is noisy.
    prior = np.ones(2 * width + 1) * K["prior"]
    prior[[0, width]] = prior[1:width:2] = 0
    noise = np.minimum(np.mean(residual**2, 0), 2.0)[:, None] * prior
    current = np.column_stack([warp.shift.T, warp.log_scale.T, warp.skew])
    diagonal = np.arange(2 * width + 1)
    normal[:, diagonal, diagonal] = normal[:, diagonal, diagonal] * (1 + 1e-4) + noise + 1e-9
    target = -(against(residual) + noise * current) * movable
    return np.linalg.solve(normal, target[:, :, None])[:, :, 0].T
