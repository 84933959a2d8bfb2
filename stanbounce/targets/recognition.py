"""Telling, from its values and gradients alone, whether a Stan program is a truncated Gaussian.

Almost every program is not, so the tests run from the cheapest up. None of them is a proof: the sampler goes
on checking the result against the model's own density.
"""

from typing import Any

import numpy as np

from stanbounce.compilation.decorators import Floats
from stanbounce.stan.backends.bridgestan import Instance, StanError
from stanbounce.targets.base import Walls
from stanbounce.targets.gaussian import Quadratic
from stanbounce.targets.walls import to_walled

RELATIVE_ERROR = 1e-9
ABSOLUTE_ERROR = 1e-7  # Of the log density near the mode.
NOISE = 1e-12  # A smaller partial correlation is rounding.
DISTANCES = (1e-3, 1.0, 30.0, 1e3)  # From the walls or the origin, in the program's units.
SPREADS = (1.0, 1.0, 3.0, 3.0, 10.0, 100.0)  # From the mode, in conditional standard deviations.
SMALLEST_SPARSE = 32
LEAST_EIGENVALUE = 1e-6  # Under a diagonal metric, worse conditioning costs more than closed forms save.


class NotQuadraticError(Exception):
    pass


class Prober:
    """A model's potential between walls. It is called from Python, so that nothing has to be compiled."""

    def __init__(self, instance: Instance, walls: Walls) -> None:
        self.instance, self.walls, self.evaluations = instance, walls, 0
        self._rng = np.random.default_rng(0)

    def potential(self, point: Floats) -> tuple[float, Floats]:
        """Up to a constant, with its gradient."""
        lower, upper = self.walls
        has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)
        below, above = np.where(has_lower, point - lower, 1.0), np.where(has_upper, upper - point, 1.0)
        from_lower, from_upper, sign = has_lower / below, has_upper / above, np.where(has_lower, -1.0, 1.0)
        log_below, log_above, walled = np.log(below), np.log(above), has_lower | has_upper
        self.evaluations += 1
        try:
            value, gradient = self.instance.density(np.where(walled, log_below + sign * log_above, point))
        except StanError:
            raise NotQuadraticError from None
        stretch = np.where(walled, from_lower - sign * from_upper, 1.0)
        value, gradient = (log_below + log_above).sum() - value, from_lower - from_upper - gradient * stretch
        if not np.isfinite(value + gradient.sum()):
            raise NotQuadraticError
        return value, gradient

    def check_chord(self, distance: float, moving: Any = True) -> None:
        """The trapezoid rule on the gradient is exact for a quadratic."""
        free = self._rng.uniform(-1, 1, (2, len(self.walls.lower)))
        free[1] = np.where(moving, free[1], free[0])
        sides = np.isfinite(self.walls).sum(0)
        spread = np.where(sides == 0, distance, 1 + (sides == 2) * abs(np.log(distance)))
        a, b = to_walled(self.walls, spread * free + (sides == 1) * np.log(distance))
        (start, first), (end, last) = self.potential(a), self.potential(b)
        terms = 0.5 * (first + last) * (b - a)
        size = len(terms) + abs(start) + abs(end) + np.abs(terms).sum()
        if not abs(end - start - terms.sum()) <= RELATIVE_ERROR * size:
            raise NotQuadraticError

    def quadratic(self) -> Quadratic:
        for distance in DISTANCES:
            self.check_chord(distance)
        size = len(self.walls.lower)
        found = self._fit(to_walled(self.walls, np.zeros(size)), np.ones(size))
        if self._mismatch(found) > 1:
            # The bulk may be so far off, or on such another scale, that rounding spoiled the first fit.
            found = self._fit(self._near_mode(found, 1.0), found.conditional_scale)
            if self._mismatch(found) > 1:
                raise NotQuadraticError
        return found

    def _fit(self, centre: Floats, scale: Floats) -> Quadratic:
        """One evaluation for each row of the precision. Only its nonzero entries are ever held."""
        below, above = centre - self.walls.lower, self.walls.upper - centre
        steps = np.where(above >= below, np.minimum(scale, above / 2), -np.minimum(scale, below / 2))
        pull, rows = self.potential(centre)[1], []
        for i, step in enumerate(steps):
            point = centre.copy()
            point[i] += step
            row = (self.potential(point)[1] - pull) / (point[i] - centre[i])
            if not row[i] > 0:
                raise NotQuadraticError
            kept = np.flatnonzero(row).astype(np.int32)
            rows.append((kept, row[kept]))
        found = Quadratic(_assemble(rows), centre, pull, self.walls)
        if found.least_eigenvalue < LEAST_EIGENVALUE:
            raise NotQuadraticError
        return found

    def _near_mode(self, found: Quadratic, spread: float) -> Floats:
        """A point that keeps clear of the walls, where gradients are poor."""
        (lower, upper), mode, size = self.walls, found.mode, len(found.mode)
        reach = spread * found.conditional_scale
        low, high = np.maximum(lower, mode - 2 * reach), np.minimum(upper, mode + 2 * reach)
        return low + (high - low) * self._rng.uniform(0.01, 0.99, size)

    def _mismatch(self, found: Quadratic) -> float:
        """The largest error of the fit around its mode, as a multiple of what is allowed."""
        worst, offset = 0.0, None
        for spread in SPREADS:
            point = self._near_mode(found, spread)
            (value, gradient), (fitted, fitted_gradient) = self.potential(point), found.potential(point)
            offset = value - fitted if offset is None else offset
            slope_error = np.abs((gradient - fitted_gradient) * found.conditional_scale).max() / spread
            error = max(abs(value - fitted - offset) / spread**2, slope_error)
            worst = max(worst, error / (ABSOLUTE_ERROR + 1e-13 * abs(value)))
        return worst


def _assemble(rows: list[tuple[Any, Floats]]) -> Any:
    """The symmetric matrix, stored in whichever way makes a zigzag event cheaper."""
    size = len(rows)
    scale = np.array([values[np.searchsorted(kept, i)] for i, (kept, values) in enumerate(rows)]) ** -0.5
    for i, (kept, values) in enumerate(rows):
        real = np.abs(values) * scale[kept] > NOISE / scale[i]
        rows[i] = kept[real], values[real]
    starts = np.cumsum([0, *(len(kept) for kept, _ in rows)])
    # In cycles: rescheduling a row's entries, against sweeping them all.
    if size < SMALLEST_SPARSE or 80 * starts[-1] / size > 200 + size:
        dense = np.zeros((size, size))
        for row, (kept, values) in zip(dense, rows, strict=True):
            row[kept] = 0.5 * values
        return dense + dense.T
    from scipy.sparse import csr_array

    indices, values = (np.concatenate(part) for part in zip(*rows, strict=True))
    half = csr_array((0.5 * values, indices, starts), shape=(size, size))
    return csr_array(half + half.T)
