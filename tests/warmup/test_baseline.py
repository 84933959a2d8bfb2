"""The baseline takes over from a map that harms, and the budgets bound what a draw and a search may cost."""

from pathlib import Path

import numpy as np
import pytest
from known import assert_matches
from scipy import stats

import stanbounce
from stanbounce.geometry.selection import Fitted, refit
from stanbounce.geometry.warp.transform import Warp
from stanbounce.geometry.whitening import Whitening
from stanbounce.results.diagnostics import ess_bulk
from stanbounce.run.api import sample_quietly
from stanbounce.targets.stan import StanTarget
from stanbounce.warmup import probing, windows

SLOW = Path(__file__).parents[1] / "cases" / "slow"


def model(code):
    return stanbounce.Model.from_source(code, {})


def test_the_baseline_displaces_a_map_that_makes_the_posterior_harder(monkeypatch):
    def harmful(group, draws, old, **_):
        none, scales = np.zeros((1, 12)), np.geomspace(0.02, 1, 12)
        warp = Warp(np.zeros(0, int), none, none, none, none[0], none[0], np.zeros((2, 0)))
        return Fitted(Whitening.of(warp, *Whitening.diagonal(np.zeros(12), scales).maps), 1.0, None)

    monkeypatch.setattr(windows, "best_map", harmful)
    laplace = model("parameters { vector[12] x; } model { x ~ double_exponential(0, 1); }")
    fit = sample_quietly(laplace, seed=1)
    monkeypatch.setattr(windows, "challenge", lambda _, leader, __: leader)
    costs = [own.evaluations / ess_bulk(own["x"]).min() for own in (fit, sample_quietly(laplace, seed=1))]
    assert not fit.dynamics["warp"] and costs[0] < costs[1] / 2
    assert_matches(fit["x"], [stats.laplace()] * 12)


def test_the_baseline_alone_is_right(monkeypatch):
    monkeypatch.setattr(windows, "best_map", lambda group, draws, old, **_: refit(draws, old, False))
    monkeypatch.setattr("stanbounce.warmup.freezing.winner", lambda leader, *_: leader)
    fit = sample_quietly(model("parameters { vector<lower=0>[30] x; } model { x ~ gamma(1, 1); }"), seed=1)
    assert fit.dynamics["travel_time"] == "no-u-turn"
    assert_matches(fit["x"][..., :8], [stats.expon()] * 8)


def test_no_draw_costs_more_than_stans_deepest_tree():
    code = """parameters { real v; vector[4] x; }
    model { v ~ normal(0, 5); x ~ normal(sin(3 * x[{2, 3, 4, 1}]) / 2, exp(v)); }"""
    costs = sample_quietly(model(code), seed=1, draws=300).stats["n_evaluations"]
    assert 200 < costs.max() <= 1023


@pytest.mark.parametrize(("name", "far"), [("long_series", [9, 0, -9]), ("stiff_spring", [40, 0, 0])])
def test_a_point_where_the_model_would_crawl_is_never_evaluated(name, far):
    """One evaluation of the spring there would take days."""
    target = StanTarget(
        stanbounce.Model(SLOW / name / "model.stan", SLOW / name / "data.json", backend="stanli")
    )
    prober = probing.Prober(target.open(), 3)
    prober.limit(1000, np.zeros((1, 3)))
    assert prober(np.array([[0.1, 0, 0], far], float))[0].tolist()[1:] == [-np.inf]
    assert prober.evaluations < 40


def test_a_search_whose_time_is_spent_returns_what_it_has(monkeypatch):
    monkeypatch.setattr(probing, "SPARE_SECONDS", 0.0)
    fit = sample_quietly(model("parameters { vector[3] x; } model { x ~ normal(2, 3); }"), seed=1)
    assert fit.evaluations - fit.stats["n_evaluations"].sum() < 500
    assert_matches(fit["x"], [stats.norm(2, 3)] * 3)


def test_chains_on_a_plateau_are_moved_to_the_mode():
    """From Stan's starts, one component of this mixture takes all of the data."""
    rng = np.random.default_rng(1)
    y = np.concatenate([rng.normal(mean, 0.5, 30) for mean in (8, 20, 32)])
    code = """data { vector[90] y; } parameters { ordered[3] mu; vector<lower=0>[3] s; simplex[3] w; }
    model {
      mu ~ normal(0, 100); s ~ lognormal(0, 3);
      for (n in 1:90) target += log_sum_exp(log(w) - log(s) - square((y[n] - mu) ./ s) / 2);
    }"""
    for seed in range(1, 5):
        fit = sample_quietly(stanbounce.Model.from_source(code, {"y": y}), seed=seed, draws=300)
        np.testing.assert_allclose(fit["mu"].mean((0, 1)), y.reshape(3, 30).mean(1), atol=0.03)
