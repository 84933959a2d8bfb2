"""Modes so near that a tail leads from one into the other, or that chains cross between them."""

from pathlib import Path

import numpy as np

import stanbounce
from stanbounce.results.diagnostics import mcse_mean
from stanbounce.run.api import sample_quietly
from stanbounce.warmup import windows


def test_two_candidate_places_for_a_step_cost_every_seed_about_the_same():
    folder = Path(__file__).parents[1] / "cases" / "slow" / "two_candidates"
    model = stanbounce.Model(folder / "model.stan", folder / "data.json")
    for seed in range(1, 7):
        fit = sample_quietly(model, seed=seed)
        errors = np.dstack([fit["q"] - 50.2509, (fit["q"] > 100) - 0.0635])
        assert (np.abs(errors.mean((0, 1))) < 4 * mcse_mean(errors)).all()
        assert fit.evaluations < 600_000


def test_pooled_modes_mix_even_if_no_map_makes_them_gaussian(monkeypatch):
    """Each has cusps in `w`, along no axis. With trajectories alone, a draw takes over 20 transitions."""
    monkeypatch.setattr(windows, "agreeing_groups", lambda chains: [list(chains)])
    code = """parameters { vector[10] z; vector[2] w; }
    model {
      target += log_mix(0.3, normal_lpdf(z | -2, 0.4), normal_lpdf(z | 2, 0.5));
      target += -abs(w[1] + w[2]) - abs(w[1] - w[2]);
    }"""
    model = stanbounce.Model.from_source(code, "{}")
    fits = [sample_quietly(model, seed=seed, chains=8) for seed in range(1, 9)]
    assert np.median([fit.dynamics["transitions_per_draw"] for fit in fits]) < 6
    for fit in fits:
        found = np.stack([fit["z"][..., 0] > 0, np.abs(fit["w"].sum(-1))], -1)
        assert (np.abs(found.mean((0, 1)) - [0.7, 1.0]) < 4 * mcse_mean(found)).all()
