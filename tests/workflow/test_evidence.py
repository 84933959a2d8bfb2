import runpy
from dataclasses import replace
from math import log, pi
from pathlib import Path

import numpy as np
import pytest
from fits import autoregressive
from scipy import integrate, special, stats
from stan_programs import load, needs_cpp

import stanbounce
from stanbounce.geometry.whitening import Whitening
from stanbounce.results.draws import MemoryDraws
from stanbounce.results.fit import Fit
from stanbounce.workflow import evidence
from stanbounce.workflow.bridge import bridge

EXAMPLE = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "marginal_likelihood.py"))


def fitted(code, data=None, **options):
    return stanbounce.sample(load(code, data), **{"seed": 1, "draws": 400} | options)


def assert_near(found, truth, most=0.1):
    """Within four standard errors."""
    assert abs(found.log_value - truth) <= 2 * found.error < 2 * most


def own_warnings(found):
    return [sentence for sentence in found.warnings if "draws that are in doubt" not in sentence]


@pytest.mark.parametrize("spell", [str, EXAMPLE["with_target"]], ids=["tilde", "target"])
@pytest.mark.parametrize("name", ["regression", "bounded", "hierarchical"])
def test_closed_forms(name, spell):
    problem = EXAMPLE[name]()
    found = stanbounce.marginal_likelihood(fitted(spell(problem.code), problem.data, draws=1000))
    assert_near(found, problem.truth, 0.05)
    assert not own_warnings(found)


FUNCTIONS = """functions {
  real wide_lpdf(real x, real s) { return normal_lupdf(x | 0, s); }
  real tally_lpmf(int k, real rate) { return poisson_lupmf(k | rate); }
  real part_lpmf(array[] int k, int first, int last, real rate) { return poisson_lupmf(k | rate); }
  void prior_lp(real x) { x ~ logistic(1, 3); }
}"""


@pytest.mark.parametrize(
    ("parameters", "model", "truth"),
    [
        ("real x; real z;", "x ~ wide(3); prior_lp(z); 2 ~ tally(3);", stats.poisson(3).logpmf(2)),
        ("real x;", "if (0) x ~ cauchy(0, 1); else for (i in 1:1) x ~ std_normal();", 0),
        ("real x;", "target += wide_lupdf(x | 3); 1.5 ~ gamma(2, 3);", stats.gamma(2, 0, 1 / 3).logpdf(1.5)),
        ("real<lower=0> x;", "x ~ exponential(1); target += reduce_sum(part_lupmf, {3}, 1, x);", -log(16)),
        ("vector<lower=0>[2] x;", "x ~ normal(1, 2) T[0, ];", 0),
        ("real<lower=-1, upper=2> x;", "if (1) x ~ student_t(4, 0, 2) T[-1, 2];", 0),
        ("real<upper=0> x;", "target += normal_lpdf(x | 0, 2) - normal_lcdf(0 | 0, 2);", 0),
        ("real<lower=0, upper=1> x;", "{1, 1} ~ poisson(2) T[1, ];", 2 * log(2 / np.expm1(2))),
        ("real<offset=3, multiplier=7> x;", "x ~ normal(3, 7);", 0),
        ("real<lower=0> a; real<lower=0, upper=a> b;", "a ~ gamma(5, 1); b ~ uniform(0, a);", 0),
        ("simplex[3] x;", "x ~ dirichlet([2, 3, 4]');", 0),
        ("cholesky_factor_corr[3] x;", "x ~ lkj_corr_cholesky(2);", 0),
        ("corr_matrix[3] x;", "x ~ lkj_corr(1);", 0),
        ("cov_matrix[2] x;", "x ~ wishart(5, [[2, 1], [1, 2]]);", 0),
        ("array[2] vector[2] x;", "x ~ multi_normal([1, 2]', [[2, 1], [1, 2]]);", 0),
    ],
)
def test_a_proper_prior_integrates_to_one(parameters, model, truth):
    found = stanbounce.marginal_likelihood(
        fitted(f"{FUNCTIONS} parameters {{ {parameters} }} model {{ {model} }}")
    )
    assert_near(found, truth)
    assert not own_warnings(found)


