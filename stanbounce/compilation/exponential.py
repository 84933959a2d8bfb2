"""The exponential, written out. Numba calls the C library for each element, which no loop can vectorise."""

import math
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from stanbounce.compilation.lanes import lanes_type

_LOG_2_HIGH, _LOG_2_LOW = 0.6931471803691238, 1.9082149292705877e-10  # Multiples of the first are exact.
_ROUNDER = 1.5 * 2.0**52  # Adding it rounds to a whole number, which is then in the low bits.
_LIMIT = 708.0  # Beyond it the result is taken to be zero or infinite.
_TERMS = 14
_BIAS, _FRACTION_BITS = 1023, 52  # Of a float's exponent, and below it.


def _constant(kind: Any, value: float) -> Any:
    return kind([value] * kind.count) if isinstance(kind, ir.VectorType) else kind(value)


def _multiply_add(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return builder.fadd(builder.fmul(a, b, flags=["contract"]), c, flags=["contract"])


def _power_of_two(builder: Any, rounded: Any) -> Any:
    words = ir.IntType(64)
    if isinstance(rounded.type, ir.VectorType):
        words = ir.VectorType(words, rounded.type.count)
    biased = builder.add(builder.bitcast(rounded, words), _constant(words, _BIAS))
    return builder.bitcast(builder.shl(biased, _constant(words, _FRACTION_BITS)), rounded.type)


def _series(builder: Any, power: Any) -> Any:
    """Taylor's, with terms paired off as in Estrin's scheme so that few wait for others."""
    terms = [_constant(power.type, 1 / math.factorial(k)) for k in range(_TERMS)]
    while len(terms) > 1:
        pairs, odd_one = zip(terms[::2], terms[1::2], strict=False), terms[len(terms) // 2 * 2 :]
        terms = [_multiply_add(builder, high, power, low) for low, high in pairs] + odd_one
        power = builder.fmul(power, power)
    return terms[0]


def _exp(_context: Any, kind: Any) -> Any:
    """Of a float or of lanes, within three units in the last place: `2^k` times a series in `x - k log 2`."""

    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        def constant(value: float) -> Any:
            return _constant(x.type, value)

        x = rest = values[0]
        rounded = _multiply_add(builder, x, constant(1 / math.log(2)), constant(_ROUNDER))
        k = builder.fsub(rounded, constant(_ROUNDER))
        for part in (_LOG_2_HIGH, _LOG_2_LOW):
            rest = _multiply_add(builder, k, constant(-part), rest)
        result = builder.fmul(_series(builder, rest), _power_of_two(builder, rounded))
        result = builder.select(builder.fcmp_ordered("<", x, constant(-_LIMIT)), constant(0.0), result)
        return builder.select(builder.fcmp_ordered(">", x, constant(_LIMIT)), constant(math.inf), result)

    return (kind(kind), generate) if kind in (types.float64, lanes_type) else None


exp: Any = intrinsic(_exp)
