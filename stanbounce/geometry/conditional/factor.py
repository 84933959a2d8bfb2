"""A sparse Cholesky factor `L` of `Q`, found anew at each evaluation, with its solves and their derivatives.

It is stored by columns, each with its diagonal first, and with `h` as a last row, which the factorisation
turns into `L^-1 h`. A pivot `q` is replaced by `hypot(q, floor)`, so `L` is invertible even where `Q` is not
positive definite.
"""

import math
from dataclasses import dataclass

from stanbounce.compilation.decorators import Floats, Integers, compiled, compiled_view
from stanbounce.compilation.layout import derived, scratch
from stanbounce.compilation.vectors import fill
from stanbounce.geometry.conditional.tape import Tape, reverse_tape, run_tape
from stanbounce.geometry.conditional.updates import (
    PANEL,
    SHORTEST,
    Columns,
    by_column,
    by_panel,
    reverse_by_column,
    reverse_by_panel,
    signed,
    starts_panel,
    unsigned,
)


@dataclass(frozen=True)
class Factor:
    tape: Tape
    latent: Integers  # The coordinate of each column, in the order of elimination.
    given: Integers  # The other coordinates.
    starts: Integers  # Of the columns, and the end of the last.
    rows: Integers
    # For each pair of a column's entries, in the order of `factorise`, the entry that their product is taken
    # from. Left out where those are all of a later column, which makes a dense update.
    targets: Integers
    # Each term adds a coefficient times a node of the tape to an entry.
    slots: Integers
    nodes: Integers
    coefficients: Floats
    floors: Floats  # Of each pivot.

    native_tape = derived(lambda self: self.tape.native())
    # Of the tape's nodes. These and the factor are kept until a given coordinate changes.
    values = scratch(lambda self: len(self.latent) + len(self.given) + 1 + len(self.tape.ops))
    slopes = scratch(lambda self: len(self.tape.ops))
    node_pulls = scratch(lambda self: len(self.values))
    factor = scratch(lambda self: len(self.rows))  # The diagonal holds reciprocals.
    factor_pulls = scratch(lambda self: len(self.rows))
    pivot_slopes = scratch(lambda self: len(self.latent))  # Of each log diagonal element, by its pivot.
    # The latent values, then -1 for the row of `h`, then the log Jacobian.
    solution = scratch(lambda self: len(self.latent) + 2)
    solution_pulls = scratch(lambda self: len(self.latent) + 1)


@compiled
def assemble(native: Factor, vector: Floats) -> bool:
    """Put `Q` and `h` in the factor's place. False if it already holds the factor that they would give."""
    values, changed = native.values, native.values[len(vector)] != 1.0
    for i in native.given:
        changed |= values[i] != vector[i]
        values[i] = vector[i]
    if changed:
        run_tape(native.native_tape, values, native.slopes)
        fill(native.factor, 0.0)
        for term in range(len(native.slots)):
            native.factor[native.slots[term]] += native.coefficients[term] * values[native.nodes[term]]
    return changed


@compiled_view
def _columns(native: Factor) -> Columns:
    return Columns(native.starts, native.rows, native.targets, native.factor, native.factor_pulls)


@compiled
def factorise(native: Factor) -> None:
    factor, columns = native.factor, _columns(native)
    target, log_jacobian, product = signed(0), 0.0, 1.0  # One logarithm serves many pivots.
    waiting = 0  # The columns of a panel that are still to be finished.
    for j in range(len(native.latent)):
        first, end = signed(native.starts[j]), signed(native.starts[j + 1])
        pivot = factor[unsigned(first)]
        inverse = 1.0 / math.sqrt(pivot * pivot + native.floors[j] * native.floors[j])
        factor[unsigned(first)] = scale = math.sqrt(inverse)
        native.pivot_slopes[j] = 0.5 * pivot * inverse * inverse
        product *= scale
        if not 1e-100 < product < 1e100:
            log_jacobian, product = log_jacobian + math.log(product), 1.0
        for a in range(first + 1, end):
            factor[unsigned(a)] *= scale
        if not waiting and end - first >= SHORTEST and starts_panel(native.starts, native.rows, j):
            waiting = PANEL
        target = by_column(columns, first + 1, first + waiting if waiting else end - 1, end, target)
        if waiting == 1:
            target = by_panel(columns, j + 1 - PANEL, target)
        waiting = max(0, waiting - 1)
    native.solution[len(native.latent)] = -1.0
    native.solution[len(native.latent) + 1] = log_jacobian + math.log(product)


