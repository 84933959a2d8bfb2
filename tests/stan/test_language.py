"""Programs that stanli mistranslates, crashes on or refuses. Expected values are Stan 2.39's, or exact."""

import numpy as np
import pytest
from scipy import stats
from stan_programs import CASES, assert_moments, load, needs_cpp

import stanbounce
from stanbounce import Model, ModelError

# The log density, and then any of the gradient, where every unconstrained value is 1.
AT_ONES = {
    "continue_in_while_call": [-0.5],
    "data_named_e": [-9.0],
    "fast_matrix_times_log": [17.18203],
    "jacobian_in_function": [2 - np.e, 2 - np.e],
    "return_in_while": [-91.7977, 110.394],
    "return_then_reject": [-0.4],
    "target_as_argument": [8, 6],
    "truncation_in_while": [-0.053115, 0.169089],
    "void_return": [-0.5],
}
HALF_NORMAL = stats.halfnorm.mean(), stats.halfnorm.std()
# A parameter's means and standard deviations.
MOMENTS = {
    "indexed_vectors": ("mu", [[1, 1], [2, -1]], [[3**-0.5], [2**-0.5]]),
    "local_named_T": ("x", 0, [0.882, 0.527, 0.667]),
    "size_named_True": ("m", 2, 3**-0.5),
    "unused_density_check": ("a", *HALF_NORMAL),
    "void_return": ("mu", 0, 1),
}


def loaded(name):
    return Model(CASES / "language" / name / "model.stan", CASES / "language" / name / "data.json")


def at_ones(model):
    return np.hstack(model.bridgestan().log_density_gradient(np.ones(model.dimension)))


@pytest.mark.parametrize("name", AT_ONES)
def test_the_density_is_stans(name):
    assert at_ones(loaded(name))[: len(AT_ONES[name])] == pytest.approx(AT_ONES[name], rel=1e-5)


@pytest.mark.parametrize("name", MOMENTS)
def test_the_posterior_is_stans(name):
    parameter, mean, sd = MOMENTS[name]
    assert_moments(stanbounce.sample(loaded(name), seed=1)[parameter], mean, sd)


def test_fast_mode_multiplies_matrices():
    fit = stanbounce.sample(loaded("fast_matrix_times_log"), seed=1, fast_math=True)
    assert_moments(fit["a"], 17.68203, 1)


def test_a_return_leaves_a_loop_in_the_outputs():
    fit = stanbounce.sample(loaded("return_in_while_rng"), seed=1, draws=200)
    assert (fit["z"] > 0).all() and fit["positive"].all()
    fit = stanbounce.sample(loaded("return_in_while"), seed=1, draws=200)
    np.testing.assert_allclose(fit["m"], np.exp(fit["a"] / 2))


def test_a_crash_is_a_refusal_that_names_the_statement():
    with pytest.raises(ModelError, match=r"without crashing, in .*line \d+.*Install CmdStan"):
        loaded("segfault_on_load")


@needs_cpp
def test_a_crash_is_a_move_to_cpp():
    model = loaded("segfault_on_load")
    assert model.backend == "cpp"
    assert at_ones(model)[0] == pytest.approx(0.556668, rel=1e-5)


def test_a_rejection_without_words_is_a_rejection():
    model = load('parameters { real a; } model { a ~ std_normal(); if (a < 0) reject(""); }')
    assert_moments(stanbounce.sample(model, seed=1)["a"], *HALF_NORMAL)
