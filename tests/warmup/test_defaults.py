"""With no settings, awkward posteriors come out right, or with a warning."""

import json

import numpy as np
import pytest
from known import KNOWN, MODELS, assert_matches
from scipy import special, stats

import stanbounce
from stanbounce.warmup import chains as window
from stanbounce.warmup import windows


def sample_code(tmp_path, code, **options):
    (tmp_path / "model.stan").write_text(code)
    return stanbounce.sample(tmp_path / "model.stan", seed=1, **options)


@pytest.mark.parametrize("name", KNOWN)
def test_known_answers(name):
    fit = stanbounce.sample(KNOWN[name].target.model, seed=1, draws=4000)
    assert_matches(fit.columns("parameters")[1], KNOWN[name].marginals)
    assert fit.warnings == []


def test_a_gaussian_takes_one_evaluation_for_each_independent_draw_besides_its_excursions():
    fit = stanbounce.sample(MODELS / "correlated_gaussian.stan", seed=1)
    assert (fit.dynamics["surrogate"], fit.dynamics["integrator"]) == ("gaussian", "delayed")
    spent = fit.stats["n_evaluations"]
    assert np.mean(spent == 1) > 0.9 and np.mean(spent) < 1.15
    assert min(row["ess_bulk"] for row in fit.summary().values()) > 3000


@pytest.mark.parametrize("seed", [1, 2, 3, 4])
def test_the_funnel_is_sampled_from_its_mouth_to_its_neck(seed):
    fit = stanbounce.sample(MODELS / "funnel.stan", seed=seed)
    values = np.dstack([fit["v"], fit["x"] / np.exp(fit["v"] / 2)[..., None]])
    assert_matches(values, [stats.norm(0, 3), *[stats.norm()] * 9])
    assert fit.stats["n_evaluations"].mean() < 5 and fit.warnings == []


def test_a_centred_hierarchy_matches_quadrature():
    model = stanbounce.Model(MODELS / "hierarchical.stan", MODELS / "hierarchical.json")
    data = json.loads(model.data_json)
    edges = np.linspace(0, 5, 1001)
    # With mu and theta integrated out, y is Gaussian.
    density = [
        stats.norm.pdf(tau)
        * stats.multivariate_normal.pdf(data["y"], cov=4 + np.diag(np.square(data["se"]) + tau**2))
        for tau in (edges[1:] + edges[:-1]) / 2
    ]
    fit = stanbounce.sample(model, seed=1, draws=4000)
    assert_matches(fit["tau"][..., None], [stats.rv_histogram((density, edges), density=False)])


def test_far_off_scales_that_differ_by_eight_orders(tmp_path):
    code = "parameters { vector[9] x; } model { x ~ logistic(1000, 10 ^ linspaced_vector(9, -4, 4)); }"
    fit = sample_code(tmp_path, code)
    assert_matches(fit["x"], [stats.logistic(1000, 10.0**power) for power in range(-4, 5)])
    assert fit.warnings == []


def test_a_posterior_that_only_rejections_shape(tmp_path):
    fit = sample_code(tmp_path, 'parameters { vector[2] x; } model { if (max(abs(x)) > 1.5) reject("out"); }')
    assert_matches(fit["x"], [stats.uniform(-1.5, 3)] * 2)
    assert fit.warnings == []


TWO_WELLS = (
    "parameters { real x; } model { target += log_sum_exp(-square(x - 30) / 2, %s - square(x + 30) / 2); }"
)


def test_chains_in_comparable_modes_jump_between_them(tmp_path):
    fit = sample_code(tmp_path, TWO_WELLS % -3)
    np.testing.assert_allclose((fit["x"] < 0).mean(1), special.expit(-3), atol=4 * np.sqrt(0.05 / 1000))
    assert fit.dynamics["modes"] == 2 and fit.warnings == []


def test_chains_that_inits_put_in_comparable_modes_are_left_apart_and_reported(tmp_path):
    fit = sample_code(tmp_path, TWO_WELLS % -3, inits=[{"x": x} for x in (30, 29, 31, -30)])
    np.testing.assert_allclose(fit["x"].mean(1), [30, 30, 30, -30], atol=0.5)
    assert any("R-hat" in warning for warning in fit.warnings)


@pytest.mark.parametrize("trapped", [1, 3])
def test_chains_in_a_negligible_mode_are_moved(tmp_path, trapped):
    fit = sample_code(tmp_path, TWO_WELLS % -100, inits=[{"x": -30 if i < trapped else 30} for i in range(4)])
    assert_matches(fit["x"][..., None], [stats.norm(30)])
    assert len({chain.tobytes() for chain in fit["x"]}) == 4
    assert ["local modes" in warning for warning in fit.warnings] == [True] * (trapped == 3)


def test_with_a_fixed_metric_a_mode_that_every_chain_missed_is_reported(tmp_path):
    """Both chains pick the same well in half the runs, and more starts seldom all do so."""
    (tmp_path / "wells.stan").write_text(TWO_WELLS % 0)
    model = stanbounce.Model(tmp_path / "wells.stan")
    fits = [stanbounce.sample(model, seed=seed, chains=2, draws=500, metric="dense") for seed in range(30)]
    missed = [fit for fit in fits if np.ptp(np.sign(fit["x"])) == 0]
    assert len(missed) >= 5
    silent = [fit for fit in missed if not any("roughly 50%" in warning for warning in fit.warnings)]
    assert len(silent) <= 2


def test_a_mode_with_little_probability_or_one_left_out_by_inits_is_not_reported(tmp_path):
    assert not any("another mode" in text for text in sample_code(tmp_path, TWO_WELLS % -100).warnings)
    assert sample_code(tmp_path, TWO_WELLS % 0, inits={"x": 30}).warnings == []


def test_an_improper_posterior_ends_with_a_warning(tmp_path):
    assert sample_code(tmp_path, "parameters { real x; real y; } model { x ~ std_normal(); }").warnings


@pytest.mark.parametrize("chains", [1, 2, 7])
def test_any_number_of_chains(chains):
    fit = stanbounce.sample(KNOWN["skewed"].target.model, seed=1, chains=chains, draws=3000)
    assert_matches(fit["x"], KNOWN["skewed"].marginals)


def test_warm_up_with_a_thinned_window_is_right_and_ends_on_a_full_round(monkeypatch):
    """As in many dimensions. 103 iterations end on a round that the thinning does not divide."""
    monkeypatch.setattr(window, "MAX_STORED", 0)
    monkeypatch.setattr(window, "FEWEST_STORED", 16)
    fresh_draws, assess = [], windows.assess
    monkeypatch.setattr(windows, "assess", lambda *given: fresh_draws.append(given[1]) or assess(*given))
    fit = stanbounce.sample(KNOWN["skewed"].target.model, seed=1, warmup=137, draws=4000)
    assert_matches(fit["x"], KNOWN["skewed"].marginals)
    assert 10 <= min(fresh_draws) <= max(fresh_draws) <= 16
