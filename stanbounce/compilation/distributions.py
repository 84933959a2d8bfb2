"""Random numbers for compiled code, from NumPy's C interface to its distributions.

Numba has its own copies, which give the same numbers but are slow to compile. They are used if NumPy's
cannot be found, or do not agree with the generator's methods. Its normal draws run faster, and are kept.
"""

import ctypes
from contextlib import suppress
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from stanbounce.compilation.arrays import part_of
from stanbounce.compilation.decorators import compiled

# NumPy's `bitgen_t`, by Numba's names. Its last member, `next_raw`, is not used by any distribution.
_BITGEN = ("state", "fnptr_next_uint64", "fnptr_next_uint32", "fnptr_next_double", "fnptr_next_uint64")


def _address(symbol: str, method: str) -> int | None:
    with suppress(AttributeError, OSError):
        library = ctypes.CDLL(np.random._generator.__file__)
        function = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_void_p)((symbol, library))
        bits = np.random.PCG64(0)
        if function(bits.ctypes.bit_generator) == getattr(np.random.Generator(np.random.PCG64(0)), method)():
            return ctypes.cast(function, ctypes.c_void_p).value
    return None


def distribution(symbol: str, method: str, fallback: Any) -> Any:
    """`draw(rng)` for compiled code: NumPy's C function `symbol`, which is the generator's `method`."""
    if (address := _address(symbol, method)) is None:
        return compiled(fallback)
    name = "stanbounce_" + symbol
    binding.add_symbol(name, address)  # Cached code has only the name.

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = part_of(context, builder, signature.args[0], values[0], "bit_generator")
        kind = context.data_model_manager[signature.args[0]].get_member_fe_type("bit_generator")
        members = [part_of(context, builder, kind, bits, member) for member in _BITGEN]
        source = cgutils.alloca_once_value(builder, cgutils.make_anonymous_struct(builder, members))
        prototype = ir.FunctionType(ir.DoubleType(), [source.type])
        return builder.call(cgutils.get_or_insert_function(builder.module, prototype, name), [source])

    return intrinsic(lambda _context, rng: (types.float64(rng), generate))


draw_uniform = distribution("random_standard_uniform", "random", lambda rng: rng.random())
draw_exponential = distribution(
    "random_standard_exponential", "standard_exponential", lambda rng: rng.standard_exponential()
)
