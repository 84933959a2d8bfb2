"""Slice samplers for logistic coefficients under the bridge prior, with the local scales integrated out.

They keep the linear predictor up to date, so that one coefficient costs only as much as its column.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from stanbounce.compilation.decorators import Floats, Integers, compiled, compiled_entry
from stanbounce.gibbs.logistic.loss import Line, expand, rise, rise_bounds

_WINDOW = 12.0  # Of a slice, in `asinh(coefficient / unit)`.
_STRETCH_WINDOW = 4.0  # In the log of the global scale.
_NARROWEST = 1e-13  # A slice that shrinks to this share has been lost to rounding, and nothing moves.
_ROWS_PER_UPDATE = 500  # Once a column has been read, more updates are cheap. A long one gets more.
_FEWEST_UPDATES, _MOST_UPDATES = 2, 6


class Columns(NamedTuple):
    """A design in compressed columns."""

    starts: Integers
    rows: NDArray[np.uint32]
    value_starts: Integers  # In `values`. Indicators share its leading run of ones.
    values: Floats
    largest: Floats  # Absolute value.
    events: Floats  # The product with the outcomes.
    information: Floats


class _Coefficient(NamedTuple):
    start: float
    unit: float  # About its standard deviation, were it near zero.
    weight: float  # The prior's penalty is `weight * |coefficient|^exponent`.
    exponent: float


def read_columns(matrix: Any, outcomes: Floats, information: Floats) -> Columns:
    matrix = sparse.csc_array(matrix)
    starts = matrix.indptr.astype(np.int64)
    kept, place = [np.ones(matrix.shape[0])], matrix.shape[0]
    value_starts, largest = np.zeros(matrix.shape[1], np.int64), np.ones(matrix.shape[1])
    for column, values in enumerate(np.split(matrix.data, starts[1:-1])):
        if (values != 1).any():
            value_starts[column], largest[column] = place, np.abs(values).max()
            kept.append(values)
            place += len(values)
    rows = matrix.indices.astype(np.int32, copy=False).view(np.uint32)
    return Columns(starts, rows, value_starts, np.concatenate(kept), largest, outcomes @ matrix, information)


@compiled_entry
def sweep(
    columns: Columns,
    penalised: int,
    exponent: float,
    log_scale: float,
    coefficients: Floats,
    predictor: Floats,
    rng: np.random.Generator,
) -> None:
    """Update each coefficient in turn, and `predictor`. Only the first `penalised` have a prior."""
    gathered, weight = np.empty(len(predictor)), math.exp(-exponent * log_scale)
    log_typical_size = min(max(log_scale - math.log(exponent) / exponent, -200.0), 200.0)
    precision = math.exp(-2 * log_typical_size)
    for column in range(len(coefficients)):
        if column == penalised:
            weight = precision = 0.0
        rows = columns.rows[columns.starts[column] : columns.starts[column + 1]]
        logits, values = gathered[: len(rows)], columns.values[columns.value_starts[column] :]
        for i in range(len(rows)):
            logits[i] = predictor[rows[i]]
        line = Line(logits, values, columns.events[column], columns.largest[column])
        start, unit = coefficients[column], 1 / math.sqrt(columns.information[column] + precision)
        updates = min(_FEWEST_UPDATES + len(rows) // _ROWS_PER_UPDATE, _MOST_UPDATES)
        coefficients[column] = _slice(line, _Coefficient(start, unit, weight, exponent), updates, rng)
        change = coefficients[column] - start
        for i in range(len(rows)):
            predictor[rows[i]] = logits[i] + change * values[i]


@compiled
def _prior_cost(own: _Coefficient, value: float) -> float:
    """Minus the log prior density of `asinh(value / unit)`."""
    size = abs(value)
    power = math.sqrt(size) if own.exponent == 0.5 else size**own.exponent
    return own.weight * power - 0.5 * math.log(own.unit * own.unit + size * size)


@compiled
def _sinh(place: float) -> float:
    """Faster than the library's, which is needed only where the difference would cancel."""
    growth = math.exp(place)
    return 0.5 * (growth - 1 / growth) if abs(place) > 0.01 else math.sinh(place)


@compiled
def _slice(line: Line, own: _Coefficient, updates: int, rng: np.random.Generator) -> float:
    """Slice sample `asinh(coefficient / unit)`.

    On that scale the prior's spike at zero and a mode of the likelihood have similar widths, so that a slice
    often holds both, and one window suits every coefficient.
    """
    expansion, value, place = expand(line), own.start, math.asinh(own.start / own.unit)
    cost, least, most = _prior_cost(own, value), 0.0, 0.0  # The rise in loss at `value` is between these.
    for _ in range(updates):
        budget, low = cost + rng.standard_exponential(), place - _WINDOW * rng.random()
        high = low + _WINDOW
        while high - low > _NARROWEST * (abs(place) + 1e-290):
            trial = low + (high - low) * rng.random()
            new_value = own.unit * _sinh(trial)
            new_cost = _prior_cost(own, new_value)
            new_least, new_most = rise_bounds(line, expansion, new_value - own.start)
            allowed = budget - new_cost
            if new_least - most < allowed <= new_most - least:
                new_least = new_most = rise(line, new_value - own.start)
                if new_least - most < allowed <= new_most - least:
                    least = most = rise(line, value - own.start)
            if new_most - least < allowed:
                value, place, cost, least, most = new_value, trial, new_cost, new_least, new_most
                break
            low, high = (trial, high) if trial < place else (low, trial)
    return value


@compiled_entry
def draw_stretch(line: Line, prior_mean: float, prior_sd: float, rng: np.random.Generator) -> float:
    """Slice sample, from 0, a `shift` that has a normal prior and changes the line by `exp(shift) - 1`."""
    expansion, low = expand(line), -_STRETCH_WINDOW * rng.random()
    budget, high = 0.5 * (prior_mean / prior_sd) ** 2 + rng.standard_exponential(), low + _STRETCH_WINDOW
    while high - low > _NARROWEST:
        shift = low + (high - low) * rng.random()
        change, allowed = math.expm1(shift), budget - 0.5 * ((shift - prior_mean) / prior_sd) ** 2
        least, most = rise_bounds(line, expansion, change)
        if most < allowed or (least < allowed and rise(line, change) < allowed):
            return shift
        low, high = (shift, high) if shift < 0 else (low, shift)
    return 0.0
