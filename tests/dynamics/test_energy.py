import numpy as np
import pytest
from stan_programs import assert_moments, load

import stanbounce


@pytest.mark.parametrize(
    "options",
    [{}, {"surrogate": "target"}, {"integrator": "midpoint"}, {"travel_time": "no-u-turn"}],
    ids=str,
)
def test_on_a_gaussian_the_energy_is_gamma(options):
    """The potential and the kinetic energy are each half of a chi-squared variable."""
    model = load("parameters { vector[8] x; } model { x ~ normal(1, 5); }")
    assert_moments(stanbounce.sample(model, seed=1, **options).stats["energy"], 8, np.sqrt(8))
