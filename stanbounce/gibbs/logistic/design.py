"""The data of a logistic regression, in the coordinates that its samplers use."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import logit

from stanbounce.compilation.decorators import Floats
from stanbounce.errors import DataError
from stanbounce.gibbs.logistic.slice_sweep import read_columns
from stanbounce.targets.logistic import LogisticRegression
from stanbounce.targets.matrix import is_sparse, read_matrix


class Design:
    """With an intercept, its column comes last, and columns that are mostly non-zero are centred.

    The intercept's prior is flat, so centring changes nothing but the meaning of the last coordinate, which
    it frees from the others. Sparser columns would fill in, and are nearly centred as they are.
    """

    def __init__(self, matrix: Any, outcomes: Floats, offsets: Floats) -> None:
        """From a matrix that is already centred by `offsets`."""
        self.rows, self.predictors = len(outcomes), len(offsets)
        self.outcomes, self.offsets, self.intercept = outcomes, offsets, matrix.shape[1] > len(offsets)
        self.target = LogisticRegression(matrix, outcomes, prior_scale=1.0)
        self.matrix = matrix = self.target._design  # One copy serves both.
        share = (self.outcomes.sum() + 0.5) / (self.rows + 1)
        self.baseline = float(logit(share))
        # The diagonal of the Fisher information, were every probability the overall one.
        self.information = share * (1 - share) * self.weighted_squares(np.ones(self.rows))
        if not np.isfinite(self.information).all():
            raise DataError("X has values too large to square. Rescale its columns.")
        self.columns = read_columns(matrix, self.outcomes, self.information)

    def arrays(self) -> dict[str, Any]:
        matrix, arrays = self.matrix, {"outcomes": self.outcomes, "offsets": self.offsets}
        if not is_sparse(matrix):
            return arrays | {"matrix": matrix}
        others = np.flatnonzero(matrix.data != 1)  # Indicators, the usual case, then store no values.
        entries = {"starts": matrix.indptr, "columns": matrix.indices, "shape": matrix.shape}
        return arrays | entries | {"others": others, "other_values": matrix.data[others]}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> "Design":
        if "matrix" in arrays:
            return cls(arrays["matrix"], arrays["outcomes"], arrays["offsets"])
        columns = arrays["columns"]
        matrix = sparse.csr_array((np.ones(len(columns)), columns, arrays["starts"]), tuple(arrays["shape"]))
        matrix.data[arrays["others"]] = arrays["other_values"]
        return cls(matrix, arrays["outcomes"], arrays["offsets"])

    def weighted_squares(self, weights: Floats) -> Floats:
        """The diagonal of `matrix' diag(weights) matrix`."""
        matrix = self.matrix
        if is_sparse(matrix):
            return weights @ sparse.csr_array((matrix.data**2, matrix.indices, matrix.indptr), matrix.shape)
        return np.einsum("i,ij,ij->j", weights, matrix, matrix)

    def log_likelihood(self, predictor: Floats) -> float:
        # Several times as fast as `logaddexp`.
        return float((self.outcomes - (predictor > 0)) @ predictor - np.log1p(np.exp(-abs(predictor))).sum())

    def true_intercept(self, coefficients: Floats) -> float:
        return float(coefficients[-1] - self.offsets @ coefficients[:-1])


def read_design(predictors: Any, outcomes: Any, intercept: bool) -> Design:
    matrix = read_matrix(predictors, "X")
    if matrix.shape[0] == 0:
        raise DataError("X must have at least one row.")
    outcomes, offsets = _read_outcomes(outcomes, matrix.shape[0], intercept), np.zeros(matrix.shape[1])
    if intercept:
        matrix, offsets = _centred_with_ones(matrix)
    return Design(matrix, outcomes, offsets)


def _read_outcomes(value: Any, rows: int, intercept: bool) -> Floats:
    wrong = DataError(f"y must be a vector of 0s and 1s, one for each of the {rows:,} rows of X.")
    try:
        outcomes = np.array(value, np.float64)
    except (TypeError, ValueError):
        raise wrong from None
    if outcomes.shape != (rows,) or not np.isin(outcomes, (0, 1)).all():
        raise wrong
    if intercept and not 0 < outcomes.sum() < rows:
        raise DataError(
            "y must have both 0s and 1s, or the intercept, whose prior is flat, has no posterior."
        )
    return outcomes


def _centred_with_ones(matrix: Any) -> tuple[Any, Floats]:
    rows, columns = matrix.shape
    ones = np.ones((rows, 1))
    counts = (
        np.bincount(matrix.indices, minlength=columns) if is_sparse(matrix) else (matrix != 0).sum(axis=0)
    )
    offsets = np.where(2 * counts > rows, matrix.sum(axis=0) / rows, 0.0)
    if not is_sparse(matrix):
        return np.hstack([matrix - offsets, ones]), offsets
    # One sum does both. Stacking would hold two more copies of the matrix.
    widened = sparse.csr_array((matrix.data, matrix.indices, matrix.indptr), (rows, columns + 1))
    return widened + sparse.csr_array(ones) @ sparse.csr_array(np.append(-offsets, 1.0)[None]), offsets
