"""A matrix that compiled code can use, whether it is dense, sparse or a Python operator."""

import ctypes
import math
from collections.abc import Callable, Iterable
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numpy.typing import NDArray

from stanbounce.compilation.decorators import Floats, Integers, call_c, compiled, compiled_sum, compiled_view
from stanbounce.errors import DataError
from stanbounce.stan.backends.bridgestan import address_of
from stanbounce.targets.native import Table, compiled_callback, floats_at, indices_at, integers_at

LANCZOS_STEPS = 60
_OperatorCallback = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_int64, ctypes.c_int64)
_OPERATOR_SIGNATURE = types.int32(types.CPointer(types.int64), types.int64)
_NO_STARTS, _NO_INDICES = np.zeros(0, np.int64), np.zeros(0, np.uint32)


class Storage(IntEnum):
    DENSE = 0  # `values` holds the rows in turn.
    SPARSE = 1  # Compressed rows.
    # Symmetric. `operator(starts, i)` fills `values` with row `i`, or for `i = -1` multiplies it in place.
    OPERATOR = 2


class Matrix(NamedTuple):
    storage: int
    rows: int
    columns: int
    operator: int
    values: Floats
    starts: Integers
    indices: NDArray[np.uint32]


MATRIX_SLOTS = 10  # In a `Table`.


def is_sparse(matrix: Any) -> bool:
    return hasattr(matrix, "tocsr")


def is_operator(matrix: Any) -> bool:
    return hasattr(matrix, "matvec")


def read_floats(value: Any, name: str) -> Floats:
    """A copy, so that the caller may go on to change their own."""
    try:
        if np.iscomplexobj(value):
            raise TypeError("they are complex")
        return np.array(value, np.float64, order="C")
    except (TypeError, ValueError) as cause:
        raise DataError(f"{name} must hold real numbers: {cause}.") from None


def read_matrix(value: Any, name: str) -> Any:
    """A finite array, or a SciPy array of compressed rows."""
    matrix: Any
    if is_sparse(value):
        from scipy.sparse import csr_array

        matrix = csr_array(value, dtype=np.float64, copy=True)
        matrix.sum_duplicates()
    else:
        matrix = read_floats(value, name)
    if matrix.ndim != 2 or matrix.shape[1] == 0:
        raise DataError(f"{name} must be a matrix with at least one column, not of shape {matrix.shape}.")
    if not np.isfinite(matrix.data if is_sparse(matrix) else matrix).all():
        raise DataError(f"{name} must be finite.")
    return matrix


def native_matrix(matrix: Any) -> Matrix:
    """A view of what `read_matrix` gives."""
    rows, columns = map(int, matrix.shape)
    if not is_sparse(matrix):
        return Matrix(Storage.DENSE.value, rows, columns, 0, matrix.reshape(-1), _NO_STARTS, _NO_INDICES)
    starts, indices = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32, copy=False)
    return Matrix(Storage.SPARSE.value, rows, columns, 0, matrix.data, starts, indices.view(np.uint32))


class OperatorBridge:
    """Lets compiled code call a symmetric operator, for as long as this object lives."""

    def __init__(self, operator: Any, on_error: Callable[[BaseException], None]) -> None:
        size = int(operator.shape[0])
        values = np.zeros(size)

        def call(_table: int, row: int) -> int:
            try:
                values[:] = operator_row(operator, row) if row >= 0 else operator.matvec(values.copy())
                if not math.isfinite(values @ values):
                    raise DataError("The precision's operator returned values that are not finite.")
            except BaseException as error:  # Nothing can be raised through compiled code.
                values[:] = np.nan
                on_error(error)
            return 0

        self._callback = _OperatorCallback(call)
        address = address_of(self._callback)
        self.matrix = Matrix(Storage.OPERATOR.value, size, size, address, values, _NO_STARTS, _NO_INDICES)


class CompiledBridge:
    """As `OperatorBridge`, for `function(table, row)`. The table holds the matrix's values, then `items`."""

    def __init__(self, function: Callable[..., int], size: int, items: Iterable[Any]) -> None:
        values = np.zeros(size)
        address, slots = compiled_callback(function, _OPERATOR_SIGNATURE), Table([values, *items]).slots
        self.matrix = Matrix(Storage.OPERATOR.value, size, size, address, values, slots, _NO_INDICES)


