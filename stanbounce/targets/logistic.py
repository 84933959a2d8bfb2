"""Logistic regression with independent Gaussian priors."""

import copy
import math
from typing import Any, NamedTuple

import numpy as np

from stanbounce.compilation.decorators import Floats, compiled, compiled_sum, private_zeros
from stanbounce.errors import DataError
from stanbounce.targets.base import Handle
from stanbounce.targets.builtin import VectorHandle, VectorTarget, per_coordinate
from stanbounce.targets.matrix import (
    MATRIX_SLOTS,
    Matrix,
    add_row,
    matrix_at,
    multiply,
    native_matrix,
    read_floats,
    read_matrix,
)
from stanbounce.targets.native import Table, floats_at

BLOCK = 960  # Rows that share one logarithm. A product of so many factors of at most 2 is finite.
_LOG2_E = 1 / math.log(2)
_POWER_OF_TWO_SERIES = tuple(math.log(2) ** k / math.factorial(k) for k in range(13))


class NativeLogistic(NamedTuple):
    design: Matrix
    outcomes: Floats
    prior_precision: Floats
    residual: Floats  # Each probability minus its outcome, as `likelihood` last found them.


class LogisticRegression(VectorTarget):
    """The posterior of `beta`, given `outcomes ~ bernoulli_logit(design @ beta)`.

    `design` is an array or a SciPy sparse matrix, which stays sparse; add a column of ones for an intercept.
    The prior is `beta ~ normal(0, prior_scale)`, with a number or a vector. An infinite scale is a flat
    prior.
    """

    def __init__(self, design: Any, outcomes: Any, *, prior_scale: Any) -> None:
        self._design, self._outcomes = read_matrix(design, "design"), read_floats(outcomes, "outcomes")
        rows, columns = self._design.shape
        if self._outcomes.shape != (rows,) or not np.isin(self._outcomes, (0, 1)).all():
            raise DataError(f"outcomes must be a vector of 0s and 1s, one for each of design's {rows} rows.")
        super().__init__("logistic_regression", "beta", int(columns))
        self._prior_precision = _prior_precision(prior_scale, self.dimension)

    def with_prior_scale(self, prior_scale: Any) -> "LogisticRegression":
        """The same data under another prior, without copying or checking the design again."""
        other = copy.copy(self)
        other._prior_precision = _prior_precision(prior_scale, self.dimension)
        return other

    def hessian_bound(self, vector: Floats) -> Floats:  # type: ignore[override]
        return 0.25 * (self._design.T @ (self._design @ vector)) + self._prior_precision * vector

    def open(self) -> Handle:
        return _LogisticHandle(self)


def _prior_precision(prior_scale: Any, dimension: int) -> Floats:
    scale = per_coordinate(prior_scale, "prior_scale", dimension)
    if not (scale > 1e-150).all():
        raise DataError("prior_scale must be positive, and above 1e-150.")
    return scale**-2.0


class _LogisticHandle(VectorHandle):
    def __init__(self, target: LogisticRegression) -> None:
        super().__init__(target)
        design, vectors = native_matrix(target._design), (target._outcomes, target._prior_precision)
        self.structure = NativeLogistic(design, *vectors, private_zeros(design.rows))
        self._table = Table([*design, *self.structure[1:], private_zeros(design.rows)])
        self.native = self._table.density(_density)


@compiled_sum
def small_odds(logit: float) -> float:
    """`exp(-|logit|)`, but at least `2^-700`. Unlike a call of the C library, it lets a loop vectorise."""
    power = -abs(logit) * _LOG2_E
    power = power if power > -700.0 else -700.0
    whole = np.rint(power)
    # Written out, since no loop is unrolled, and an inner one would stop the caller vectorising.
    x, c = power - whole, _POWER_OF_TWO_SERIES
    series = c[6] + x * (c[7] + x * (c[8] + x * (c[9] + x * (c[10] + x * (c[11] + x * c[12])))))
    series = c[0] + x * (c[1] + x * (c[2] + x * (c[3] + x * (c[4] + x * (c[5] + x * series)))))
    return series * np.int64((np.int64(np.int32(whole)) + 1023) << 52).view(np.float64)


@compiled_sum
def likelihood(model: NativeLogistic, predictor: Floats, time: float, drift: Floats) -> float:
    """Minus the log likelihood at the linear predictor `predictor + time * drift`. Sets the residuals."""
    total, outcomes, residual = 0.0, model.outcomes, model.residual
    for first in range(0, len(predictor), BLOCK):
        product = 1.0
        for i in range(np.uint64(first), np.uint64(min(first + BLOCK, len(predictor)))):
            logit = predictor[i] + time * drift[i]
            odds, outcome = small_odds(logit), outcomes[i]
            residual[i] = (1.0 if logit > 0.0 else odds) / (1.0 + odds) - outcome
            total += ((1.0 if logit > 0.0 else 0.0) - outcome) * logit
            product *= 1.0 + odds
        total += math.log(product)
    return total


@compiled
def potential_gradient(model: NativeLogistic, point: Floats, out: Floats) -> None:
    """From the residuals, which must be those at `point`."""
    for j in range(len(out)):
        out[j] = model.prior_precision[j] * point[j]
    for i in range(len(model.residual)):
        add_row(model.design, i, model.residual[i], out)


def _density(table: Any, propto: bool, jacobian: bool, point: int, value: int, gradient: int, _: int) -> int:
    design = matrix_at(table)
    outcomes = floats_at(table[MATRIX_SLOTS], design.rows)
    prior_precision = floats_at(table[MATRIX_SLOTS + 2], design.columns)
    model = NativeLogistic(design, outcomes, prior_precision, floats_at(table[MATRIX_SLOTS + 4], design.rows))
    predictor = floats_at(table[MATRIX_SLOTS + 6], design.rows)
    beta, out = floats_at(point, design.columns), floats_at(gradient, design.columns)
    multiply(design, beta, predictor)
    total = likelihood(model, predictor, 0.0, outcomes)
    potential_gradient(model, beta, out)
    for j in range(len(out)):
        total += 0.5 * prior_precision[j] * beta[j] ** 2
        out[j] = -out[j]
    floats_at(value, 1)[0] = -total
    return 0
