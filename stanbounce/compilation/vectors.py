"""Vector arithmetic in place. At a few dimensions, a call to BLAS costs more than the work."""

import math

from stanbounce.compilation.decorators import Floats, compiled_shared, compiled_sum
from stanbounce.compilation.lanes import LANES, add_up, repeated, take_whole

_BLOCK = 64
SHORT = 32  # Beyond this length, LLVM's own loop wins by keeping several sums at once.


@compiled_shared
def dot(a: Floats, b: Floats) -> float:
    if len(a) > SHORT:
        return _long_dot(a, b)
    whole, sums, rest = len(a) & -LANES, repeated(0.0), 0.0
    for i in range(0, whole, LANES):
        sums += take_whole(a, i) * take_whole(b, i)
    for i in range(len(a) & (LANES - 1)):
        rest += a[whole + i] * b[whole + i]
    return add_up(sums) + rest


@compiled_sum
def _long_dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@compiled_shared
def add_scaled(to: Floats, factor: float, source: Floats) -> None:
    for i in range(len(to)):
        to[i] += factor * source[i]


@compiled_shared
def set_scaled(to: Floats, factor: float, source: Floats) -> None:
    for i in range(len(to)):
        to[i] = factor * source[i]


@compiled_shared
def copy(to: Floats, source: Floats) -> None:
    for i in range(len(to)):
        to[i] = source[i]


@compiled_shared
def negate(vector: Floats) -> None:
    for i in range(len(vector)):
        vector[i] = -vector[i]


@compiled_sum
def fill(vector: Floats, value: float) -> None:
    for i in range(len(vector)):
        vector[i] = value


@compiled_sum
def log_product(vector: Floats) -> float:
    """Of positive numbers. One logarithm serves many, unless their product leaves the safe range."""
    result = 0.0
    for first in range(0, len(vector), _BLOCK):
        block, product = vector[first : first + _BLOCK], 1.0
        for i in range(len(block)):
            product *= block[i]
        if 1e-200 < product < 1e200:
            result += math.log(product)
        else:
            for i in range(len(block)):
                result += math.log(block[i])
    return result
