"""The coefficients of a warp, by least squares.

As for the Gaussian, the aim is that each whitened position equals the gradient of the potential there.
"""

import math
from itertools import accumulate

import numpy as np
from numpy.typing import NDArray

from stanbounce.compilation.decorators import Floats, aligned_zeros, as_floats
from stanbounce.compilation.lanes import padded
from stanbounce.geometry.map import Whitened
from stanbounce.geometry.warp import sensitivities
from stanbounce.geometry.warp.hubs import Layout
from stanbounce.geometry.warp.transform import Warp, features_of

MAX_SKEW = 0.8
LEAST_TAIL, MAX_TAIL = 0.1, 2.0  # A lighter tail is not worth its time.
_LEAST_SHAPE, _MOST_SHAPE = np.array([[-MAX_SKEW, 0.0], [MAX_SKEW, MAX_TAIL**2]])
MAX_ITERATIONS = 10
LEAST_PROGRESS, EXACT = 0.9, 1e-6  # They end at a step that leaves this share of the loss, or at this loss.
SHAPE_STEP = 0.4  # The most that one step may change a skew or a squared tail, beyond which it is not linear.
NOISIEST = 2.0  # The loss of a coordinate whose gradient says nothing of its position.
MEAN_LOG_NORMAL = -0.635  # The mean of log|z| for a standard normal z.
BATCH = 2**15  # Of values, at all points of some coordinates, so that the work stays in cache.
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
    fits: list[tuple[Warp, float]] = []
    while True:
        warp = problem.warp(coefficients)
        found = warp.undo(warped, gradients)
        residual = found.gradients - found.positions
        losses = np.einsum("nc,nc->c", residual, residual) / len(warped)
        loss = float(losses.sum())
        stalled = len(fits) > 1 + (loss > 1) and not loss < LEAST_PROGRESS * min(fit[1] for fit in fits)
        fits.append((warp, loss if math.isfinite(loss) else math.inf))
        if stalled or len(fits) > MAX_ITERATIONS or not EXACT < loss < math.inf:
            return min(fits, key=lambda fit: fit[1])
        coefficients = problem.improved(coefficients, warp, found, losses)


class Problem:
    """The coefficients of a warp as one array (coordinate, coefficient).

    They are, in order, those of the shift, the log scale and the offset, the skew, and the tail squared.
    Hubs move the others through their offsets, where an error shrinks with the scale. An error in a shift
    would be enormous in the neck of a funnel, so only pivots act there.
    """

    def __init__(self, warped: Floats, layout: Layout) -> None:
        hubs = np.array(layout.hubs, np.int64)
        pivots = [1 + 2 * layout.hubs.index(pivot) for pivot in layout.pivots]
        self.warped, self.hubs, self.features = warped, hubs, features_of(warped[:, hubs])
        every = list(range(self.features.shape[1]))
        # The features that each kind of coefficient multiplies.
        self.rows = [[0, *pivots], every, every if len(hubs) else [], [0], [0]]
        ends = accumulate(len(rows) for rows in self.rows)
        self.places = [slice(end - len(rows), end) for end, rows in zip(ends, self.rows, strict=True)]
        # Of each coefficient, and then of the residual.
        self._kinds, multiplied = np.array(
            [(kind, row) for kind, rows in enumerate([*self.rows, [0]]) for row in rows], np.int64
        ).T.copy()
        self._multipliers, feature = aligned_zeros(len(multiplied), len(warped)), multiplied[:-1]
        self._multipliers[:, : len(warped)] = self.features.T[multiplied]
        self._work = aligned_zeros(sensitivities.KINDS + padded(len(multiplied)), len(warped))
        self._in_tables = self._kinds[:-3], feature[:-2]
        self._reach = np.array([[-np.inf] * len(hubs), [np.inf] * len(hubs)])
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
        coefficients[:, self.places[0]] = fitted[:, self.rows[0]]
        fitted[:, self.rows[0]] = 0
        coefficients[:, self.places[2]] = fitted[:, self.rows[2]]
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
        return np.vstack([tables[self._in_tables], warp.skew, warp.tail**2]).T

    def warp(self, coefficients: Floats) -> Warp:
        shift, log_scale, offset = tables = np.zeros((3, self.features.shape[1], len(coefficients)))
        tables[self._in_tables] = coefficients[:, :-2].T
        skew, tail = coefficients[:, -2].copy(), np.sqrt(coefficients[:, -1])
        return Warp(self.hubs, shift, log_scale, offset, skew, tail * (tail > LEAST_TAIL), self._reach)

    def improved(self, coefficients: Floats, warp: Warp, found: Whitened, losses: Floats) -> Floats:
        """One step from the `warp` that has these coefficients, and what it `found` of the points."""
        width, better = max(1, BATCH // len(self.warped)), np.empty(coefficients.shape)
        for first in range(0, len(losses), width):
            part = slice(first, first + width)
            products = self.products(warp, found, part)
            better[part] = self._step(coefficients[part], products, losses[part], self.free[part])
        return better

    def products(self, warp: Warp, found: Whitened, part: slice) -> Floats:
        """`J'J` for some coordinates. The columns of `J` are the residual's derivatives, and then itself."""
        tables = np.array([warp.shift[:, part], warp.log_scale[:, part], warp.offset[:, part]])
        count, (columns, length), points = tables.shape[2], self._multipliers.shape, len(self.warped)
        block, shapes = np.empty((5, count, length)), np.array([warp.skew[part], warp.tail[part]])
        block[:, :, points:] = 1.0  # Any values that keep the spare points' sensitivities finite.
        known = block[:, :, :points]
        np.matmul(tables.transpose(0, 2, 1), self.features.T, out=known[:3])
        from_shift, scale = known[sensitivities.FROM_SHIFT], known[sensitivities.SCALE]
        np.subtract(self.warped[:, part].T, from_shift, out=from_shift)
        np.exp(scale, out=scale)
        known[sensitivities.POSITION] = found.positions[:, part].T
        known[sensitivities.GRADIENT] = found.gradients[:, part].T
        products = np.empty((count, padded(columns), padded(columns)))
        sensitivities.fill_products(block, shapes, self._multipliers, self._kinds, self._work, products)
        return products[:, :columns, :columns]

    def _step(
        self, coefficients: Floats, products: Floats, losses: Floats, free: NDArray[np.bool_]
    ) -> Floats:
        ridge = np.minimum(losses, NOISIEST)[:, None] * self.prior
        slope = products[:, -1, :-1] + ridge * coefficients
        free = free.copy()  # Without those that press against a bound.
        free[:, -2] = (np.abs(coefficients[:, -2]) < MAX_SKEW) | (slope[:, -2] * coefficients[:, -2] > 0)
        free[:, -1] = (coefficients[:, -1] > 0) | (slope[:, -1] < 0)
        normal = products[:, :-1, :-1] * (free[:, :, None] & free[:, None, :])
        diagonal = np.einsum("cii->ci", normal)
        diagonal += DAMPING * diagonal + ridge + 1e-9
        change = np.linalg.solve(normal, (slope * free)[:, :, None])[:, :, 0]
        # No step may change a scale by more than a factor of e at any point, nor a shape by much.
        excess = np.abs(change[:, self.places[1]] @ self.features.T).max(1, initial=1.0)
        excess = np.maximum(excess, np.abs(change[:, -2:]).max(1) / SHAPE_STEP)
        coefficients = coefficients - change / excess[:, None]
        coefficients[:, -2:] = np.minimum(np.maximum(coefficients[:, -2:], _LEAST_SHAPE), _MOST_SHAPE)
        return coefficients
