"""Stan's stored values belong to today's pieces, and the comparison finds what is planted."""

import numpy as np
import pytest
from differential.cases import (
    AGREED,
    DIFFERENT,
    FALSE_ERROR,
    SHIFTED,
    case_named,
    compare,
    read_values,
    stored_pieces,
)
from differential.check import CRASHED, HUNG, Worker
from scipy.special import expit


def test_the_values_are_those_of_todays_pieces():
    recorded = {name: entry["digest"] for name, entry in read_values()["pieces"].items()}
    assert recorded == {piece.name: piece.digest for piece in stored_pieces()}, "Run make_values.py."


def test_every_piece_has_a_value_to_compare():
    for name, entry in read_values()["pieces"].items():
        assert any(isinstance(value, list) for value in entry.get("density") or entry["outputs"]), name


def jacobian(point):
    """Of the shared parameters, of which s, su and p are constrained."""
    gradient, p = np.zeros(len(point)), expit(point[4])
    gradient[3:8] = 1, 1 - 2 * p, 1, 1, 1
    return point[[3, 5, 6, 7]].sum() + np.log(p * (1 - p)), gradient


def exponential(point, shift=0.0, slope=-1.0):
    """The snippet errors.outside_support, which is `a ~ exponential(1)`."""
    if point[1] < 0:
        raise ValueError("a is negative")
    value, gradient = jacobian(point)
    gradient[1] = slope
    return value - point[1] + shift, gradient


@pytest.mark.parametrize(
    ("density", "outcome"),
    [
        (exponential, AGREED),
        (lambda point: exponential(point) if point[1] > 0 else (-np.inf, point), AGREED),
        (lambda point: exponential(point, shift=2), SHIFTED),
        (lambda point: exponential(point, shift=1e-5 * point[1]), DIFFERENT),
        (lambda point: exponential(point, slope=-1.0001), DIFFERENT),
        (lambda point: exponential(point) if point[1] > 0 else jacobian(point), DIFFERENT),
        (lambda point: 1 / 0, FALSE_ERROR),
    ],
)
def test_a_density_is_judged(density, outcome):
    assert compare(case_named("errors.outside_support/model"), density, None).outcome == outcome


@pytest.mark.parametrize(("power", "outcome"), [(2, AGREED), (1, DIFFERENT)])
def test_an_output_is_judged(power, outcome):
    def row(point):
        return [*point, -(point[1] ** power) + 0.1 * point[2] ** 2]

    assert compare(case_named("operators.minus_before_power/outputs"), None, row).outcome == outcome


def test_a_hang_or_a_crash_is_counted_and_the_next_case_runs():
    case, worker = case_named("operators.minus_before_power/model"), Worker(seconds=0)
    try:
        assert worker.judge(case)["fast"].outcome == HUNG
        worker.seconds = 120
        assert worker.judge(case._replace(densities=None))["fast"].outcome == CRASHED
        assert worker.judge(case)["fast"].outcome == AGREED
    finally:
        worker.close()
