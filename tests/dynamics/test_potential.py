"""Which failed evaluations are counted against the program."""

import numpy as np
import pytest

import stanbounce
from stanbounce.dynamics.potential import Tally, evaluate_at, new_phase, new_potential
from stanbounce.geometry.whitening import Whitening
from stanbounce.targets.stan import StanTarget


@pytest.mark.parametrize("statement", ["0.5 ~ normal(sqrt(x), 3);", "target += sqrt(x);"])
@pytest.mark.parametrize(("place", "counted"), [(-1.0, 1), (np.nan, 0), (-np.inf, 0)])
def test_nan_is_the_programs_fault_only_at_a_finite_point(statement, place, counted):
    """The first statement raises an error, and the second returns NaN."""
    model = stanbounce.Model.from_source(f"parameters {{ real x; }} model {{ {statement} }}", "{}")
    handle = StanTarget(model).open()
    potential = new_potential(handle, Whitening.unit(1))
    assert not evaluate_at(potential, new_phase(1), np.array([place]))
    assert potential.tally[Tally.UNDEFINED] == counted
