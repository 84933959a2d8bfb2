"""Finding a first point with a density, and saying why there is none."""

import json

import numpy as np
import pytest
from stan_programs import CASES, load

import stanbounce
from stanbounce import DataError, InitializationError
from stanbounce.dynamics.request import Request
from stanbounce.results.diagnostics import mcse_mean
from stanbounce.targets.stan import StanTarget
from stanbounce.warmup.starts import HOPELESS, Start, first_stream, start_chains
from stanbounce.warmup.task import Task

UNSCALED = CASES / "init_unscaled"


def unscaled(units):
    data = json.loads((UNSCALED / "data.json").read_text())
    return load((UNSCALED / "model.stan").read_text(), data | {"income": np.multiply(data["income"], units)})


def start(model, seed=1, init=None):
    job = Start(0, first_stream(np.random.SeedSequence(seed)), False, init)
    return job(StanTarget(model).open()).state


@pytest.mark.parametrize("units", [0.01, 1, 1e6])
def test_a_predictor_in_raw_units(units):
    fit = stanbounce.sample(unscaled(units), seed=1)
    draws = np.stack([fit["a"], fit["b"] * units * 1e5, fit["shape"]], axis=-1)
    mean, sd = np.array([[2.05, 2.25, 2.43], [0.10, 0.52, 0.53]])
    # The case's figures are rounded, and come from 4,000 draws of their own.
    assert (abs(draws.mean((0, 1)) - mean) < 4 * np.hypot(mcse_mean(draws), sd / 50) + 0.005).all()
    np.testing.assert_allclose(draws.std((0, 1)), sd, rtol=0.1)


def test_starts_on_the_brink_of_overflow_are_passed_over():
    model = unscaled(0.01)
    assert all(start(model, seed).log_density > -HOPELESS for seed in range(50))


def test_a_start_is_found_where_every_density_is_tiny():
    state = start(load("parameters { real mu; } model { 1e12 ~ normal(mu, 1); }"))
    assert state.log_density == pytest.approx(-0.5e24)


def test_shrinking_leaves_the_given_values_alone():
    point = start(unscaled(1e6), init={"a": 1.5}).point
    assert point[0] == 1.5 and 0 < abs(point[1]) < 1e-7


def test_a_large_correlation_matrix():
    model = load("parameters { corr_matrix[100] R; } model { rep_vector(1, 100) ~ multi_normal(R[1]', R); }")
    assert np.isfinite(start(model).log_density)


def test_nan_data():
    with pytest.raises(InitializationError, match="variable 'x' holds NaN at element 2\\.") as caught:
        stanbounce.sample(CASES / "nan_data" / "model.stan", CASES / "nan_data" / "data.json", seed=1)
    assert "inits" not in str(caught.value)


def test_every_variable_that_matters_is_named():
    code = """data { real s; matrix[2, 3] X; vector[2] unused; vector[2] later; } parameters { real b; }
    model { b ~ normal(sum(X), s); } generated quantities { real c = sum(later); }"""
    gaps = [np.nan, 1]
    model = load(code, {"s": np.nan, "X": [[1, 2, np.nan], [np.nan, 5, 6]], "unused": gaps, "later": gaps})
    with pytest.raises(
        InitializationError, match=r"'s' holds NaN; 'X' holds NaN at element \[1, 3\] and 1 more\."
    ):
        start(model)


def test_nan_that_breaks_the_transformed_data():
    with pytest.raises(DataError, match="'x' holds NaN at element 1"):
        load("data { vector[2] x; } transformed data { real<lower=0> s = sd(x); }", {"x": [np.nan, 1]})


def test_an_infinite_offset():
    code = "data { vector[2] shift; } parameters { real a; } model { {1, 2} ~ poisson_log(a + shift); }"
    with pytest.raises(InitializationError, match="'shift' holds -Inf at element 2"):
        start(load(code, {"shift": [0, -np.inf]}))


def test_without_nan_the_advice_is_about_inits():
    with pytest.raises(InitializationError, match="Give inits inside the support"):
        start(load("parameters { real x; } model { x ~ uniform(5, 6); }"))


@pytest.mark.parametrize(("places", "common"), [((5, 8), True), ((5, -8), False), ((5, 40), False)])
def test_chains_share_a_first_fit_only_at_one_gaussian_mode(places, common):
    code = """parameters { real x; }
    model { target += x > 20 ? -30 * abs(x - 30) : log_sum_exp(-(x - 6)^2 / 2, -(x + 6)^2 / 2); }"""
    target = StanTarget(load(code, {}))
    inits, seeds, handle = (
        [target.read_init({"x": x}) for x in places],
        np.random.SeedSequence(1).spawn(2),
        target.open(),
    )
    first, second = start_chains(
        Task(target, Request(), inits, seeds, lambda jobs: [job(handle) for job in jobs]), True
    ).chains
    assert (first.tuning is second.tuning) == common
    np.testing.assert_allclose(
        [first.tuning.whitening.centre, first.tuning.whitening.scale], [[6], [1]], atol=0.05
    )
