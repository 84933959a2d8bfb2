"""Fitting a warp: how the coordinates shift and scale with the hubs, and their skew.

As for the Gaussian, the aim is that each whitened position equals the gradient of the potential there.
"""

from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np

from stanbounce.compiled import Floats, Integers
from stanbounce.dynamics.warp import RADIUS, Unwarped, Warp, features_of
from stanbounce.dynamics.whitening import Whitening
from stanbounce.warmup.gaussian import Cloud, add_directions, fit_gaussian, search_width
from stanbounce.warmup.hubs import Layout, standardised

MAX_SKEW = 0.8
MAX_ITERATIONS = 8
MEAN_LOG_NORMAL = -0.635  # The mean of log|z| for a standard normal z.
DAMPING = 1e-3
PRIOR = 30.0  # The precision of a prior that pulls skew and curvature towards none.
OPTIMISM = 3.0  # The misfit on new points exceeds the fitted one by this, times coefficients over points.


def fit_warped(
    cloud: Cloud, linear: Whitening, layout: Layout, start: Whitening | None = None
) -> tuple[Whitening, float]:
    """A warped whitening that builds on a linear fit to the same points, and its misfit on new ones.

    Warping before the stretch lets correlated coordinates scale together. But in the neck of a funnel the
    stretch would then leak wide coordinates into narrow ones, so there the warp comes last. Such a
    fit can go on from `start`, whose layout must be the beginning of this one.
    """
    hubs = np.array(layout.hubs, np.int64)
    if layout.funnel:
        scale = linear.scale.copy()
        scale[hubs] = cloud.points[:, hubs].std(0)
        outer = Whitening.diagonal(cloud.points.mean(0), scale)
        if start:
            outer = Whitening.diagonal(start.centre, start.scale)
    else:
        outer = _linear_given_hubs(cloud, linear, hubs) if len(hubs) else linear
    warped, gradients, _ = outer.whiten(*cloud)
    warp, found, loss = _fit_warp(warped, gradients, layout, start.warp if start else None)
    whitening = replace(outer, warp=warp)
    if layout.funnel and np.isfinite(loss):
        unwarped = Cloud(found.positions, -found.gradients)
        inner, loss = add_directions(unwarped, Whitening.unit(len(outer.scale)), search_width(linear))
        whitening = replace(whitening, directions=inner.directions, stretch=inner.stretch, warps_last=True)
    coefficients = 3 + 4 * len(hubs) + min(outer.rank, len(outer.scale) / 2)
    return whitening, loss * (1 + OPTIMISM * coefficients / len(warped))


def _linear_given_hubs(cloud: Cloud, linear: Whitening, hubs: Integers) -> Whitening:
    """Standardises each hub by itself, and whitens what the hubs do not explain of the other coordinates."""
    rest = np.delete(np.arange(len(linear.scale)), hubs)
    if not len(rest):
        return Whitening.diagonal(cloud.points.mean(0), cloud.points.std(0))
    basis = np.linalg.qr(features_of(standardised(cloud.points[:, hubs])))[0]
    unexplained = Cloud(*(values[:, rest] - basis @ (basis.T @ values[:, rest]) for values in cloud))
    earlier = Whitening(linear.centre[rest], linear.scale[rest], linear.directions[:, rest], linear.stretch)
    inner, _ = fit_gaussian(unexplained, earlier)
    scale, directions = cloud.points.std(0), np.zeros((inner.rank, len(linear.scale)))
    scale[rest], directions[:, rest] = inner.scale, inner.directions
    return Whitening(cloud.points.mean(0), scale, directions, inner.stretch)


