"""Loops that stanli's optimiser gets wrong still give the values that their programs state."""

import json
import os
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats
from stan_programs import assert_moments

import stanbounce
from stanbounce import Model

T, K = 12, 3
Y = np.sin(np.arange(T * K)).reshape(T, K)
DATA = json.dumps({"y": Y.tolist()})
HEAD = f"data {{ array[{T}] vector[{K}] y; }} parameters {{ vector[{T}] x; vector[{K}] m; vector[{K}] s; }}"
# The body of a loop over `t`, and the sum of what it adds to the target.
LOOPS = {
    "normal_lpdf(x[t] | m, e)": lambda x, m, e: stats.norm.logpdf(x[:, None], m, e).sum(),
    "normal_lpdf(y[t, 1] | m * x[t], e[1])": lambda x, m, e: stats.norm.logpdf(
        Y[:, :1], np.outer(x, m), e[0]
    ).sum(),
    "cauchy_lpdf(y[t] | x[t], e)": lambda x, m, e: stats.cauchy.logpdf(Y, x[:, None], e).sum(),
    "normal_lpdf(m | y[t] + x[t], e[2])": lambda x, m, e: stats.norm.logpdf(m, Y + x[:, None], e[1]).sum(),
}
POINT = np.cos(np.arange(T + 2 * K))
PARTS = POINT[:T], POINT[T:-K], np.exp(POINT[-K:])
# Each of its 3 terms has variance 1, so `x[t]` has mean 1 and variance 1/3.
REPEATED = """transformed data { vector[3] m = [0, 1, 2]'; vector[3] s = [1, 1, 1]'; }
parameters { vector[12] x; } model { for (t in 1:12) x[t] ~ normal(m, s); }"""


def looping(term):
    return Model.from_source(
        f"{HEAD} model {{ vector[{K}] e = exp(s); for (t in 1:{T}) target += {term}; }}", DATA
    )


def density(model):
    return model.bridgestan().log_density_gradient(POINT)[0]


@pytest.mark.parametrize("term", LOOPS)
def test_the_density_is_the_one_that_the_program_states(term):
    model = looping(term)
    assert density(model) == pytest.approx(LOOPS[term](*PARTS))
    assert density(pickle.loads(pickle.dumps(model))) == density(model)
    assert Model(model.bridgestan())._loaded.instance.density(POINT)[0] == pytest.approx(density(model))


@pytest.mark.parametrize("term", LOOPS)
def test_so_are_the_outputs(term):
    block = f"vector[{K}] e = exp(s); vector[{T}] each; for (t in 1:{T}) each[t] = {term};"
    library = Model.from_source(f"{HEAD} generated quantities {{ {block} }}", DATA).bridgestan()
    outputs = library.param_constrain(POINT, include_gq=True, rng=library.new_rng(1))
    assert outputs[-T:].sum() == pytest.approx(LOOPS[term](*PARTS))


@pytest.mark.parametrize("fast_math", [True, False])
def test_so_are_the_draws_on_every_thread(fast_math):
    fit = stanbounce.sample(Model.from_source(REPEATED, "{}"), seed=1, cores=2, fast_math=fast_math)
    assert_moments(fit["x"][..., 5], 1.0, 3**-0.5)
    assert not fit.warnings


def test_models_that_need_other_passes_can_load_at_once_and_leave_the_environment_as_it_was():
    before = dict(os.environ)
    with ThreadPoolExecutor(4) as threads:
        models = list(threads.map(looping, [*LOOPS] * 5))
    found = [model._loaded.instance.density(POINT)[0] for model in models]
    assert found == pytest.approx([truth(*PARTS) for truth in LOOPS.values()] * 5)
    assert dict(os.environ) == before


@pytest.mark.parametrize("scale", [10, 100, 5000])
def test_a_probability_that_rounds_to_one_costs_no_optimisation(scale):
    code = """data { vector[36] x; array[36] int y; } parameters { real a, b; }
      model { for (n in 1:36) y[n] ~ bernoulli(inv_logit(a + b * x[n])); }"""
    loaded = Model.from_source(code, {"x": scale * Y.ravel(), "y": np.arange(36) % 2})._loaded
    assert loaded.form == "optimised" and loaded.build.fast


def test_a_stand_in_serves_where_only_the_density_calls_it():
    code = "parameters { array[2] vector[2] x; } model { target += log_mix([0.25, 0.75]', x); }"
    found = Model.from_source(code, {})._loaded.instance.density(np.full(4, 2.0))[0]
    assert found == pytest.approx(4)


def test_a_loop_that_is_fused_rightly_stays_fused():
    assert looping("normal_lpdf(y[t, 1] | x[t], e[1])")._loaded.form == "optimised"


@pytest.mark.parametrize(
    "rest",
    [
        'model { if (x < 50) reject("low"); }',
        "generated quantities { real y = 0; while (y < 50) y = normal_rng(x, 1); }",
    ],
)
def test_a_model_that_cannot_be_checked_is_not_optimised(rest):
    model = Model.from_source(f"parameters {{ real x; }} {rest}", "{}")
    assert model._loaded.form == "unoptimised"
