"""Vector arithmetic in place. At a few dimensions, a call to BLAS costs more than the work."""

from stanbounce.compilation.decorators import Floats, compiled_sum


@compiled_sum
def dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@compiled_sum
def add_scaled(to: Floats, factor: float, source: Floats) -> None:
    for i in range(len(to)):
        to[i] += factor * source[i]


@compiled_sum
def set_scaled(to: Floats, factor: float, source: Floats) -> None:
    for i in range(len(to)):
        to[i] = factor * source[i]


@compiled_sum
def copy(to: Floats, source: Floats) -> None:
    for i in range(len(to)):
        to[i] = source[i]


@compiled_sum
def negate(vector: Floats) -> None:
    for i in range(len(vector)):
        vector[i] = -vector[i]


@compiled_sum
def fill(vector: Floats, value: float) -> None:
    for i in range(len(vector)):
        vector[i] = value


@compiled_sum
def total(vector: Floats) -> float:
    result = 0.0
    for i in range(len(vector)):
        result += vector[i]
    return result
