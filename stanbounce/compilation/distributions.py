"""Random numbers for compiled code, from NumPy's C interface to its distributions.

Numba has its own copies, which give the same numbers but are slow to compile. They are used if NumPy's
cannot be found, or do not agree with the generator's methods.
"""

import ctypes
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from stanbounce.compilation.arrays import part_of
from stanbounce.compilation.decorators import Floats, compiled

# NumPy's `bitgen_t`, by Numba's names. Its last member, `next_raw`, is not used by any distribution.
_BITGEN = ("state", "fnptr_next_uint64", "fnptr_next_uint32", "fnptr_next_double", "fnptr_next_uint64")


def _register(symbol: str, agrees: Callable[[Any, Any], bool]) -> str | None:
    """The name by which compiled code can call a function, if it `agrees`, given a `bitgen_t` with seed 0."""
    with suppress(AttributeError, OSError):
        function, bits = ctypes.CDLL(np.random._generator.__file__)[symbol], np.random.PCG64(0)
        function.restype = ctypes.c_double
        if agrees(function, bits.ctypes.bit_generator):
            name = "stanbounce_" + symbol  # Cached code has only this.
            binding.add_symbol(name, ctypes.cast(function, ctypes.c_void_p).value)
            return name
    return None


def _call(context: Any, builder: Any, name: str, kind: Any, rng: Any, result: Any, *more: Any) -> Any:
    bits = part_of(context, builder, kind, rng, "bit_generator")
    kind = context.data_model_manager[kind].get_member_fe_type("bit_generator")
    members = [part_of(context, builder, kind, bits, member) for member in _BITGEN]
    arguments = [cgutils.alloca_once_value(builder, cgutils.make_anonymous_struct(builder, members)), *more]
    prototype = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, prototype, name), arguments)


def distribution(symbol: str, method: str, fallback: Any) -> Any:
    """`draw(rng)` for compiled code: NumPy's C function `symbol`, which is the generator's `method`."""
    name = _register(symbol, lambda draw, bits: draw(bits) == getattr(np.random.default_rng(0), method)())
    if name is None:
        return compiled(fallback)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _call(context, builder, name, signature.args[0], values[0], ir.DoubleType())

    return intrinsic(lambda _context, rng: (types.float64(rng), generate))


def _fill_slowly(rng: np.random.Generator, vector: Floats) -> None:
    for i in range(len(vector)):
        vector[i] = rng.standard_normal()


def _fills_normally(fill: Any, bits: Any) -> bool:
    drawn = np.zeros(3)
    fill(bits, ctypes.c_ssize_t(len(drawn)), ctypes.c_void_p(drawn.ctypes.data))
    return np.array_equal(drawn, np.random.default_rng(0).standard_normal(len(drawn)))


def normal_filler(symbol: str) -> Any:
    """`fill(rng, vector)` for compiled code, and a contiguous vector."""
    if (name := _register(symbol, _fills_normally)) is None:
        return compiled(_fill_slowly)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        part = partial(part_of, context, builder, signature.args[1], values[1])
        vector = part("shape", 0), part("data")
        _call(context, builder, name, signature.args[0], values[0], ir.VoidType(), *vector)
        return context.get_dummy_value()

    def typed(_context: Any, rng: Any, vector: Any) -> Any:
        return (types.none(rng, vector), generate) if vector == types.float64[::1] else None

    return intrinsic(typed)


fill_normal = normal_filler("random_standard_normal_fill")
draw_uniform = distribution("random_standard_uniform", "random", lambda rng: rng.random())
draw_exponential = distribution(
    "random_standard_exponential", "standard_exponential", lambda rng: rng.standard_exponential()
)
