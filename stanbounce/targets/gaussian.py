"""Gaussians truncated to a box."""

import math
import weakref
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from stanbounce.compilation.decorators import Floats
from stanbounce.errors import DataError
from stanbounce.targets.base import Handle, Walls
from stanbounce.targets.builtin import VectorHandle, VectorTarget, per_coordinate
from stanbounce.targets.matrix import (
    MATRIX_SLOTS,
    Matrix,
    OperatorBridge,
    extreme_eigenvalues,
    is_operator,
    matrix_at,
    multiply,
    native_matrix,
    operator_row,
    read_matrix,
)
from stanbounce.targets.native import Table, floats_at

ASYMMETRY = 1e-8  # As a share of the largest entry. Inverting a covariance leaves some.
MODE_ITERATIONS = 500


class NativeQuadratic(NamedTuple):
    precision: Matrix
    centre: Floats
    pull: Floats
    lower: Floats
    upper: Floats


@dataclass(frozen=True)
class Quadratic:
    """The potential `pull . y + y' precision y / 2` for `y = point - centre`, within walls."""

    precision: Any  # An array, a SciPy array of compressed rows, or an operator.
    centre: Floats
    pull: Floats
    walls: Walls

    def multiply(self, vector: Floats) -> Floats:
        return self.precision.matvec(vector) if is_operator(self.precision) else self.precision @ vector

    def potential(self, point: Floats) -> tuple[float, Floats]:
        """With its gradient."""
        offset = point - self.centre
        gradient = self.multiply(offset) + self.pull
        return 0.5 * float(offset @ (gradient + self.pull)), gradient

    @cached_property
    def diagonal(self) -> Floats:
        if hasattr(self.precision, "diagonal"):
            return np.array(self.precision.diagonal(), np.float64)
        return np.array([operator_row(self.precision, i)[i] for i in range(len(self.centre))])

    @cached_property
    def least_eigenvalue(self) -> float:
        """Of the precision scaled to a unit diagonal; an upper bound in many dimensions."""
        if not (self.diagonal > 0).all():
            return -math.inf
        scale = self.diagonal**-0.5
        return extreme_eigenvalues(lambda vector: scale * self.multiply(scale * vector), len(scale))[0]

    @cached_property
    def mode(self) -> Floats:
        """Roughly, by accelerated gradient steps that are cut back to the box."""
        ahead = point = np.clip(self.centre - self.pull / self.diagonal, *self.walls)
        scale, age = self.diagonal**-0.5, 0
        stiffest = extreme_eigenvalues(lambda v: scale * self.multiply(scale * v), len(scale), 8)[1]
        length = 1 / (1.2 * stiffest * self.diagonal)
        for _ in range(MODE_ITERATIONS):
            gradient = self.potential(ahead)[1]
            previous, point = point, np.clip(ahead - length * gradient, *self.walls)
            if np.abs((point - ahead) * scale / length).max() < 0.1 * math.sqrt(self.least_eigenvalue):
                break
            age = 0 if gradient @ (point - previous) > 0 else age + 1
            ahead = point + age / (age + 3) * (point - previous)
        return point

    @cached_property
    def conditional_scale(self) -> Floats:
        """Roughly the spread of each coordinate when the others are at the mode."""
        steepness = np.sqrt(self.diagonal) + np.abs(self.potential(self.mode)[1])
        return np.minimum(1 / steepness, (self.walls.upper - self.walls.lower) / math.sqrt(12))

    def native(self, precision: Matrix | None = None) -> NativeQuadratic:
        return NativeQuadratic(
            precision or native_matrix(self.precision), self.centre, self.pull, *self.walls
        )


class TruncatedGaussian(VectorTarget):
    """A Gaussian vector `x`, truncated to `lower <= x <= upper`.

    `mean`, `lower` and `upper` are numbers or vectors, and bounds may be infinite. `precision`, the inverse
    of the covariance, is an array, a SciPy sparse matrix, or an operator: any object with `shape` and
    `matvec(vector)`, such as SciPy's `LinearOperator`. An operator's `column(index)` and `diagonal()` are
    used if it has them.
    """

    def __init__(self, mean: Any, precision: Any, *, lower: Any = -math.inf, upper: Any = math.inf) -> None:
        precision = _read_precision(precision)
        dimension = int(precision.shape[0])
        super().__init__("truncated_gaussian", "x", dimension)
        mean = per_coordinate(mean, "mean", dimension)
        walls = Walls(per_coordinate(lower, "lower", dimension), per_coordinate(upper, "upper", dimension))
        if not np.isfinite(mean).all():
            raise DataError("mean must be finite.")
        if (empty := walls.lower >= walls.upper).any():
            raise DataError(f"lower must be below upper, and at index {empty.argmax()} it is not.")
        self.quadratic = Quadratic(precision, mean, np.zeros(dimension), walls)
        self.walls = walls if np.isfinite(walls).any() else None
        self.concurrent = not is_operator(precision)

    def hessian_bound(self, vector: Floats) -> Floats:  # type: ignore[override]
        return self.quadratic.multiply(vector)

    def open(self) -> Handle:
        return _GaussianHandle(self)


def _read_precision(value: Any) -> Any:
    precision = value if is_operator(value) else read_matrix(value, "precision")
    shape = tuple(getattr(precision, "shape", ()))
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] == 0:
        raise DataError(f"precision must be square, not of shape {shape}.")
    if is_operator(precision):
        return precision
    if abs(precision - precision.T).max() > ASYMMETRY * abs(precision).max():
        raise DataError("precision must be symmetric.")
    if not (precision.diagonal() > 0).all():
        raise DataError("precision must have a positive diagonal.")
    return read_matrix(0.5 * (precision + precision.T), "precision")


class _GaussianHandle(VectorHandle):
    def __init__(self, target: TruncatedGaussian) -> None:
        super().__init__(target)
        quadratic, handle = target.quadratic, weakref.proxy(self)

        def stop(error: BaseException) -> None:
            handle.fatal_error, handle.halt[0] = handle.fatal_error or error, 1

        self._bridge = OperatorBridge(quadratic.precision, stop) if is_operator(quadratic.precision) else None
        self.structure = quadratic.native(self._bridge.matrix if self._bridge else None)
        self._table = Table([*self.structure.precision, quadratic.centre, np.empty(target.dimension)])
        self.native = self._table.density(_density)


def _density(table: Any, propto: bool, jacobian: bool, point: int, value: int, gradient: int, _: int) -> int:
    """Walls are left to the dynamics."""
    size = table[MATRIX_SLOTS + 1]
    mean, offset = floats_at(table[MATRIX_SLOTS], size), floats_at(table[MATRIX_SLOTS + 2], size)
    x, out, total = floats_at(point, size), floats_at(gradient, size), 0.0
    for i in range(size):
        offset[i] = mean[i] - x[i]
    multiply(matrix_at(table), offset, out)
    for i in range(size):
        total += offset[i] * out[i]
    floats_at(value, 1)[0] = -0.5 * total
    return 0