@compiled
def solve(native: Factor, vector: Floats) -> None:
    factor, solution, one = native.factor, native.solution, unsigned(1)
    for j in range(len(native.latent) - 1, -1, -1):
        first, total = unsigned(native.starts[j]), vector[native.latent[j]]
        for a in range(first + one, unsigned(native.starts[j + 1])):
            total -= factor[a] * solution[native.rows[a]]
        vector[native.latent[j]] = solution[j] = total * factor[first]


@compiled
def multiply(native: Factor, vector: Floats) -> None:
    factor, solution, one = native.factor, native.solution, unsigned(1)
    for j in range(len(native.latent) - 1, -1, -1):
        first, solution[j] = unsigned(native.starts[j]), vector[native.latent[j]]
        total = solution[j] / factor[first]
        for a in range(first + one, unsigned(native.starts[j + 1])):
            total += factor[a] * solution[native.rows[a]]
        vector[native.latent[j]] = total


@compiled
def reverse_solve(native: Factor, gradient: Floats) -> None:
    """Leaves the derivatives by the factor's entries, and on the diagonal by their logarithms."""
    factor, pulls, solution, one = native.factor, native.solution_pulls, native.solution, unsigned(1)
    fill(pulls, 0.0)
    for j in range(len(native.latent)):
        first, pull = unsigned(native.starts[j]), pulls[j] + gradient[native.latent[j]]
        native.factor_pulls[first] = 1.0 - pull * solution[j]
        gradient[native.latent[j]] = pull = pull * factor[first]
        for a in range(first + one, unsigned(native.starts[j + 1])):
            pulls[native.rows[a]] -= factor[a] * pull
            native.factor_pulls[a] = -pull * solution[native.rows[a]]


@compiled
def reverse_factorise(native: Factor) -> None:
    """Any division into panels gives the same sums, so it need not be that of `factorise`."""
    factor, pulls, columns = native.factor, native.factor_pulls, _columns(native)
    target, place = len(native.targets), 0  # From the end of a panel, counting from 1.
    for j in range(len(native.latent) - 1, -1, -1):
        first, end = signed(native.starts[j]), signed(native.starts[j + 1])
        place = place + 1 if 0 < place < PANEL else 0
        if (
            not place
            and end - first > SHORTEST - PANEL
            and starts_panel(native.starts, native.rows, j + 1 - PANEL)
        ):
            target, place = reverse_by_panel(columns, j + 1 - PANEL, target, native.solution_pulls), 1
        target = reverse_by_column(columns, first + 1, first + place if place else end - 1, end, target)
        by_log_diagonal, scale = pulls[unsigned(first)], factor[unsigned(first)]
        for a in range(first + 1, end):
            by_log_diagonal -= pulls[unsigned(a)] * factor[unsigned(a)]
            pulls[unsigned(a)] *= scale
        pulls[unsigned(first)] = by_log_diagonal * native.pivot_slopes[j]


@compiled
def reverse_assemble(native: Factor, gradient: Floats) -> None:
    """Adds to whatever `node_pulls` already holds."""
    pulls = native.node_pulls
    for term in range(len(native.slots)):
        pulls[native.nodes[term]] += native.coefficients[term] * native.factor_pulls[native.slots[term]]
    reverse_tape(native.native_tape, native.values, native.slopes, pulls)
    for i in native.given:
        gradient[i] += pulls[i]
