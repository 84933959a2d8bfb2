"""Posteriors that need hops, a table, a shortcut or a centred horseshoe's map, against exact answers."""

from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pytest
from known import assert_matches, marginals
from scipy import stats

import stanbounce
from stanbounce.geometry.mixture import Component
from stanbounce.geometry.whitening import Whitening
from stanbounce.results.diagnostics import mixing
from stanbounce.run import driver
from stanbounce.warmup.baseline import nuts
from stanbounce.warmup.candidates import clusters
from stanbounce.warmup.score import Trial
from stanbounce.warmup.search import covering

GRID = np.linspace(-1, 1, 161)


def sample(code, data, **options):
    return stanbounce.sample(stanbounce.Model.from_source(code, data), seed=1, progress=False, **options)


def gaussian_log_density(y, covariances):
    solved = np.linalg.solve(covariances, y[:, None])[..., 0]
    return -0.5 * (solved @ y + np.linalg.slogdet(covariances)[1])


LATENT_PROCESS = """
data { array[12] real x; vector[12] y; }
parameters { real log_length; real log_size; vector[12] z; }
model {
  matrix[12, 12] K = add_diag(gp_exp_quad_cov(x, exp(log_size), exp(log_length)), 1e-6);
  z ~ std_normal(); log_length ~ normal(0, 0.4); log_size ~ normal(0, 0.5);
  y ~ normal(cholesky_decompose(K) * z, 0.2);
}"""


def test_a_latent_gaussian_process_gets_a_table_and_resumes(tmp_path):
    x = np.linspace(-3, 3, 12)
    y = np.sin(1.3 * x) + 0.2 * np.random.default_rng(1).standard_normal(12)
    first = sample(LATENT_PROCESS, {"x": x, "y": y}, draws=50, output=tmp_path)
    fit = stanbounce.resume(tmp_path, draws=3000)
    assert fit.dynamics["maps"].endswith("tabulated")
    np.testing.assert_array_equal(fit["z"][:, :60], sample(LATENT_PROCESS, {"x": x, "y": y}, draws=60)["z"])
    assert first.draws == 50
    length, size = (own[..., None, None] for own in np.meshgrid(2 * GRID, 2.5 * GRID, indexing="ij"))
    covariances = np.exp(2 * size - 0.5 * np.subtract.outer(x, x) ** 2 / np.exp(2 * length))
    log_density = gaussian_log_density(y, covariances + (0.04 + 1e-6) * np.eye(12))
    log_density -= 0.5 * ((length / 0.4) ** 2 + (size / 0.5) ** 2)[..., 0, 0]
    assert_matches(
        np.dstack([fit["log_length"], fit["log_size"]]), marginals([2 * GRID, 2.5 * GRID], log_density)
    )


def test_a_centred_horseshoe_matches_quadrature():
    code = """data { vector[50] y; } parameters { vector[50] b; vector<lower=0>[50] l; real log_t; }
    model { l ~ cauchy(0, 1); log_t ~ normal(-2, 1); b ~ normal(0, exp(log_t) * l); y ~ normal(b, 1); }"""
    y = np.append([7, -5, 4, 3], np.random.default_rng(2).standard_normal(46))
    fit = sample(code, {"y": y}, draws=3000)
    log_t, local = 4 * GRID - 2, np.tan(np.pi / 2 * (np.arange(4000) + 0.5) / 4000)
    spreads = np.hypot(1, np.outer(np.exp(log_t), local))
    log_density = sum(np.log(stats.norm.pdf(own, 0, spreads).mean(1)) for own in y) - 0.5 * (log_t + 2) ** 2
    assert_matches(fit["log_t"][..., None], marginals([log_t], log_density))
    assert fit.stats["n_evaluations"].mean() < 20 and fit.warnings == []


WIDE = """data {{ matrix[30, 220] X; vector[30] y; }} parameters {{ vector[220] b; real log_sigma; }}
model {{ log_sigma ~ normal(-1, 1.5); b ~ {}; y ~ normal(X * b, exp(log_sigma)); }}"""


def test_a_wide_regression_reaches_small_noise_and_matches_quadrature():
    design, rng = np.random.default_rng(3).normal(size=(30, 220)), np.random.default_rng(4)
    y, log_sigma = design @ rng.normal(0, 0.3, 220), 7.5 * GRID - 2
    fit = sample(WIDE.format("normal(0, 0.3)"), {"X": design, "y": y}, draws=3000)
    covariances = 0.09 * design @ design.T + np.exp(2 * log_sigma)[:, None, None] * np.eye(30)
    log_density = gaussian_log_density(y, covariances) - 0.5 * ((log_sigma + 1) / 1.5) ** 2
    assert_matches(fit["log_sigma"][..., None], marginals([log_sigma], log_density))
    assert fit.stats["n_evaluations"].mean() < 4 and fit.warnings == []


