import numpy as np

from stanbounce.compilation.decorators import compiled_entry
from stanbounce.compilation.exponential import exponentiate


@compiled_entry
def exponentiated(values):
    exponentiate(values)
    return values


def test_it_agrees_with_the_c_library():
    rng = np.random.default_rng(1)
    values = np.concatenate([rng.uniform(-708, 708, 50_000), rng.standard_normal(50_001), [0.0, -708, 708]])
    np.testing.assert_array_max_ulp(exponentiated(values.copy()), np.exp(values), 3)


def test_overflow_and_nan():
    found = exponentiated(np.array([710, 1e300, np.inf, -750, -np.inf, np.nan]))
    np.testing.assert_array_equal(found, [np.inf, np.inf, np.inf, 0, 0, np.nan])
