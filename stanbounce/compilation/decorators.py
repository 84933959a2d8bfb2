"""How the inner loops are compiled, cached and joined to C functions."""

import ctypes
import math
from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from stanbounce.compilation.arrays import HEADER_IS_KNOWN
from stanbounce.compilation.disk_cache import keep_on_disk
from stanbounce.compilation.inner_code import EntryCompiler, InnerCompiler, SharedCompiler

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
_LINE = 8  # The floats in a cache line.
_word_at = ctypes.c_size_t.from_address
_njit: Any = numba.njit  # Its annotations leave out some of its options.
_Function = TypeVar("_Function", bound=Callable[..., Any])
INNER_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "_nrt": False,
    "pipeline_class": InnerCompiler,
}


def compiled_entry(function: _Function) -> _Function:
    """Compile a function that Python calls. It releases the GIL, may allocate, and is cached on disk."""
    dispatcher = _njit(
        nogil=True, error_model="numpy", no_cfunc_wrapper=True, _nrt=True, pipeline_class=EntryCompiler
    )(function)
    keep_on_disk(dispatcher, function)
    return dispatcher


def _inner(**options: Any) -> Callable[[_Function], _Function]:
    return _njit(**INNER_OPTIONS | options)


def compiled(function: _Function) -> _Function:
    """Compile a function that only compiled code may call.

    It cannot allocate, and so it counts no references: counting them on records of arrays costs more than a
    small model's gradient.
    """
    return _inner()(function)


def compiled_view(function: _Function) -> _Function:
    """As `compiled`, for a function that returns part of an array, which is possible only by inlining it."""
    return _inner(inline="always")(function)


def compiled_sum(function: _Function) -> _Function:
    """As `compiled`, for a loop whose sums may be reordered so that it vectorises.

    A loop that also writes must write to `private_zeros`. It is not vectorised when its arrays happen to
    lie close together, and so would round differently from one run to the next.
    """
    return _inner(fastmath={"reassoc", "contract"})(function)


def compiled_shared(function: _Function) -> _Function:
    """As `compiled`, for a loop with many callers. Each would otherwise compile a copy of its own."""
    return _inner(fastmath={"contract"}, pipeline_class=SharedCompiler)(function)


def _caller(result: Any) -> Any:
    """`call(address, arguments)`, for compiled code to call the C function at an integer address.

    `arguments` is a tuple of booleans and pointer-sized integers. An address passed at run time, unlike a
    ctypes function, leaves the caller cacheable.
    """

    def call(_context: Any, address: Any, arguments: Any) -> Any:
        def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
            passed = [builder.extract_value(values[1], i) for i in range(len(arguments))]
            passed = [builder.zext(v, ir.IntType(32)) if v.type == ir.IntType(1) else v for v in passed]
            prototype = ir.FunctionType(context.get_value_type(result), [v.type for v in passed])
            return builder.call(builder.inttoptr(values[0], prototype.as_pointer()), passed)

        return result(address, arguments), generate

    return intrinsic(call)


call_c, call_c_for_float = _caller(types.int32), _caller(types.float64)


def as_floats(array: Any) -> Floats:
    """Contiguous and writable, copied only if need be. Any other array would compile its own version."""
    array = np.asarray(array, np.float64, order="C")
    return array if array.flags.writeable else array.copy()


def start_of(array: Any) -> int:
    """`array.ctypes.data` takes ten times as long as reading the pointer with which NumPy's record begins."""
    return _word_at(id(array) + object.__basicsize__).value if HEADER_IS_KNOWN else array.ctypes.data


def private_zeros(*shape: int, dtype: type = np.float64) -> Any:
    """Zeros that start a cache line and share none with other arrays, for what one thread keeps writing."""
    size = math.prod(shape)
    block: Any = np.zeros(size + 5 * _LINE, dtype)
    start = 2 * _LINE + -(start_of(block) // block.itemsize) % _LINE
    return block[start : start + size].reshape(shape) if len(shape) != 1 else block[start : start + size]


def aligned_zeros(rows: int, length: int) -> Floats:
    """Rows of at least `length` that each start a cache line, so that no vector store straddles two."""
    return private_zeros(rows, -(-length // _LINE) * _LINE)


def as_integers(array: Any) -> Integers:
    array = np.asarray(array, np.int64, order="C")
    return array if array.flags.writeable else array.copy()