def _fit_warp(
    warped: Floats, gradients: Floats, layout: Layout, start: Warp | None
) -> tuple[Warp, Unwarped, float]:
    """Damped Gauss-Newton steps, for all coordinates at once but each on its own residual."""
    problem = _Problem(warped, layout)
    if start:
        coefficients = problem.coefficients_of(start)
    else:
        coefficients = problem.funnel_guess(warped, gradients) if layout.funnel else problem.first_guess(warped)
    fits: list[tuple[Warp, Unwarped, float]] = []
    while True:
        warp = problem.warp(coefficients)
        found = warp.undo(warped, gradients)
        loss = np.mean((found.gradients - found.positions) ** 2, 0).sum()
        stalled = len(fits) > 1 + (loss > 1) and not loss < 0.9 * min(fit[2] for fit in fits)
        fits.append((warp, found, float(loss) if np.isfinite(loss) else np.inf))
        if stalled or len(fits) > MAX_ITERATIONS or not 1e-6 < loss < np.inf:
            return min(fits, key=lambda fit: fit[2])
        coefficients = problem.improved(coefficients, found)


class _Problem:
    """The coefficients of a warp as one array (coordinate, coefficient): shift, log scale, offset and skew.

    Hubs move the others through their offsets, where an error shrinks with the scale. An error in a shift
    would be enormous in the neck of a funnel, so only pivots act there.
    """

    def __init__(self, warped: Floats, layout: Layout) -> None:
        hubs = np.array(layout.hubs, np.int64)
        pivots = [1 + 2 * layout.hubs.index(pivot) for pivot in layout.pivots]
        self.hubs, self.features = hubs, features_of(warped[:, hubs])
        every = np.arange(self.features.shape[1])
        # The features that each kind of coefficient multiplies.
        self.rows = [every[[0, *pivots]], every, every if len(hubs) else every[:0], every[:1]]
        ends = np.cumsum([len(rows) for rows in self.rows])
        self.places = [slice(end - len(rows), end) for end, rows in zip(ends, self.rows, strict=True)]
        feature = np.concatenate(self.rows)
        self.free = np.ones((warped.shape[1], len(feature)), bool)
        for k, hub in enumerate(hubs):
            self.free[hub] = feature <= 2 * k
        # A prior pulls curvature and skew towards none, as strongly as the residual is noisy.
        self.prior = PRIOR * (feature % 2 == 0)
        self.prior[[self.places[0].start, self.places[1].start]] = 0
        if len(hubs):
            self.prior[self.places[2].start] = 1.0  # Until scales vary, it is the same thing as the shift.

    def first_guess(self, warped: Floats) -> Floats:
        fitted = np.linalg.lstsq(self.features, warped)[0].T
        fitted[self.hubs] = 0
        coefficients = np.zeros(self.free.shape)
        coefficients[:, self.places[2]] = fitted[:, self.rows[2]] * ~np.isin(self.rows[2], self.rows[0])
        coefficients[:, self.places[0]] = fitted[:, self.rows[0]]
        return coefficients

    def funnel_guess(self, warped: Floats, gradients: Floats) -> Floats:
        """Scales from the sizes of the gradients, and locations from the points where the scale is small."""
        projection, outside = np.linalg.pinv(self.features), self.features[:, self.rows[0]]
        log_scale = projection @ (MEAN_LOG_NORMAL - np.log(np.abs(gradients) + 1e-300))
        scale = np.exp(self.features @ log_scale)
        means, weights = warped - scale**2 * gradients, scale**-2
        normal = np.einsum("ni,nj,nc->cij", outside, outside, weights)
        shift = np.linalg.solve(normal, ((means * weights).T @ outside)[:, :, None])[:, :, 0]
        offset = projection @ ((means - outside @ shift.T) / scale)
        coefficients = np.hstack([shift, log_scale.T, offset.T, np.zeros((len(shift), 1))])
        coefficients[self.hubs] = 0  # A hub's gradient is mostly the pull of the others.
        return coefficients

    def coefficients_of(self, warp: Warp) -> Floats:
        """Those of a warp that has the first few of these hubs."""
        tables = np.zeros((3, self.features.shape[1], len(warp.skew)))
        tables[:, : len(warp.shift)] = warp.shift, warp.log_scale, warp.offset
        parts = [table[rows] for table, rows in zip(tables, self.rows, strict=False)]
        return np.vstack([*parts, warp.skew]).T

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
