"""Whatever the user fixes is obeyed, and warm-up tunes the rest."""

import numpy as np
import pytest
from known import KNOWN, assert_matches

import stanbounce

CONSTRAINED = KNOWN["constrained"]
FIXED = [
    {"surrogate": "flat"},
    {"surrogate": "gaussian"},
    {"surrogate": "target"},
    {"surrogate": "flat", "integrator": "delayed"},
    {"surrogate": "gaussian", "integrator": "midpoint", "inertia": "single"},
    {"integrator": "delayed"},
    {"inertia": "coordinate"},
    {"metric": "unit"},
    {"metric": "unit", "surrogate": "gaussian"},
    {"metric": "diagonal"},
    {"metric": "low-rank"},
    {"metric": "dense"},
    {"step_size": 0.3},
    {"travel_time": 2.0},
    {"step_size": 0.25, "travel_time": 1.5, "surrogate": "flat"},
]


def sample(**options):
    return stanbounce.sample(CONSTRAINED.target.model, seed=1, **options)


@pytest.mark.parametrize("fixed", FIXED, ids=lambda fixed: "-".join(map(str, fixed.values())))
def test_fixed_options_are_obeyed_and_the_draws_are_right(fixed):
    fit = sample(draws=2000, **fixed)
    assert {name: fit.dynamics[name] for name in fixed} == fixed
    assert not ("metric" in fixed and fit.dynamics["warp"])
    assert fit.stats["n_bounces"].any() == (fit.dynamics["surrogate"] != "target")
    assert_matches(fit.columns("parameters")[1], CONSTRAINED.marginals)


def test_a_fixed_step_and_travel_time_set_the_number_of_evaluations():
    fit = sample(surrogate="target", step_size=0.1, travel_time=0.7, draws=50)
    assert np.all(fit.stats["n_evaluations"] == 7 * fit.dynamics["transitions_per_draw"])


@pytest.mark.parametrize("warmup", [0, 1, 2, 5, 17, 300])
@pytest.mark.parametrize("surrogate", [None, "gaussian", "flat"])
def test_the_length_of_warm_up_is_obeyed(warmup, surrogate):
    fit = sample(warmup=warmup, surrogate=surrogate, draws=20)
    assert fit._info.warmup_iterations == warmup
    assert np.isfinite(fit["sorted"]).all()


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"integrator": "delayed", "surrogate": "target"}, "flow is exact"),
        ({"integrator": "delayed", "inertia": "coordinate"}, "cannot be shared"),
        ({"step_size": 2.0, "travel_time": 1.0}, "longer than travel_time"),
        ({"metric": "dense", "warmup": 0}, "fitted in warm-up"),
        ({"inertia": [["share", "sortd"]]}, "sortd"),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(options, reason):
    with pytest.raises(stanbounce.OptionError, match=reason):
        sample(**options)
