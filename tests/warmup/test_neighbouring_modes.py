"""Modes so near that a tail leads from one into the other, or that chains cross between them."""

import numpy as np
import pytest

import stanbounce
from stanbounce.geometry.mixture import Component
from stanbounce.geometry.whitening import Whitening
from stanbounce.results.diagnostics import mcse_mean
from stanbounce.run.api import sample_quietly
from stanbounce.targets.stan import StanTarget
from stanbounce.warmup.probing import Prober
from stanbounce.warmup.stages import exploration
from stanbounce.warmup.stages.tails.following import follow
from stanbounce.warmup.stages.tails.view import View


@pytest.mark.parametrize("is_known", [False, True])
def test_a_tail_is_followed_into_a_mode_only_if_that_has_no_fit(is_known):
    """The mode at 7 is twice as wide across as its fit, so that draws from a bead there find bare places."""
    code = """parameters { vector[2] z; }
    model { target += log_mix(0.5, normal_lpdf(z | 0, 1), normal_lpdf(z | [7, 0]', [1, 2]')); }"""
    prober = Prober(StanTarget(stanbounce.Model.from_source(code, "{}")).open(), 2)
    whitenings = [Whitening.unit(2), Whitening.diagonal(np.array([7.0, 0.0]), np.ones(2))][: 1 + is_known]
    cores = [Component.core(mode, 0.5, 2) for mode in range(len(whitenings))]
    view = View(prober, whitenings, cores, 0, log_mass := np.log(0.5 / (2 * np.pi)))
    along = np.array([1.0, 0.0])
    follow(view, along, 2.5 * along, log_mass - np.log(0.5), np.random.default_rng(1))
    assert any(abs(c.centre[0] - 7) < 2 for c in view.components[len(cores) :]) != is_known


def test_pooled_modes_are_split_even_if_no_map_makes_them_gaussian(monkeypatch):
    """Each has cusps in `w`, along no axis. Left pooled, a draw takes over 20 transitions."""
    monkeypatch.setattr(exploration, "give_hops", lambda *_: None)
    monkeypatch.setattr(exploration, "agreeing_groups", lambda chains: [list(chains)])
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
