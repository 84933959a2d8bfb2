"""Small matrices in compiled code. Numba has no triangular routines, and a call to BLAS has a fixed cost."""

import math

import numpy as np

from stanbounce.compilation.decorators import Floats, compiled, compiled_entry, compiled_sum
from stanbounce.compilation.vectors import add_scaled, dot, set_scaled


@compiled
def transpose(to: Floats, source: Floats) -> None:
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            to[j, i] = source[i, j]


@compiled_sum
def combine_rows(to: Floats, weights: Floats, rows: Floats) -> None:
    """`to = weights @ rows`. Stores are the bottleneck, so each takes three rows' worth."""
    for j in range(len(to)):
        to[j] = 0.0
    whole = len(weights) // 3 * 3
    for i in range(0, whole, 3):
        a, b, c = weights[i], weights[i + 1], weights[i + 2]
        first, second, third = rows[i], rows[i + 1], rows[i + 2]
        for j in range(len(to)):
            to[j] += a * first[j] + b * second[j] + c * third[j]
    for i in range(whole, len(weights)):
        add_scaled(to, weights[i], rows[i])


@compiled_sum
def factorise(matrix: Floats) -> None:
    """Replace a matrix by its lower Cholesky factor, which holds NaN if there is none."""
    for i in range(len(matrix)):
        row = matrix[i]
        for j in range(i):
            row[j] = (row[j] - dot(row[:j], matrix[j])) / matrix[j, j]
            matrix[j, i] = 0.0
        row[i] = math.sqrt(row[i] - dot(row[:i], row))


@compiled_entry
def cholesky(matrix: Floats) -> Floats:
    factor = matrix.copy()
    factorise(factor)
    return factor


@compiled_entry
def lower_inverse(lower: Floats) -> Floats:
    inverse = np.empty(lower.shape)
    for i in range(len(lower)):
        row = inverse[i]
        combine_rows(row, lower[i, :i], inverse)
        row[i] = -1.0
        set_scaled(row, -1.0 / lower[i, i], row)
    return inverse


@compiled_entry
def inverse_of(matrix: Floats) -> Floats:
    """Of a positive definite matrix."""
    root = lower_inverse(cholesky(matrix))
    return root.T @ root
