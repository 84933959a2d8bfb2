"""Log densities that are compiled here, behind the C interface that Stan's models have."""

import ctypes
import threading
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numba import types
from numba.core.ccallback import CFunc
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import intrinsic

from stanbounce.compilation.ahead import counted_as_compiling
from stanbounce.compilation.arrays import array_at
from stanbounce.compilation.decorators import Floats, as_floats, start_of
from stanbounce.compilation.disk_cache import keep_on_disk
from stanbounce.compilation.inner_code import EntryCompiler
from stanbounce.stan.backends.bridgestan import address_of
from stanbounce.targets.base import Failure, Handle, NativeDensity

FailureCallback = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p)
_Density = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, *[ctypes.c_bool] * 2, *[ctypes.c_void_p] * 4)
_WORD = types.int64
_SIGNATURE = types.int32(types.CPointer(_WORD), types.boolean, types.boolean, _WORD, _WORD, _WORD, _WORD)
_compiling = threading.Lock()
_callbacks: dict[Callable[..., Any], Any] = {}
_ALWAYS_REJECTED = FailureCallback(lambda _message: Failure.REJECTED)


def call_density(handle: Handle, point: Floats, *, alone: bool = False) -> Floats:
    """The log density followed, unless it is `alone`, by its gradient. All NaN at a rejection."""
    point, out, native = as_floats(point), np.empty(1 if alone else len(point) + 1), handle.native
    message, address = ctypes.c_void_p(), start_of(out)
    arguments = start_of(point), address, None if alone else address + out.itemsize, ctypes.byref(message)
    if _Density(native.function)(native.model, True, True, *arguments):
        FailureCallback(native.on_failure)(message)
        if handle.fatal_error:
            raise handle.fatal_error
        out[:] = np.nan
    return out


class _Owner(bytearray):
    items: list[Any]  # What its bytes point to.


class Table:
    """Integers and arrays, laid out to stand for the model in a `NativeDensity`.

    An array takes two slots, its address and its size. `slots` keeps the arrays alive.
    """

    def __init__(self, items: Iterable[Any]) -> None:
        items, slots = list(items), []
        for item in items:
            slots += [start_of(item), item.size] if isinstance(item, np.ndarray) else [item]
        memory = _Owner(np.array(slots, np.int64).data)
        memory.items = items
        self.slots = np.frombuffer(memory, np.int64)

    def density(self, function: Callable[..., int], on_failure: int | None = None) -> NativeDensity:
        """`function(table, propto, jacobian, point, log_density, gradient, message)` gets addresses."""
        address = compiled_callback(function, _SIGNATURE)
        return NativeDensity(address, start_of(self.slots), on_failure or address_of(_ALWAYS_REJECTED))


def compiled_callback(function: Callable[..., Any], signature: Any) -> int:
    """The address of `function`, compiled as a C function."""
    if function not in _callbacks:
        with _compiling:
            _callbacks[function] = _callbacks.get(function) or _compile(function, signature)
    return _callbacks[function].address


def _compile(function: Callable[..., int], signature: Any) -> Any:
    options = {"error_model": "numpy", "_nrt": False}
    # Its callees must be private. The linker would otherwise join it to an entry point's own copies, which
    # have the same names but have lost their unused arguments.
    callback = CFunc(function, (signature.args, signature.return_type), {}, options, EntryCompiler)
    keep_on_disk(callback, function)
    with global_compiler_lock, counted_as_compiling(callback):  # Numba announces only its dispatchers.
        callback.compile()
    return callback


def _array_view(element: Any, axes: int) -> Any:
    """The signature and generator of a function from an address and a shape to an array."""
    kind = types.Array(element, axes, "C")

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        data = builder.inttoptr(values[0], context.get_data_type(element).as_pointer())
        return array_at(context, builder, kind, data, values[1:])

    return kind(*[_WORD] * (1 + axes)), generate


def _vector_view(element: Any) -> Any:
    return intrinsic(lambda _context, address, size: _array_view(element, 1))


# For compiled code. The arrays do not own their memory.
floats_at, integers_at, indices_at = map(_vector_view, (types.float64, types.int64, types.uint32))
