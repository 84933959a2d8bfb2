"""The exponential of a vector. Numba calls the C library for each element, which no loop can vectorise."""

import math
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from stanbounce.compilation.decorators import Floats, compiled

_LOG_2_HIGH, _LOG_2_LOW = 0.6931471803691238, 1.9082149292705877e-10  # Multiples of the first are exact.
_ROUNDER = 1.5 * 2.0**52  # Adding it rounds to a whole number, which is then in the low bits.
_LIMIT = 708.0  # Beyond it the result is taken to be zero or infinite.
_TERMS = 14


def _power_of_two(_context: Any, rounded: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        word = ir.IntType(64)
        biased = builder.add(builder.bitcast(values[0], word), word(1023))
        return builder.bitcast(builder.shl(biased, word(52)), ir.DoubleType())

    return types.float64(types.float64), generate


def _series(_context: Any, rest: Any) -> Any:
    """Taylor's, written out, with terms paired off as in Estrin's scheme so that few wait for others."""

    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        def combined(low: Any, high: Any) -> Any:
            return builder.fadd(low, builder.fmul(high, power, flags=["contract"]), flags=["contract"])

        terms, power = [ir.DoubleType()(1 / math.factorial(k)) for k in range(_TERMS)], values[0]
        while len(terms) > 1:
            terms = [*map(combined, terms[::2], terms[1::2]), *terms[len(terms) // 2 * 2 :]]
            power = builder.fmul(power, power)
        return terms[0]

    return types.float64(types.float64), generate


power_of_two: Any = intrinsic(_power_of_two)
series: Any = intrinsic(_series)


@compiled
def exponentiate(values: Floats) -> None:
    """In place, to within three units in the last place: `2^k` times a Taylor series in `x - k log 2`."""
    for i in range(len(values)):
        x = values[i]
        rounded = x * (1 / math.log(2)) + _ROUNDER
        k = rounded - _ROUNDER
        total = series((x - k * _LOG_2_HIGH) - k * _LOG_2_LOW) * power_of_two(rounded)
        values[i] = math.inf if x > _LIMIT else 0.0 if x < -_LIMIT else total
