"""The coefficients of a warp, by least squares.

As for the Gaussian, the aim is that each whitened position equals the gradient of the potential there.
"""

import math
from itertools import accumulate

import numpy as np
from numpy.typing import NDArray

from stanbounce.compilation.decorators import Floats, aligned_zeros, as_floats, private_zeros
from stanbounce.compilation.lanes import padded
from stanbounce.compilation.per_thread import once_per_thread
from stanbounce.geometry.map import Whitened
from stanbounce.geometry.moments import row_mean
from stanbounce.geometry.warp.gauss_newton import LEAST_TAIL, Design, improve
from stanbounce.geometry.warp.parents import Layout
from stanbounce.geometry.warp.sensitivities import KINDS, KNOWN
from stanbounce.geometry.warp.transform import Warp, features_of
from stanbounce.threads.pool import in_parts

MAX_ITERATIONS = 10
LEAST_PROGRESS, EXACT = 0.9, 1e-6  # They end at a step that leaves this share of the loss, or at this loss.
MEAN_LOG_NORMAL = -0.635  # The mean of log|z| for a standard normal z.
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
    warped, gradients = as_floats(warped), as_floats(gradients)
    problem = Problem(warped, layout)
    if held is not None:
        problem.free[held, problem.places[0]] = False
    if start:
        coefficients = problem.coefficients_of(start)
    elif layout.funnel:
        coefficients = problem.funnel_guess(warped, gradients)
    else:
        coefficients = problem.first_guess(warped)
    coefficients = as_floats(coefficients)
    best, least = problem.warp(coefficients), math.inf
    for steps in range(MAX_ITERATIONS + 1):
        warp = problem.warp(coefficients)
        found = warp.undo(warped, gradients)
        residual = found.gradients - found.positions
        losses = row_mean(residual * residual)
        loss = float(losses.sum())
        stalled = steps > 1 + (loss > 1) and not loss < LEAST_PROGRESS * least
        if loss < least:
            best, least = warp, loss
        if stalled or steps == MAX_ITERATIONS or not EXACT < loss < math.inf:
            break
        problem.step(found, losses, coefficients)
    return best, least


class Problem:
    """The coefficients of a warp as one array (coordinate, coefficient).

    They are, in order, those of the shift, the log scale and the offset, the skew, and the tail squared.
    Parents move the others through their offsets, where an error shrinks with the scale. An error in a shift
    would be enormous in the neck of a funnel, so only pivots act there.
    """

    def __init__(self, warped: Floats, layout: Layout) -> None:
        parents = np.array(layout.parents, np.int64)
        pivots = [1 + 2 * layout.parents.index(pivot) for pivot in layout.pivots]
        self.warped, self.parents, self.features = warped, parents, features_of(warped[:, parents])
        every = list(range(self.features.shape[1]))
        # The features that each kind of coefficient multiplies.
        self.rows = [[0, *pivots], every, every if len(parents) else [], [0], [0]]
        ends = accumulate(len(rows) for rows in self.rows)
        self.places = [slice(end - len(rows), end) for end, rows in zip(ends, self.rows, strict=True)]
        # Of each coefficient, and then of the residual.
        self._kinds, self._multiplied = np.array(
            [(kind, row) for kind, rows in enumerate([*self.rows, [0]]) for row in rows], np.int64
        ).T.copy()
        feature = self._multiplied[:-1]
        self._in_tables = self._kinds[:-3], feature[:-2]
        self._reach = np.array([[-np.inf] * len(parents), [np.inf] * len(parents)])
        self.free = np.ones((warped.shape[1], len(feature)), bool)
        for k, parent in enumerate(parents):
            self.free[parent] = feature <= 2 * k
        # A prior pulls curvature and skew towards none, as strongly as the residual is noisy.
        self.prior = PRIOR * (feature % 2 == 0)
        self.prior[[self.places[0].start, self.places[1].start]] = 0
        if len(parents):
            self.prior[self.places[2].start] = 1.0  # Until scales vary, it is the same thing as the shift.

    def first_guess(self, warped: Floats) -> Floats:
        fitted = np.linalg.lstsq(self.features, warped)[0].T
        fitted[self.parents] = 0
        coefficients = np.zeros(self.free.shape)
        coefficients[:, self.places[0]] = fitted[:, self.rows[0]]
        fitted[:, self.rows[0]] = 0
        coefficients[:, self.places[2]] = fitted[:, self.rows[2]]
        return coefficients

    def funnel_guess(self, warped: Floats, gradients: Floats) -> Floats:
        """Scales from the sizes of the gradients, and locations from the points where the scale is small."""
        projection, outside = np.linalg.pinv(self.features), self.features[:, self.rows[0]]
        log_scale = projection @ (MEAN_LOG_NORMAL - np.log(np.abs(gradients) + 1e-300))
        per_scale = np.exp(self.features @ -log_scale)
        weights, pairs = per_scale * per_scale, outside[:, :, None] * outside[:, None]
        means = warped - gradients / weights
        normal = (weights.T @ pairs.reshape(len(pairs), -1)).reshape(-1, *pairs.shape[1:])
        shift = np.linalg.solve(normal, ((means * weights).T @ outside)[:, :, None])[:, :, 0]
        offset = projection @ ((means - outside @ shift.T) * per_scale)
        coefficients = np.hstack([shift, log_scale.T, offset.T, np.zeros((len(shift), 2))])
        coefficients[self.parents] = 0  # A parent's gradient is mostly the pull of the others.
        return coefficients

    def coefficients_of(self, warp: Warp) -> Floats:
        """Those of a warp that has the first few of these parents."""
        tables = np.zeros((3, self.features.shape[1], len(warp.skew)))
        tables[:, : len(warp.shift)] = warp.shift, warp.log_scale, warp.offset
        return np.vstack([tables[self._in_tables], warp.skew, warp.tail**2]).T

    def warp(self, coefficients: Floats) -> Warp:
        shift, log_scale, offset = tables = np.zeros((3, self.features.shape[1], len(coefficients)))
        tables[self._in_tables] = coefficients[:, :-2].T
        skew, tail = coefficients[:, -2].copy(), np.sqrt(coefficients[:, -1])
        return Warp(self.parents, shift, log_scale, offset, skew, tail * (tail > LEAST_TAIL), self._reach)

    def step(self, found: Whitened, losses: Floats, coefficients: Floats) -> None:
        """Improve the coefficients in place. `found` is what their warp makes of the points."""
        design, count = self.design, len(coefficients)
        design()  # Before any coordinate is timed.
        in_parts(lambda part: improve(design(), found, losses, coefficients, part.start, part.stop), count)

    @once_per_thread
    def design(self) -> Design:
        points, columns = len(self.warped), len(self._kinds)
        features, known, work = (aligned_zeros(n, points) for n in (columns, KNOWN, KINDS + padded(columns)))
        features[:, :points] = self.features.T[self._multiplied]
        products = private_zeros(padded(columns), padded(columns))
        return Design(self._kinds, features, self.prior, self.free, self.warped, known, work, products)