@pytest.mark.parametrize(
    ("parameters", "model", "truth", "words"),
    [
        ("real<lower=0> x;", "x ~ normal(0, 2);", -log(2), "on x cuts off part of its prior, `x ~ n"),
        (
            "real<lower=0> x; real<lower=0> z;",
            "x ~ normal(0, 1); target += normal_lpdf(z | 0, 1) - normal_lccdf(0 | 0, 1);",
            -log(2),
            "constraint on x",
        ),
        ("ordered[3] x;", "x ~ normal(0, 2);", -log(6), "constraint on x"),
        ("real<lower=0, upper=1> x;", "x ~ exponential(1);", log(-np.expm1(-1)), "constraint on x"),
        ("real x;", "1 ~ normal(x, 1);", 0, "No prior was found for x"),
        ("real<lower=0, upper=5> x;", "", log(5), "No prior was found for x"),
        ("vector[4] x;", "x[2:] ~ normal(x[:3], 1); 0 ~ normal(x[1], 1);", 0, "1 of the elements of x"),
        ("real x;", "x ~ std_normal(); 2 * x ~ std_normal();", -log(10 * pi) / 2, "function of parameters"),
    ],
)
def test_a_prior_that_does_not_is_named(parameters, model, truth, words, caplog):
    found = stanbounce.marginal_likelihood(fitted(f"parameters {{ {parameters} }} model {{ {model} }}"))
    assert_near(found, truth)
    assert [words in sentence for sentence in own_warnings(found)] == [True]
    assert words in caplog.text


COMPLEX = """data { int N; vector[N] y; complex c; }
parameters { real mu; real<lower=0> sigma; complex z; tuple(real, vector[2]) pair; }
model {
  mu ~ normal(0, 5); sigma ~ lognormal(0, 1); y ~ normal(mu, sigma);
  get_real(z) ~ normal(get_real(c), 1); get_imag(z) ~ normal(get_imag(c), 2);
  pair.1 ~ std_normal(); pair.2 ~ normal(3, 1);
}
generated quantities { complex w = z * 2; int k = poisson_rng(3); tuple(int, real) t = (k, mu); }
"""


@needs_cpp
def test_complex_and_tuple_parameters_cut_no_prior():
    y = [1, 2, 3, 2, 1.5]

    def joint(sigma):
        return stats.lognorm(1).pdf(sigma) * stats.multivariate_normal(cov=25 + sigma**2 * np.eye(5)).pdf(y)

    fit = stanbounce.sample(load(COMPLEX, {"N": 5, "y": y, "c": 3 - 8j}, backend="cpp"), seed=1)
    found = stanbounce.marginal_likelihood(fit)
    assert_near(found, log(integrate.quad(joint, 0.01, 30)[0]))
    assert not own_warnings(found)


def test_a_folder_gives_the_same_after_its_files_have_changed(tmp_path):
    program = tmp_path / "old.stan"
    program.write_text("parameters { real x[2]; } model { increment_log_prob(normal_log(x, 0, 3)); }")
    fit = stanbounce.sample(program, seed=1, draws=100, output=tmp_path / "out")
    program.write_text("nonsense")
    found = stanbounce.marginal_likelihood(tmp_path / "out")
    assert found == stanbounce.marginal_likelihood(fit)
    assert_near(found, 0)


def test_no_parameters():
    found = stanbounce.marginal_likelihood(fitted("model { 3 ~ binomial(10, 0.5); }", draws=5))
    assert (found.log_value, found.error) == (pytest.approx(stats.binom(10, 0.5).logpmf(3)), 0)


