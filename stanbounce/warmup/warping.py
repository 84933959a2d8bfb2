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
LEAST_TAIL, MAX_TAIL = 0.1, 2.0  # A lighter tail is not worth its time.
MAX_ITERATIONS = 10
MEAN_LOG_NORMAL = -0.635  # The mean of log|z| for a standard normal z.
MARGIN, LEAST_REACH = 0.5, 3.5  # In standard deviations of a hub.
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
        outer = (
            Whitening.diagonal(start.centre, start.scale) if start else _standardising(cloud, linear, hubs)
        )
    else:
        outer = _linear_given_hubs(cloud, linear, hubs) if len(hubs) else linear
    warped, gradients, _ = outer.whiten(*cloud)
    warp, found, loss = _fit_warp(warped, gradients, layout, start.warp if start else None)
    whitening = replace(outer, warp=_limit_growth(warp, warped[:, hubs], layout, loss))
    if layout.funnel and np.isfinite(loss):
        unwarped = Cloud(found.positions, -found.gradients)
        inner, loss = add_directions(unwarped, Whitening.unit(len(outer.scale)), search_width(linear))
        whitening = replace(whitening, directions=inner.directions, stretch=inner.stretch, warps_last=True)
    coefficients = 3 + 4 * len(hubs) + min(outer.rank, len(outer.scale) / 2)
    return whitening, loss * (1 + OPTIMISM * coefficients / len(warped))


def with_true_pivots(cloud: Cloud, linear: Whitening, layout: Layout, trusted: tuple[int, ...]) -> Layout:
    """Keep a new pivot only if it moves some coordinates by much more than their width in the neck."""
    if set(layout.pivots) <= set(trusted):
        return layout
    warped, gradients, _ = _standardising(cloud, linear, np.array(layout.hubs)).whiten(*cloud)
    problem = _Problem(warped, layout)
    guess = problem.warp(problem.funnel_guess(warped, gradients))
    narrowest = np.exp((problem.features @ guess.log_scale).min(0))

    def matters(pivot: int) -> bool:
        moves = np.abs(guess.shift[1 + 2 * layout.hubs.index(pivot)]) / narrowest
        return bool(np.sort(moves)[-3:].mean() > 3)

    pivots = tuple(pivot for pivot in layout.pivots if pivot in trusted or matters(pivot))
    return layout._replace(pivots=pivots)


def _standardising(cloud: Cloud, linear: Whitening, hubs: Integers) -> Whitening:
    scale = linear.scale.copy()
    scale[hubs] = cloud.points[:, hubs].std(0)
    return Whitening.diagonal(cloud.points.mean(0), scale)


