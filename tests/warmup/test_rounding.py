"""Densities that rounding spoils at extreme values, where they can seem far higher than at the true mode."""

import numpy as np
import pytest
from known import assert_matches, marginals
from scipy import special, stats

import stanbounce
from stanbounce.geometry.whitening import Whitening
from stanbounce.results.diagnostics import ess_bulk
from stanbounce.targets.stan import StanTarget
from stanbounce.warmup.probing import Prober
from stanbounce.warmup.search.rounding import is_beyond_rounding

BETA_BINOMIAL = """
data { array[40] int y; }
parameters { real<lower=0, upper=1> m; real<lower=0, upper=1> rho; }
model { y ~ beta_binomial(20, m * (1 - rho) / rho, (1 - m) * (1 - rho) / rho); }"""
NEGATIVE_BINOMIAL = """
data { array[150] int y; }
parameters { real<lower=0> m; real<lower=0> k; }
model {
  real r = 1 / square(k);
  k ~ exponential(1);
  for (n in 1:150)
    target += lgamma(y[n] + r) - lgamma(r) + r * log(r) + y[n] * log(m) - (r + y[n]) * log(r + m);
}"""
GAMMA_RATES = """
data { array[30] int y; }
parameters { real<lower=0> m; real<lower=0> v; vector<lower=0>[30] w; }
model { v ~ exponential(1); w ~ gamma(1 / v, 1 / v); y ~ poisson(m * w); }"""


def cells(low, high):
    return low + (high - low) * (np.arange(300) + 0.5) / 300


def counts_log_density(y, m, size):
    return sum(stats.nbinom.logpmf(count, size, size / (size + m)) for count in y)


def beta_binomial():
    y = np.random.default_rng(1).binomial(20, 0.3, 40)
    m, rho = np.meshgrid(*(axes := [cells(0.15, 0.45), cells(0, 0.25)]), indexing="ij")
    a, b = m * (1 - rho) / rho, (1 - m) * (1 - rho) / rho
    log_density = sum(special.betaln(a + k, b + 20 - k) - special.betaln(a, b) for k in y)
    return BETA_BINOMIAL, y, marginals(axes, log_density)


def negative_binomial():
    y = np.random.default_rng(1).poisson(3, 150)
    m, k = np.meshgrid(*(axes := [cells(2, 4), cells(0, 0.7)]), indexing="ij")
    return NEGATIVE_BINOMIAL, y, marginals(axes, counts_log_density(y, m, k**-2) - k)


def gamma_rates():
    y = np.random.default_rng(1).poisson(6, 30)
    m, v = np.meshgrid(*(axes := [cells(3, 10), cells(0, 0.8)]), indexing="ij")
    return GAMMA_RATES, y, marginals(axes, counts_log_density(y, m, 1 / v) - v)


@pytest.mark.parametrize("case", [beta_binomial, negative_binomial, gamma_rates])
def test_a_dispersion_that_can_near_zero_matches_quadrature(case):
    code, y, exact = case()
    model = stanbounce.Model.from_source(code, {"y": y})
    for seed in range(4):
        fit = stanbounce.sample(model, seed=seed, progress=False)
        values = fit.columns("parameters")[1][..., :2]
        assert values[..., 1].min() > 1e-13
        assert ess_bulk(values).min() > 1000
        assert_matches(values, exact)


def lies_beyond(code, data, start, end):
    target = StanTarget(stanbounce.Model.from_source(code, data))
    prober, unit = Prober(target.open(), target.dimension), Whitening.unit(target.dimension)
    with np.errstate(all="ignore"):
        return is_beyond_rounding(prober, unit, np.array(start, float), np.array(end, float))


@pytest.mark.parametrize(("log_odds", "spoiled"), [(-15, False), (-36, True), (-60, True)])
def test_noise_is_found_at_the_place_or_on_the_way(log_odds, spoiled):
    assert lies_beyond(BETA_BINOMIAL, {"y": beta_binomial()[1]}, [-1, -4], [-1, log_odds]) == spoiled


@pytest.mark.parametrize(
    "density",
    [
        "x > 3.3 ? 50 : 0",
        "-40 * abs(x - 3.3)",
        "-exp(3 * x)",
        "30 * floor(x)",
        "log_sum_exp(-x^2, -1e4 * (x - 8)^2)",
    ],
)
def test_steps_kinks_walls_and_spikes_are_real(density):
    assert not lies_beyond(f"parameters {{ real x; }} model {{ target += {density}; }}", {}, [0.1], [8.001])
