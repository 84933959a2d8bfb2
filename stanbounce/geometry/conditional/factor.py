"""A sparse Cholesky factor `L` of `Q`, found anew at each evaluation, with its solves and their derivatives.

It is stored by columns, each with its diagonal first, and with `h` as a last row, which the factorisation
turns into `L^-1 h`. A pivot `q` is replaced by `hypot(q, floor)`, so `L` is invertible even where `Q` is not
positive definite.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from stanbounce.compilation.decorators import Floats, Integers, compiled, compiled_sum
from stanbounce.compilation.vectors import fill
from stanbounce.geometry.conditional.tape import NativeTape, reverse_tape, run_tape

_index: Any = np.uint64  # Mixed with a signed integer, it would make a float.


class Factor(NamedTuple):
    """`Conditional` describes the first fields."""

    latent: Integers
    given: Integers
    starts: Integers
    rows: Integers
    targets: Integers
    slots: Integers
    nodes: Integers
    coefficients: Floats
    floors: Floats
    values: Floats  # Of the tape's nodes. These and the factor are kept until a given coordinate changes.
    slopes: Floats
    node_pulls: Floats
    factor: Floats  # The diagonal holds reciprocals.
    factor_pulls: Floats
    pivot_slopes: Floats  # Of each log diagonal element, by its pivot.
    solution: Floats  # The latent values, then -1 for the row of `h`, then the log Jacobian.
    solution_pulls: Floats


@compiled
def assemble(native: Factor, tape: NativeTape, vector: Floats) -> bool:
    """Put `Q` and `h` in the factor's place. False if it already holds the factor that they would give."""
    values, changed = native.values, native.values[len(vector)] != 1.0
    for i in native.given:
        changed |= values[i] != vector[i]
        values[i] = vector[i]
    if changed:
        run_tape(tape, values, native.slopes)
        fill(native.factor, 0.0)
        for term in range(len(native.slots)):
            native.factor[native.slots[term]] += native.coefficients[term] * values[native.nodes[term]]
    return changed


@compiled
def factorise(native: Factor) -> None:
    factor, starts, one = native.factor, native.starts, _index(1)
    target, log_jacobian, product = _index(0), 0.0, 1.0  # One logarithm serves many pivots.
    for j in range(len(native.latent)):
        first, end = _index(starts[j]), _index(starts[j + 1])
        pivot = factor[first]
        inverse = 1.0 / math.sqrt(pivot * pivot + native.floors[j] * native.floors[j])
        factor[first], native.pivot_slopes[j] = math.sqrt(inverse), 0.5 * pivot * inverse * inverse
        product *= factor[first]
        if not 1e-100 < product < 1e100:
            log_jacobian, product = log_jacobian + math.log(product), 1.0
        for a in range(first + one, end):
            factor[a] *= factor[first]
        for a in range(first + one, end - one):
            later, value = _index(starts[native.rows[a]]), factor[a]
            if starts[native.rows[a] + one] - later == end - a:
                _subtract(factor, later, value, a, end - a)
            else:
                for b in range(a, end):
                    factor[native.targets[target]] -= value * factor[b]
                    target += one
    native.solution[len(native.latent)] = -1.0
    native.solution[len(native.latent) + 1] = log_jacobian + math.log(product)


@compiled_sum
def _subtract(factor: Floats, later: int, value: float, start: int, count: int) -> None:
    for k in range(count):
        factor[later + k] -= value * factor[start + k]


@compiled
def solve(native: Factor, vector: Floats) -> None:
    factor, solution, one = native.factor, native.solution, _index(1)
    for j in range(len(native.latent) - 1, -1, -1):
        first, total = _index(native.starts[j]), vector[native.latent[j]]
        for a in range(first + one, _index(native.starts[j + 1])):
            total -= factor[a] * solution[native.rows[a]]
        vector[native.latent[j]] = solution[j] = total * factor[first]


@compiled
def multiply(native: Factor, vector: Floats) -> None:
    factor, solution, one = native.factor, native.solution, _index(1)
    for j in range(len(native.latent) - 1, -1, -1):
        first, solution[j] = _index(native.starts[j]), vector[native.latent[j]]
        total = solution[j] / factor[first]
        for a in range(first + one, _index(native.starts[j + 1])):
            total += factor[a] * solution[native.rows[a]]
        vector[native.latent[j]] = total


@compiled
def reverse_solve(native: Factor, gradient: Floats) -> None:
    """Leaves the derivatives by the factor's entries, and on the diagonal by their logarithms."""
    factor, pulls, solution, one = native.factor, native.solution_pulls, native.solution, _index(1)
    fill(pulls, 0.0)
    for j in range(len(native.latent)):
        first, pull = _index(native.starts[j]), pulls[j] + gradient[native.latent[j]]
        native.factor_pulls[first] = 1.0 - pull * solution[j]
        gradient[native.latent[j]] = pull = pull * factor[first]
        for a in range(first + one, _index(native.starts[j + 1])):
            pulls[native.rows[a]] -= factor[a] * pull
            native.factor_pulls[a] = -pull * solution[native.rows[a]]


@compiled
def reverse_factorise(native: Factor) -> None:
    factor, pulls, starts, one = native.factor, native.factor_pulls, native.starts, _index(1)
    target = _index(len(native.targets))
    for j in range(len(native.latent) - 1, -1, -1):
        first, end = _index(starts[j]), _index(starts[j + 1])
        for back in range(_index(2), end - first):
            a = end - back
            later, value, total = _index(starts[native.rows[a]]), factor[a], 0.0
            if starts[native.rows[a] + one] - later == back:
                total = _reverse_subtract(factor, pulls, later, a, back)
            else:
                target -= back
                for k in range(back):
                    pull = pulls[native.targets[target + k]]
                    total += pull * factor[a + k]
                    pulls[a + k] -= value * pull
            pulls[a] -= total
        by_log_diagonal = pulls[first]
        for a in range(first + one, end):
            by_log_diagonal -= pulls[a] * factor[a]
            pulls[a] *= factor[first]
        pulls[first] = by_log_diagonal * native.pivot_slopes[j]


@compiled_sum
def _reverse_subtract(factor: Floats, pulls: Floats, later: int, start: int, count: int) -> float:
    value, total = factor[start], 0.0
    for k in range(count):
        pull = pulls[later + k]
        total += pull * factor[start + k]
        pulls[start + k] -= value * pull
    return total


@compiled
def reverse_assemble(native: Factor, tape: NativeTape, gradient: Floats) -> None:
    """Adds to whatever `node_pulls` already holds."""
    pulls = native.node_pulls
    for term in range(len(native.slots)):
        pulls[native.nodes[term]] += native.coefficients[term] * native.factor_pulls[native.slots[term]]
    reverse_tape(tape, native.values, native.slopes, pulls)
    for i in native.given:
        gradient[i] += pulls[i]