def _limit_growth(warp: Warp, hub_values: Floats, layout: Layout, loss: float) -> Warp:
    """Stop extrapolating a little beyond what was seen, on a side where a hub makes the scales grow.

    A prior or the data cap most scales, and one that is too large needs tiny steps. One that is too small is
    merely slow. A fit that explains nearly all of the hub's effect is trusted further.
    """
    reach, seen = warp.reach.copy(), np.array([hub_values.min(0), hub_values.max(0)])
    for k, hub in enumerate(layout.hubs):
        for side, sign in enumerate((-1, 1)):
            growth = (sign * warp.log_scale[1 + 2 * k] + warp.log_scale[2 + 2 * k]).mean()
            strength = (warp.log_scale[1 + 2 * k] ** 2).sum()
            if growth > 0 and 0.1 < strength < 1000 * loss and hub not in layout.pivots:
                reach[side, k] = sign * max(sign * seen[side, k] + MARGIN, LEAST_REACH)
    return replace(warp, reach=reach)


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
        coefficients = (
            problem.funnel_guess(warped, gradients) if layout.funnel else problem.first_guess(warped)
        )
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
    """The coefficients of a warp as one array (coordinate, coefficient).

    They are, in order, those of the shift, the log scale and the offset, the skew, and the tail squared.
    Hubs move the others through their offsets, where an error shrinks with the scale. An error in a shift
    would be enormous in the neck of a funnel, so only pivots act there.
    """

    def __init__(self, warped: Floats, layout: Layout) -> None:
        hubs = np.array(layout.hubs, np.int64)
        pivots = [1 + 2 * layout.hubs.index(pivot) for pivot in layout.pivots]
        self.hubs, self.features = hubs, features_of(warped[:, hubs])
        every = np.arange(self.features.shape[1])
        # The features that each kind of coefficient multiplies.
        self.rows = [every[[0, *pivots]], every, every if len(hubs) else every[:0], every[:1], every[:1]]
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
        coefficients = np.hstack([shift, log_scale.T, offset.T, np.zeros((len(shift), 2))])
        coefficients[self.hubs] = 0  # A hub's gradient is mostly the pull of the others.
        return coefficients

    def coefficients_of(self, warp: Warp) -> Floats:
        """Those of a warp that has the first few of these hubs."""
        tables = np.zeros((3, self.features.shape[1], len(warp.skew)))
        tables[:, : len(warp.shift)] = warp.shift, warp.log_scale, warp.offset
        parts = [table[rows] for table, rows in zip(tables, self.rows, strict=False)]
        return np.vstack([*parts, warp.skew, warp.tail**2]).T

    def warp(self, coefficients: Floats) -> Warp:
        shift, log_scale, offset = tables = np.zeros((3, self.features.shape[1], len(coefficients)))
        for table, rows, place in zip(tables, self.rows, self.places, strict=False):
            table[rows] = coefficients[:, place].T
        skew, tail = coefficients[:, -2].copy(), np.sqrt(coefficients[:, -1])
        tail, reach = (
            np.where(tail > LEAST_TAIL, tail, 0.0),
            np.outer([-np.inf, np.inf], np.ones(len(self.hubs))),
        )
        return Warp(self.hubs, shift, log_scale, offset, skew, tail, reach)

    def improved(self, coefficients: Floats, found: Unwarped) -> Floats:
        residual, weights = found.gradients - found.positions, _sensitivities(self.warp(coefficients), found)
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
        ridge = np.minimum(np.mean(residual**2, 0), 2.0)[:, None] * self.prior
        slope = np.hstack([(weight * residual).T @ features for _, features, weight in kinds])
        slope += ridge * coefficients
        free = self.free.copy()  # Without those that press against a bound.
        free[:, -2] = (np.abs(coefficients[:, -2]) < MAX_SKEW) | (slope[:, -2] * coefficients[:, -2] > 0)
        free[:, -1] = (coefficients[:, -1] > 0) | (slope[:, -1] < 0)
        normal *= free[:, :, None] & free[:, None, :]
        diagonal = np.einsum("cii->ci", normal)
        diagonal += DAMPING * diagonal + ridge + 1e-9
        change = -np.linalg.solve(normal, (slope * free)[:, :, None])[:, :, 0]
        # No step may change a scale by more than a factor of e at any point, nor a shape by much.
        excess = np.abs(change[:, self.places[1]] @ self.features.T).max(1)
        change /= np.max([excess, *(2.5 * np.abs(change[:, -2:].T))], axis=0, initial=1.0)[:, None]
        coefficients = coefficients + change
        coefficients[:, -2:] = coefficients[:, -2:].clip([-MAX_SKEW, 0], [MAX_SKEW, MAX_TAIL**2])
        return coefficients


def _sensitivities(warp: Warp, found: Unwarped) -> tuple[Floats, ...]:
    """How `gradient - position` changes with each kind of coefficient, apart from its feature.

    The gradient is `pull * shape' - shape'' / shape'`. The third derivative of `bend` is left out.
    """
    pull, skewed, slope, cosh = found.unscaled_gradients, found.skewed, found.skewed_slope, found.cosh
    bent, bend_slope = found.root - RADIUS, found.positions / found.root
    bend_curve = RADIUS**2 / (found.root * found.root * found.root * slope)
    tanh, sech_squared = found.sinh / cosh, 1 / (cosh * cosh)
    tail, lever = warp.tail, pull * cosh
    by_position = 1 - lever * slope * (warp.skew * bend_curve + tail * slope * tanh)
    by_skewed = by_position / slope + tail**2 * slope * sech_squared
    by_offset = by_skewed / cosh
    by_log_scale = by_offset * found.unscaled + lever * slope
    by_skew = (
        bent * (by_skewed + tail * slope * (lever * tanh - tail * sech_squared))
        + bend_slope * (lever - tail * tanh)
        - bend_curve / slope
    )
    # tanh(tail * skewed) / tail, and what it lacks of `skewed`, with their limits where there is no tail.
    some, divisor = tail > 0, np.maximum(tail, LEAST_TAIL)
    flattened = np.where(some, tanh / divisor, skewed)
    lack = np.where(some, (skewed - flattened) / divisor**2, skewed * skewed * skewed / 3)
    by_tail = 0.5 * (by_skewed * lack + slope * (flattened * (lever * skewed - 1) - skewed * sech_squared))
    return by_offset / found.scale, by_log_scale, by_offset, by_skew, by_tail
