"""A Stan model whose coordinates with constant bounds are on the constrained scale, between walls.

The density is Stan's own, through a change of variables that undoes Stan's. So it is right even if a bound is
not, and the other constraints keep their transforms and Jacobians.
"""

import math
from typing import Any

import numpy as np

from stanbounce.compilation.decorators import Floats, Integers, as_floats, call_c, compiled, compiled_entry
from stanbounce.targets.base import Init, Outputs, Target, Walls
from stanbounce.targets.native import Table, floats_at
from stanbounce.targets.views import HandleView, TargetView

NEAREST = 1e-300  # A point on a wall, or rounded across it, is taken to be this far inside.


def to_walled(walls: Walls, free: Floats) -> Floats:
    """Stan's transform of unconstrained points."""
    has_lower, has_upper = np.isfinite(walls)
    with np.errstate(all="ignore"):
        between = walls.lower + (walls.upper - walls.lower) / (1 + np.exp(-free))
        beside = np.where(has_lower, walls.lower + np.exp(free), walls.upper - np.exp(free))
    return np.where(has_lower & has_upper, between, np.where(has_lower | has_upper, beside, free))


def to_free(walls: Walls, points: Floats) -> tuple[Floats, Floats]:
    """Its inverse at each row, and the log Jacobian of the transform there."""
    points = as_floats(points)
    free, log_jacobians = np.empty_like(points), np.empty(len(points))
    _free_rows(walls, points, free, log_jacobians)
    return free, log_jacobians


@compiled_entry
def _free_rows(walls: Walls, points: Floats, free: Floats, log_jacobians: Floats) -> None:
    for row in range(len(points)):
        log_jacobians[row] = _free(walls, points[row], free[row])


@compiled
def _free(walls: Walls, point: Floats, free: Floats) -> float:
    log_jacobian = 0.0
    for i in range(len(point)):
        below, above = max(point[i] - walls.lower[i], NEAREST), max(walls.upper[i] - point[i], NEAREST)
        if max(below, above) < math.inf:
            below, above = math.log(below), math.log(above)
            free[i] = below - above
            log_jacobian += below + above - math.log(walls.upper[i] - walls.lower[i])
        elif min(below, above) < math.inf:
            free[i] = math.log(min(below, above))
            log_jacobian += free[i]
        else:
            free[i] = point[i]
    return log_jacobian


class WalledTarget(TargetView):
    def __init__(self, free: Target, walls: Walls, quadratic: Any = None) -> None:
        super().__init__(free)
        self.box, self.quadratic = walls, quadratic
        self.walls = walls if np.isfinite(walls).any() else None
        self.hessian_bound = quadratic.multiply if quadratic else None

    def open(self) -> "WalledHandle":
        return WalledHandle(self)


class WalledHandle(HandleView):
    structure_is_inferred = True

    def __init__(self, target: WalledTarget) -> None:
        super().__init__(target.inner.open())
        self._box, self.walls, free = target.box, target.walls, self.inner.native
        self._table = Table([free.function, free.model, *target.box, np.empty(target.dimension)])
        self.native = self._table.density(_density, free.on_failure)
        self.structure = target.quadratic.native() if target.quadratic else None

    def log_jacobian(self, points: Floats) -> Floats:  # type: ignore[override]
        """With it, `lp` is Stan's `lp__` whichever dynamics run."""
        return to_free(self._box, points)[1]

    def initial_point(self, rng: np.random.Generator, init: Init | None, shrink: float = 1.0) -> Floats:
        return to_walled(self._box, self.inner.initial_point(rng, init, shrink))

    def outputs(
        self, points: Floats, columns: Integers, seed: int, first_draw: int, room: Floats | None = None
    ) -> Outputs:
        return self.inner.outputs(to_free(self._box, points)[0], columns, seed, first_draw, room)


def _density(
    table: Any, propto: bool, jacobian: bool, point: int, value: int, gradient: int, error: int
) -> int:
    size = table[3]
    walls = Walls(floats_at(table[2], size), floats_at(table[4], size))
    x, out = floats_at(point, size), floats_at(gradient, size)
    log_jacobian = _free(walls, x, floats_at(table[6], size))
    status = call_c(table[0], (table[1], propto, jacobian, table[6], value, gradient, error))
    if status != 0:
        return status
    floats_at(value, 1)[0] -= log_jacobian
    for i in range(size):
        below, above = max(x[i] - walls.lower[i], NEAREST), max(walls.upper[i] - x[i], NEAREST)
        if max(below, above) < math.inf:
            out[i] = (out[i] - 1.0) / below + (out[i] + 1.0) / above
        elif min(below, above) < math.inf:
            out[i] = (out[i] - 1.0) / (below if below < above else -above)
    return 0
