"""The step from the states of a series to its innovations, for a model that is written in the innovations.

    u[i] = (v[i] - sum over k of phi[k] v[i - k]) / s[i]

Each innovation `u[i]` of a random walk or an autoregression moves all later states, so their curvature is
dense. That of the states `v` is banded. `series.py` finds such series. With no `phi` it only divides, which
`local_scales.py` and `unscaling.py` use.
"""

import math
from dataclasses import dataclass

import numpy as np

from stanbounce.compilation.decorators import Floats, Integers, compiled
from stanbounce.compilation.layout import scratch
from stanbounce.compilation.vectors import copy


@dataclass(frozen=True)
class Recursion:
    members: Integers
    scales: Integers  # The node of each member's `s`.
    # Each term takes from a row a coefficient times a node times a column's state. Earlier states come first.
    rows: Integers
    columns: Integers
    nodes: Integers
    coefficients: Floats

    states = scratch(
        lambda self: int(self.columns.max(initial=0)) + 1
    )  # The coordinates up to the last column.
    innovations = scratch(lambda self: len(self.members))


NONE = Recursion(*np.empty((5, 0), np.uint32), np.empty(0))  # type: ignore[call-arg]


@compiled
def forward(step: Recursion, values: Floats, vector: Floats) -> float:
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
def invert(step: Recursion, values: Floats, vector: Floats) -> None:
    for m in range(len(step.members)):
        vector[step.members[m]] *= values[step.scales[m]]
    for t in range(len(step.rows)):
        vector[step.rows[t]] += step.coefficients[t] * values[step.nodes[t]] * vector[step.columns[t]]


@compiled
def pull_back(step: Recursion, values: Floats, pulls: Floats, gradient: Floats) -> None:
    """Adds the derivatives by the tape's nodes to `pulls`."""
    for m in range(len(step.members)):
        inverse = 1.0 / values[step.scales[m]]
        pulls[step.scales[m]] += inverse * (1.0 - gradient[step.members[m]] * step.innovations[m])
        gradient[step.members[m]] *= inverse
    for t in range(len(step.rows)):
        pull = step.coefficients[t] * gradient[step.rows[t]]
        pulls[step.nodes[t]] -= pull * step.states[step.columns[t]]
        gradient[step.columns[t]] -= pull * values[step.nodes[t]]