def test_a_wide_regression_with_a_student_prior_matches_its_mixture_of_gaussians():
    design, rng = np.random.default_rng(3).normal(size=(30, 220)), np.random.default_rng(4)
    y, log_sigma = design @ rng.normal(0, 0.3, 220), 7.5 * GRID - 2
    fit = sample(WIDE.format("student_t(6, 0, 0.25)"), {"X": design, "y": y})
    logs = []
    for variances in 0.25**2 * 6 / rng.chisquare(6, (4000, 220)):
        values, vectors = np.linalg.eigh(design * variances @ design.T)
        values = values + np.exp(2 * log_sigma)[:, None]
        logs.append(-0.5 * ((y @ vectors) ** 2 / values + np.log(values)).sum(1))
    log_density = np.logaddexp.reduce(logs) - 0.5 * ((log_sigma + 1) / 1.5) ** 2
    assert_matches(fit["log_sigma"][..., None], marginals([log_sigma], log_density))
    assert fit.stats["n_evaluations"].mean() < 30 and fit.warnings == []


def test_partly_centred_counts_match_quadrature():
    code = """data { array[60] int y; vector[60] w; }
    parameters { vector[60] e; vector<lower=0>[60] l; real log_t; }
    model {
      vector[60] scale = exp(log_t) * l;
      l ~ std_normal(); log_t ~ normal(-1, 1); e ~ normal(0, scale^w);
      y ~ poisson_log(2 + e .* scale^(1 - w));
    }"""
    rng, log_t = np.random.default_rng(5), 3 * GRID - 1.5
    y = rng.poisson(np.exp(2 + 0.6 * rng.normal(size=60) * rng.normal(size=60)))
    fit = sample(code, {"y": y, "w": rng.random(60)}, draws=2000)
    normal = stats.norm.ppf((np.arange(300) + 0.5) / 300)
    rates = np.exp(np.minimum(2 + np.outer(np.exp(log_t), np.outer(normal[150:], normal)), 20))
    own = {k: np.log(np.exp(k * np.log(rates) - rates).mean(1)) for k in set(y.tolist())}
    log_density = sum(own[k] for k in y.tolist()) - 0.5 * (log_t + 1) ** 2
    assert_matches(fit["log_t"][..., None], marginals([log_t], log_density))
    assert fit.stats["n_evaluations"].mean() < 20 and fit.warnings == []


# The first three coordinates are each bimodal.
BIMODAL = """
parameters { vector[140] x; }
model {
  for (k in 1:3) target += log_mix(0.2 * k, normal_lpdf(x[k] | -2.8, 1), normal_lpdf(x[k] | 2.8, 1));
  x[4:] ~ logistic(0, 1);
}"""


def test_bimodal_coordinates_get_jumps_and_their_true_shares(monkeypatch):
    fit = sample(BIMODAL, {})
    assert fit.dynamics["hops"] > 0 and fit.warnings == []
    edges = np.linspace(-9, 9, 1801)
    truths = [
        np.diff(w * stats.norm.cdf(edges, -2.8) + (1 - w) * stats.norm.cdf(edges, 2.8))
        for w in (0.2, 0.4, 0.6)
    ]
    assert_matches(
        fit["x"][..., :5], [*(stats.rv_histogram((own, edges)) for own in truths), *[stats.logistic()] * 2]
    )
    monkeypatch.setattr(clusters, "SLOW", np.inf)
    costs = [own.evaluations / mixing(own["x"]).ess_bulk.min() for own in (fit, sample(BIMODAL, {}))]
    assert costs[0] < costs[1] / 2


def test_pairs_that_change_sign_apart_get_their_true_shares():
    """Each pair has two modes, as an item has whose discrimination may be negative. That makes 64 in all."""
    code = """parameters { vector[6] a; vector[6] b; vector[60] x; }
    model { a ~ normal(0.15, 1.2); b ~ normal(0, 1.2); rep_vector(1.6, 6) ~ normal(a .* b, 0.5);
            x ~ logistic(0, 1); }"""
    fit, grid = sample(code, {}), 6 * GRID
    a, b = np.meshgrid(grid, grid, indexing="ij")
    log_density = -0.5 * (((a - 0.15) ** 2 + b**2) / 1.44 + ((a * b - 1.6) / 0.5) ** 2)
    assert_matches(fit["a"], marginals([grid, grid], log_density)[:1] * 6)
    assert fit.warnings == []


def test_every_block_gets_a_jump_however_many_are_slow():
    rng = np.random.default_rng(0)
    points = 3.0 * rng.choice([-1, 1], (4, 20, 16)).repeat(20, axis=1) + rng.normal(size=(4, 400, 16))
    kernel = replace(nuts(Whitening.unit(16), 0.5), components=(Component.core(0, 1.0, 16),))
    found = clusters._with_clusters(points, Trial(kernel, 40.0, 4.0))
    assert found.jumps == 1 and len(found.clusters) > clusters.MOST_SLOW


