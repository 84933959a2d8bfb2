"""Modes of posteriors that no map fits, against exact answers."""

from unittest.mock import Mock

import numpy as np
import pytest
from known import assert_matches, marginals

import stanbounce
from stanbounce.results.diagnostics import mcse_mean
from stanbounce.run import driver
from stanbounce.run.api import sample_quietly
from stanbounce.warmup.search import covering

# Given `s` the rest integrates to one, so its modes at -2 and 2 are as its own two factors say.
MIRROR = """parameters { real s; vector[30] x; vector[30] y; }
model {
  s ~ normal(0.2, 1); square(s) ~ normal(4, 0.3); target += 60 * log(abs(s));
  s * x ~ normal(4, 1); s * y ~ normal(square(s * x - 4), 0.7);
}"""
BESIDE_CURVES = """parameters { vector[25] x; vector[25] y; }
model {
  target += log_mix(0.6, normal_lpdf(x | 1, 1) + normal_lpdf(y | square(x - 1), 0.5),
                    normal_lpdf(x | -4, 1) + %s);
}"""
PAIRS = """parameters { vector[20] a; vector[20] b; }
model { a ~ normal(0.9, 1.2); b ~ normal(0, 2); rep_vector(3, 20) ~ normal(a .* b, 0.6); }"""
GRID = np.linspace(-9, 9, 901)


def load(code):
    return stanbounce.Model.from_source(code, {})


@pytest.mark.parametrize("chains", [1, 4])
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_mirror_image_gets_its_share(seed, chains):
    fit = sample_quietly(load(MIRROR), seed=seed, chains=chains)
    density = np.exp(-0.5 * ((GRID - 0.2) ** 2 + ((GRID**2 - 4) / 0.3) ** 2))
    errors = (fit["s"] < 0)[..., None] - density[GRID < 0].sum() / density.sum()
    assert abs(errors.mean()) < min(4 * mcse_mean(errors)[0], 0.08)


@pytest.mark.parametrize("seed", [1, 2, 3, 4])
def test_two_reflections_give_four_modes_wherever_the_chains_start(seed):
    code = """parameters { real s; real t; vector[15] x; vector[15] y; vector[15] u; vector[15] v; }
    model {
      s ~ normal(0.2, 1); t ~ normal(-0.5, 1); square([s, t]) ~ normal(4, 0.3);
      target += 30 * log(abs(s * t));
      s * x ~ normal(4, 1); s * y ~ normal(square(s * x - 4), 0.7);
      t * u ~ normal(5, 1); t * v ~ gumbel(square(t * u - 5), 0.7);
    }"""
    fit = sample_quietly(load(code), seed=seed)
    errors = np.dstack([fit["s"] < 0, fit["t"] < 0]) - 1 / (1 + np.exp([0.8, -2]))
    assert (np.abs(errors.mean((0, 1))) < np.minimum(4 * mcse_mean(errors), 0.05)).all()


@pytest.mark.parametrize("other", ["normal_lpdf(y | -2, 0.6)", "normal_lpdf(y | -square(x + 4), 0.5)"])
@pytest.mark.parametrize("seed", [1, 2, 3, 4])
def test_a_poor_fit_does_not_make_another_mode_seem_negligible(seed, other):
    """No jump joins them, so the run must say that it has only one."""
    fit = sample_quietly(load(BESIDE_CURVES % other), seed=seed, chains=1)
    assert any("found another mode" in warning for warning in fit.warnings)


def test_minor_modes_of_many_pairs_get_their_shares():
    """Each has about a seventh of the probability, beyond a gap that no trajectory crosses."""
    fit, (a, b) = sample_quietly(load(PAIRS), seed=1), np.meshgrid(GRID, GRID, indexing="ij")
    log_density = -0.5 * (((a - 0.9) / 1.2) ** 2 + (b / 2) ** 2 + ((a * b - 3) / 0.6) ** 2)
    assert_matches(fit["a"], marginals([GRID, GRID], log_density)[:1] * 20)
    assert fit.dynamics["hops"] > 20


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_mode_that_differs_in_a_few_coordinates_becomes_a_block(seed):
    code = """parameters { vector[3] w; vector[10] x; vector[10] y; }
    model {
      target += log_mix(0.3, normal_lpdf(w | -3, 0.3), normal_lpdf(w | 2, 0.5));
      x ~ std_normal(); y ~ normal(square(x), 0.7);
    }"""
    fit = sample_quietly(load(code), seed=seed)
    errors = (fit["w"][..., :1] < 0) - 0.3
    assert abs(errors.mean()) < min(4 * mcse_mean(errors)[0], 0.08)
    assert "modes" not in fit.dynamics


def test_inits_keep_each_pair_in_its_mode():
    inits = {"a": np.full(20, 1.5), "b": np.full(20, 2.0)}
    assert "hops" not in sample_quietly(load(PAIRS), seed=1, inits=inits, draws=50).dynamics


@pytest.mark.parametrize("code", [PAIRS, MIRROR], ids=["pairs", "mirror"])
def test_such_a_run_replays_its_warmup_and_resumes_bit_for_bit(code, tmp_path, monkeypatch):
    monkeypatch.setattr(driver, "JOURNAL_SECONDS", 0.0)
    with monkeypatch.context() as patch, pytest.raises(RuntimeError, match="killed"):
        patch.setattr(covering, "tails", Mock(side_effect=RuntimeError("killed")))
        sample_quietly(load(code), seed=1, draws=20, output=tmp_path)
    assert stanbounce.resume(tmp_path).draws == 20
    whole = sample_quietly(load(code), seed=1, draws=400)
    np.testing.assert_array_equal(stanbounce.resume(tmp_path, draws=400).columns()[1], whole.columns()[1])


def test_a_refit_keeps_both_mirror_images():
    fit = sample_quietly(load(MIRROR), seed=2, tuning=sample_quietly(load(MIRROR), seed=1))
    assert fit.dynamics["modes"] == 2 and 0.2 < np.mean(fit["s"] < 0) < 0.42
