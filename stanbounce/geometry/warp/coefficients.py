"""The coefficients of a warp, by least squares.

As for the Gaussian, the aim is that each whitened position equals the gradient of the potential there.
"""

import math
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from numpy.typing import NDArray

from stanbounce.compilation.decorators import Floats, as_floats, compiled, compiled_entry
from stanbounce.compilation.vectors import copy
from stanbounce.geometry.warp.hubs import Layout
from stanbounce.geometry.warp.transform import (
    PULL,
    RADIUS,
    SCALE,
    SPREAD,
    NativeWarp,
    Warp,
    features_of,
    unwarp,
    warp_gradient,
    warp_position,
)

MAX_SKEW = 0.8
LEAST_TAIL, MAX_TAIL = 0.1, 2.0  # A lighter tail is not worth its time.
MAX_ITERATIONS = 10
LEAST_PROGRESS, EXACT = 0.9, 1e-6  # They end at a step that leaves this share of the loss, or at this loss.
SHAPE_STEP = 0.4  # The most that one step may change a skew or a squared tail, beyond which it is not linear.
NOISIEST = 2.0  # The loss of a coordinate whose gradient says nothing of its position.
MEAN_LOG_NORMAL = -0.635  # The mean of log|z| for a standard normal z.
BATCH = 128
DAMPING = 1e-3
PRIOR = 30.0  # The precision of a prior that pulls skew and curvature towards none.


def fit_coefficients(
    warped: Floats,
    gradients: Floats,
    layout: Layout,
    start: Warp | None,
    held: NDArray[np.bool_] | None = None,
) -> tuple[Warp, float]:
    """Damped Gauss-Newton steps, for all coordinates at once but each on its own residual.

    The coordinates marked in `held` keep the shift that they have in `start`.
    """
    problem, warped, gradients = Problem(warped, layout), as_floats(warped), as_floats(gradients)
    if held is not None:
        problem.free[held, problem.places[0]] = False
    if start:
        coefficients = problem.coefficients_of(start)
    elif layout.funnel:
        coefficients = problem.funnel_guess(warped, gradients)
    else:
        coefficients = problem.first_guess(warped)
    terms = np.empty((len(warped), 6, warped.shape[1]))
    residual = terms[:, 0]
    fits: list[tuple[Warp, float]] = []
    while True:
        warp = problem.warp(coefficients)
        _linearise(warp.arrays(), warped, gradients, terms)
        losses = np.einsum("nc,nc->c", residual, residual) / len(warped)
        loss = float(losses.sum())
        stalled = len(fits) > 1 + (loss > 1) and not loss < LEAST_PROGRESS * min(fit[1] for fit in fits)
        fits.append((warp, loss if math.isfinite(loss) else math.inf))
        if stalled or len(fits) > MAX_ITERATIONS or not EXACT < loss < math.inf:
            return min(fits, key=lambda fit: fit[1])
        coefficients = problem.improved(coefficients, terms, losses)