def operator_row(operator: Any, row: int) -> Floats:
    if hasattr(operator, "column"):
        return operator.column(row)
    unit = np.zeros(operator.shape[0])
    unit[row] = 1.0
    return operator.matvec(unit)


def extreme_eigenvalues(
    multiply: Callable[[Floats], Floats], size: int, steps: int = LANCZOS_STEPS
) -> tuple[float, float]:
    """Of a symmetric matrix, by Lanczos's method. They are exact if it is small, and otherwise lie within."""
    basis = np.zeros((min(size, steps), size))
    products = np.zeros_like(basis)
    vector = np.random.default_rng(0).standard_normal(size)
    for count in range(1, len(basis) + 1):
        basis[count - 1] = vector / np.linalg.norm(vector)
        vector = products[count - 1] = multiply(basis[count - 1])
        for _ in range(2):
            vector = vector - (basis[:count] @ vector) @ basis[:count]
        if np.linalg.norm(vector) <= 1e-12 * np.linalg.norm(products[count - 1]):
            break
    values = np.linalg.eigvalsh(basis[:count] @ products[:count].T)
    return float(values[0]), float(values[-1])


@compiled
def matrix_at(table: Any) -> Matrix:
    """The matrix at the start of a `Table`."""
    starts = integers_at(table[6], table[7])
    indices = indices_at(table[8], table[9])
    return Matrix(table[0], table[1], table[2], table[3], floats_at(table[4], table[5]), starts, indices)


@compiled_view
def dense_row(matrix: Matrix, row: int) -> Floats:
    """A row of a matrix that is not sparse, good until the matrix is next used."""
    if matrix.storage == Storage.OPERATOR.value:
        call_c(matrix.operator, (matrix.starts.ctypes.data, np.int64(row)))
        return matrix.values
    return matrix.values[row * matrix.columns : (row + 1) * matrix.columns]


@compiled_sum
def add_row(matrix: Matrix, row: int, factor: float, out: Floats) -> None:
    if matrix.storage == Storage.SPARSE.value:
        for entry in range(np.uint64(matrix.starts[row]), np.uint64(matrix.starts[row + 1])):
            out[matrix.indices[entry]] += factor * matrix.values[entry]
    else:
        values = dense_row(matrix, row)
        for j in range(len(out)):
            out[j] += factor * values[j]


@compiled_sum
def multiply(matrix: Matrix, vector: Floats, out: Floats) -> None:
    if matrix.storage == Storage.OPERATOR.value:
        for i in range(len(out)):
            matrix.values[i] = vector[i]
        call_c(matrix.operator, (matrix.starts.ctypes.data, np.int64(-1)))
        for i in range(len(out)):
            out[i] = matrix.values[i]
        return
    for i in range(len(out)):
        total = 0.0
        if matrix.storage == Storage.SPARSE.value:
            for entry in range(np.uint64(matrix.starts[i]), np.uint64(matrix.starts[i + 1])):
                total += matrix.values[entry] * vector[matrix.indices[entry]]
        else:
            values = dense_row(matrix, i)
            for j in range(len(vector)):
                total += values[j] * vector[j]
        out[i] = total


@compiled_sum
def multiply_pair(matrix: Matrix, a: Floats, a_out: Floats, b: Floats, b_out: Floats, reach: Floats) -> None:
    """Two products. A dense matrix is read once, and sets `reach = |matrix| |b|`, else infinite."""
    if matrix.storage != Storage.DENSE.value:
        multiply(matrix, a, a_out)
        multiply(matrix, b, b_out)
        for i in range(len(reach)):
            reach[i] = math.inf
        return
    for i in range(len(a_out)):
        values, first, second, third = dense_row(matrix, i), 0.0, 0.0, 0.0
        for j in range(len(a)):
            term = values[j] * b[j]
            first, second, third = first + values[j] * a[j], second + term, third + abs(term)
        a_out[i], b_out[i], reach[i] = first, second, third
