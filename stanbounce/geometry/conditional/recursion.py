"""The step from the states of a series to its innovations, for a model that is written in the innovations.

    u[i] = (v[i] - sum over k of phi[k] v[i - k]) / s[i]

Each innovation `u[i]` of a random walk or an autoregression moves all later states, so their curvature is
dense. That of the states `v` is banded. `series.py` finds such series. With no `phi` it only divides, which
`local_scales.py` and `unscaling.py` use.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from stanbounce.compilation.decorators import Floats, Integers, compiled, compiled_view, private_zeros
from stanbounce.compilation.vectors import copy
from stanbounce.targets.native import floats_at, indices_at


class NativeRecursion(NamedTuple):
    members: Integers
    scales: Integers
    rows: Integers
    columns: Integers
    nodes: Integers
    coefficients: Floats
    states: Floats
    innovations: Floats


@dataclass(frozen=True)
class Recursion:
    members: Integers
    scales: Integers  # The node of each member's `s`.
    # Each term takes from a row a coefficient times a node times a column's state. Earlier states come first.
    rows: Integers
    columns: Integers
    nodes: Integers
    coefficients: Floats

    def native(self, dimension: int) -> NativeRecursion:
        states = private_zeros(dimension if len(self.members) else 0)
        terms = self.rows, self.columns, self.nodes, self.coefficients
        return NativeRecursion(self.members, self.scales, *terms, states, private_zeros(len(self.members)))


NONE = Recursion(*np.empty((5, 0), np.uint32), np.empty(0))  # type: ignore[call-arg]


@compiled_view
def unpack(table: Any, at: int) -> NativeRecursion:
    return NativeRecursion(
        indices_at(table[at], table[at + 1]),
        indices_at(table[at + 2], table[at + 3]),
        indices_at(table[at + 4], table[at + 5]),
        indices_at(table[at + 6], table[at + 7]),
        indices_at(table[at + 8], table[at + 9]),
        floats_at(table[at + 10], table[at + 11]),
        floats_at(table[at + 12], table[at + 13]),
        floats_at(table[at + 14], table[at + 15]),
    )


@compiled
def forward(step: NativeRecursion, values: Floats, vector: Floats) -> float:
    """Returns the log Jacobian. `values` are the tape's."""
    copy(step.states, vector)
    for t in range(len(step.rows)):
        vector[step.rows[t]] -= step.coefficients[t] * values[step.nodes[t]] * step.states[step.columns[t]]
    log_jacobian, product = 0.0, 1.0  # One logarithm serves many scales.
    for m in range(len(step.members)):
        product *= values[step.scales[m]]
        if not 1e-100 < product < 1e100:
            log_jacobian, product = log_jacobian - math.log(product), 1.0
        vector[step.members[m]] = step.innovations[m] = vector[step.members[m]] / values[step.scales[m]]
    return log_jacobian - math.log(product)


@compiled
def invert(step: NativeRecursion, values: Floats, vector: Floats) -> None:
    for m in range(len(step.members)):
        vector[step.members[m]] *= values[step.scales[m]]
    for t in range(len(step.rows)):
        vector[step.rows[t]] += step.coefficients[t] * values[step.nodes[t]] * vector[step.columns[t]]


@compiled
def pull_back(step: NativeRecursion, values: Floats, pulls: Floats, gradient: Floats) -> None:
    """Adds the derivatives by the tape's nodes to `pulls`."""
    for m in range(len(step.members)):
        inverse = 1.0 / values[step.scales[m]]
        pulls[step.scales[m]] += inverse * (1.0 - gradient[step.members[m]] * step.innovations[m])
        gradient[step.members[m]] *= inverse
    for t in range(len(step.rows)):
        pull = step.coefficients[t] * gradient[step.rows[t]]
        pulls[step.nodes[t]] -= pull * step.states[step.columns[t]]
        gradient[step.columns[t]] -= pull * values[step.nodes[t]]