class Problem:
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

    def improved(self, coefficients: Floats, terms: Floats, losses: Floats) -> Floats:
        """One step from `_linearise`'s terms, a few coordinates at a time so that the work stays in cache."""
        parts = [slice(first, first + BATCH) for first in range(0, len(losses), BATCH)]
        return np.vstack([self._step(coefficients[p], terms[..., p], losses[p], self.free[p]) for p in parts])

    def _step(self, coefficients: Floats, terms: Floats, losses: Floats, free: NDArray[np.bool_]) -> Floats:
        normal, slope = self._normal_equations(terms)
        ridge = np.minimum(losses, NOISIEST)[:, None] * self.prior
        slope += ridge * coefficients
        free = free.copy()  # Without those that press against a bound.
        free[:, -2] = (np.abs(coefficients[:, -2]) < MAX_SKEW) | (slope[:, -2] * coefficients[:, -2] > 0)
        free[:, -1] = (coefficients[:, -1] > 0) | (slope[:, -1] < 0)
        normal *= free[:, :, None] & free[:, None, :]
        diagonal = np.einsum("cii->ci", normal)
        diagonal += DAMPING * diagonal + ridge + 1e-9
        change = -np.linalg.solve(normal, (slope * free)[:, :, None])[:, :, 0]
        # No step may change a scale by more than a factor of e at any point, nor a shape by much.
        excess = np.abs(change[:, self.places[1]] @ self.features.T).max(1)
        change /= np.max([excess, *(np.abs(change[:, -2:].T) / SHAPE_STEP)], axis=0, initial=1.0)[:, None]
        coefficients = coefficients + change
        coefficients[:, -2:] = coefficients[:, -2:].clip([-MAX_SKEW, 0], [MAX_SKEW, MAX_TAIL**2])
        return coefficients

    def _normal_equations(self, terms: Floats) -> tuple[Floats, Floats]:
        """`J'J` and `J' residual` for each coordinate. A column of `J` is a sensitivity times a feature."""
        residual, *sensitivities = np.ascontiguousarray(terms.transpose(1, 0, 2))
        shape = residual.shape[1], self.free.shape[1]
        normal, slope = np.empty((*shape, shape[1])), np.empty(shape)
        product = np.empty(residual.shape)
        for (a, b), pairs in self.pairs.items():
            rows, columns = self.places[a], self.places[b]
            block = np.multiply(sensitivities[a], sensitivities[b], out=product).T @ pairs
            normal[:, rows, columns] = block = block.reshape(-1, len(self.rows[a]), len(self.rows[b]))
            normal[:, columns, rows] = block.transpose(0, 2, 1)
        for place, rows_of_kind, sensitivity in zip(self.places, self.rows, sensitivities, strict=True):
            slope[:, place] = (
                np.multiply(sensitivity, residual, out=product).T @ self.features[:, rows_of_kind]
            )
        return normal, slope

    @cached_property
    def pairs(self) -> dict[tuple[int, int], Floats]:
        """The products of the features of each two kinds of coefficient."""
        kinds = {kind: self.features[:, rows] for kind, rows in enumerate(self.rows) if len(rows)}
        return {
            (a, b): (kinds[a][:, :, None] * kinds[b][:, None, :]).reshape(len(self.features), -1)
            for a, b in combinations_with_replacement(kinds, 2)
        }


@compiled_entry
def _linearise(warp: NativeWarp, warped: Floats, gradients: Floats, terms: Floats) -> None:
    """Fill each row of `terms` with `gradient - position`, and its sensitivity to each coefficient."""
    for row in range(len(warped)):
        _linearise_row(warp, warped[row], gradients[row], terms[row])


@compiled
def _linearise_row(warp: NativeWarp, warped: Floats, gradient: Floats, terms: Floats) -> None:
    """The gradient is `pull * shape' - shape'' / shape'`. The third derivative of `bend` is left out."""
    residual, position = terms[0], terms[1]
    copy(residual, gradient)
    unwarp(warp, warped, position)
    warp_position(warp, position, terms[2])
    warp_gradient(warp, residual)
    for i in range(len(warped)):
        z, skew, tail, scale = position[i], warp.skew[i], warp.tail[i], warp.work[SCALE, i]
        root = math.sqrt(z * z + RADIUS * RADIUS)
        skewed, slope = z + skew * (root - RADIUS), 1.0 + skew * z / root
        bend_curve = (RADIUS * RADIUS) / (root * root * root * slope)
        # `flattened` is tanh(tail * skewed) / tail, and `lack` is what that lacks of `skewed`, over tail^2.
        cosh, flattened, lack = 1.0, skewed, skewed * skewed * skewed / 3.0
        if tail > 0.0:
            cosh, flattened = math.cosh(tail * skewed), math.tanh(tail * skewed) / tail
            lack = (skewed - flattened) / (tail * tail)
        lever, steepening, flat = warp.work[PULL, i] * cosh, tail * tail * flattened, 1.0 / (cosh * cosh)
        by_skewed = (
            1.0 / slope - lever * (skew * bend_curve + slope * steepening) + tail * tail * slope * flat
        )
        by_offset = by_skewed / cosh
        residual[i] -= z
        terms[1, i] = by_offset / scale
        terms[2, i] = by_offset * warp.work[SPREAD, i] / scale + lever * slope
        terms[3, i] = by_offset
        terms[4, i] = (
            (root - RADIUS) * (by_skewed + slope * (lever * steepening - tail * tail * flat))
            + z / root * (lever - steepening)
            - bend_curve / slope
        )
        terms[5, i] = 0.5 * (by_skewed * lack + slope * (flattened * (lever * skewed - 1.0) - skewed * flat))