@pytest.mark.parametrize(
    ("code", "options", "words"),
    [
        (
            "parameters { real x; } model { if (x > 0) x ~ normal(0, 1); else x ~ normal(0, 2); }",
            {},
            "decides",
        ),
        ("parameters { unit_vector[3] x; }", {}, "unit_vector 'x'"),
        ("parameters { real x; real z; } model { [x, z] ~ std_normal(); }", {"keep": "x"}, "'z'.*keep"),
        ("parameters { real x; } model { x ~ std_normal(); }", {"draws": 10}, "40 draws"),
        (
            "functions { void f_lp(real x) { x ~ normal(0, 1) T[0, ]; } } parameters { real<lower=0> x; } "
            "model { f_lp(x); }",
            {},
            r"`x ~ normal\(0, 1\) T\[0, \];` in the function f_lp",
        ),
    ],
)
def test_refusals(code, options, words):
    with pytest.raises(stanbounce.StanBounceError, match=words):
        stanbounce.marginal_likelihood(fitted(code, **{"draws": 100} | options))


def test_what_is_not_a_fit_of_a_program_is_refused():
    with pytest.raises(stanbounce.OptionError, match="no program"):
        stanbounce.marginal_likelihood(stanbounce.sample(stanbounce.TruncatedGaussian([0], [[1]]), draws=50))
    with pytest.raises(stanbounce.OptionError, match="must be a Fit"):
        stanbounce.marginal_likelihood(3)


class TestAnImperfectMap:
    """The map is a standard Gaussian at 0, and the posterior has 30% of its mass elsewhere."""

    @pytest.fixture(autouse=True)
    def _the_map(self, monkeypatch):
        monkeypatch.setattr(evidence, "_whitenings", lambda files: [Whitening.unit(3)])

    def estimate(self, centre, scale, in_other):
        code = f"""parameters {{ vector[3] x; }}
        model {{ target += log_mix(0.3, normal_lpdf(x | {centre}, {scale}), std_normal_lpdf(x)); }}"""
        fit, x = fitted(code, draws=1, warmup=0), np.random.default_rng(5).normal(size=(1000, 4, 3))
        x = np.where(in_other.T[..., None], centre + scale * x, x)
        parts = log(0.3) + stats.norm(centre, scale).logpdf(x).sum(2), log(0.7) + stats.norm.logpdf(x).sum(2)
        table = np.concatenate([np.zeros((1000, 4, len(fit.stats))), x], axis=2)
        table[..., 0] = np.logaddexp(*parts)
        return stanbounce.marginal_likelihood(
            Fit(replace(fit._info, notes=()), MemoryDraws(table), fit._checkpoint)
        )

    @pytest.mark.parametrize(("centre", "scale"), [(12, 1), (0, 100)], ids=["mode", "tail"])
    @pytest.mark.parametrize("stickiness", [0, 0.95])
    def test_chains_that_visit_it_are_right(self, centre, scale, stickiness):
        in_other = autoregressive(np.random.default_rng(6), stickiness, (4, 1000)) < special.ndtri(0.3)
        assert_near(self.estimate(centre, scale, in_other), 0, 0.5)

    def test_chains_that_keep_to_their_modes_are_doubted(self):
        found = self.estimate(12, 1, np.arange(4)[:, None] < np.full(1000, 3))
        assert any("R-hat" in sentence for sentence in found.warnings)

    @pytest.mark.parametrize(("centre", "scale"), [(3, 0.7), (0, 8)], ids=["mode", "tail"])
    def test_mass_that_only_the_proposals_reach_is_reported(self, centre, scale):
        found = self.estimate(centre, scale, np.zeros((4, 1000), bool))
        assert any("did not visit" in sentence for sentence in found.warnings)


@pytest.mark.parametrize("correlation", [0, 0.9])
def test_the_error_holds_for_a_cauchy_posterior_and_a_gaussian_proposal(correlation):
    rng, scores = np.random.default_rng(3), []
    for _ in range(100):
        draws = stats.cauchy.ppf(special.ndtr(autoregressive(rng, correlation, (4, 500))))
        found = bridge(*(x**2 / 2 - np.log1p(x**2) for x in (draws, rng.normal(size=2000))))
        scores.append((found.log_value - log(pi / 2) / 2) / found.standard_error)
    assert 0.75 < np.sqrt(np.mean(np.square(scores))) < 1.25  # 3.5 standard errors
