import numpy as np
import pytest

from stanbounce.compilation.decorators import compiled_entry
from stanbounce.compilation.exponential import exp
from stanbounce.compilation.lanes import LANES, put, take


@compiled_entry
def by_lanes(values):
    for i in range(0, len(values), LANES):
        put(values, i, exp(take(values, i)))
    return values


@compiled_entry
def one_by_one(values):
    for i in range(len(values)):
        values[i] = exp(values[i])
    return values


either_way = pytest.mark.parametrize("exponentiated", [by_lanes, one_by_one])


@either_way
def test_it_agrees_with_the_c_library(exponentiated):
    rng = np.random.default_rng(1)
    values = np.concatenate([rng.uniform(-708, 708, 50_000), rng.standard_normal(50_002), [0.0, -708, 708]])
    np.testing.assert_array_max_ulp(exponentiated(values.copy()), np.exp(values), 3)


@either_way
def test_overflow_and_nan(exponentiated):
    found = exponentiated(np.array([710, 1e300, np.inf, -750, -np.inf, np.nan]))
    np.testing.assert_array_equal(found, [np.inf, np.inf, np.inf, 0, 0, np.nan])