def test_a_run_with_hops_replays_its_warmup_and_resumes_bit_for_bit(tmp_path, monkeypatch):
    monkeypatch.setattr(driver, "JOURNAL_SECONDS", 0.0)
    with monkeypatch.context() as patch, pytest.raises(RuntimeError, match="killed"):
        patch.setattr(covering, "tails", Mock(side_effect=RuntimeError("killed")))
        sample(BIMODAL, {}, draws=20, output=tmp_path)
    assert stanbounce.resume(tmp_path).dynamics["hops"] > 0
    np.testing.assert_array_equal(
        stanbounce.resume(tmp_path, draws=50)["x"], sample(BIMODAL, {}, draws=50)["x"]
    )


def test_there_are_no_hops_where_the_user_fixed_the_step():
    assert "hops" not in sample(BIMODAL, {}, step_size=0.3, draws=20).dynamics


def test_chains_that_start_far_down_a_funnel_come_out():
    code = """data { matrix[30, 5] y; } parameters { vector[30] a; real m; real<lower=0> t; real<lower=0> s; }
    model { a ~ normal(m, t); for (k in 1:5) y[:, k] ~ normal(a, s); }"""
    rng = np.random.default_rng(3)
    y = 240 + 15 * rng.standard_normal((30, 1)) + 6 * rng.standard_normal((30, 5))
    fit = sample(code, {"y": y})
    t, s = np.meshgrid(*(axes := [22 + 16 * GRID, 6.5 + 3 * GRID]), indexing="ij")
    between, within = 5 * y.mean(1).var() * 30, y.var(1).sum() * 5
    variance = s**2 + 5 * t**2
    log_density = -120 * np.log(s) - 14.5 * np.log(variance) - within / (2 * s**2) - between / (2 * variance)
    assert_matches(np.dstack([fit["t"], fit["s"]]), marginals(axes, log_density))


def test_chains_whose_first_map_is_lost_to_rounding_recover():
    """The first climb leaves these chains with scales near `exp(-60)`."""
    rng, g = np.random.default_rng(1), np.repeat(np.arange(1000), 5)
    x, b = rng.standard_normal(5000), rng.multivariate_normal([1, 2], [[1, 0.3], [0.3, 0.5]], 1000)
    code = """data { array[5000] int g; vector[5000] x; vector[5000] y; }
    parameters {
      vector[2] beta; vector<lower=0>[2] tau; cholesky_factor_corr[2] L; matrix[2, 1000] z;
      real<lower=0> sigma;
    }
    model {
      matrix[1000, 2] b = (diag_pre_multiply(tau, L) * z)';
      to_vector(z) ~ std_normal(); tau ~ exponential(1);
      y ~ normal(beta[1] + b[g, 1] + (beta[2] + b[g, 2]) .* x, sigma);
    }"""
    fit = sample(code, {"g": g + 1, "x": x, "y": rng.normal(b[g, 0] + b[g, 1] * x)}, draws=200, keep="tau")
    assert fit.evaluations < 100_000
    assert np.all(np.abs(fit["tau"].mean((0, 1)) - [1, np.sqrt(0.5)]) < 4 * fit["tau"].std((0, 1)))


def test_a_series_that_presses_against_its_bound_gets_its_map_and_matches_rejection_sampling():
    """The data leave the level to the offset's prior, and the bound cuts off most of that."""
    code = """data { vector[60] y; }
    parameters { real offset_; real<lower=0> t; vector<lower=0, upper=9>[60] x; }
    model { offset_ ~ std_normal(); t ~ lognormal(-3, 0.3); x[2:] ~ normal(x[:59], t);
      y ~ normal(x + offset_, 0.1); }"""
    rng = np.random.default_rng(5)
    y = -0.5 + np.cumsum(0.05 * rng.standard_normal(60)) + 0.1 * rng.standard_normal(60)
    walk, scales = np.diff(np.eye(61)[:60], axis=0), np.exp(-3 + 1.5 * GRID)
    seen, weights, kept = np.column_stack([np.eye(60), np.ones(60)]) / 0.1, [], []
    for t in scales:
        precision = walk.T @ walk / t**2 + seen.T @ seen + np.diag(np.arange(61) == 60)
        mean, factor = np.linalg.solve(precision, seen.T @ y / 0.1), np.linalg.cholesky(precision)
        evidence = 0.5 * mean @ precision @ mean - np.log(factor.diagonal()).sum() - 59 * np.log(t)
        draws = mean + np.linalg.solve(factor.T, rng.standard_normal((61, 4000))).T
        kept.append(draws[draws[:, :60].min(1) > 0, 60])
        weights.append(np.full(len(kept[-1]), evidence + stats.norm.logpdf(np.log(t), -3, 0.3)))
    weights = np.exp(np.concatenate(weights) - np.concatenate(weights).max())
    exact = stats.rv_histogram(np.histogram(np.concatenate(kept), 200, weights=weights))
    fit = sample(code, {"y": y})
    assert "conditional" in fit.dynamics["maps"]
    assert mixing(fit.columns()[1]).ess_bulk.min() > 1000
    assert_matches(fit["offset_"][..., None], [exact])
