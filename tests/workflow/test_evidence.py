import pickle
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
from stanbounce.workflow import integral
from stanbounce.workflow.bridge import bridge
from stanbounce.workflow.evidence import MarginalLikelihood

EXAMPLES = Path(__file__).parents[2] / "examples"
EXAMPLE = runpy.run_path(str(EXAMPLES / "marginal_likelihood.py"))
CONSTRAINED = runpy.run_path(str(EXAMPLES / "benchmarks" / "constrained_priors.py"))["CASES"]


def fitted(code, data=None, **options):
    return stanbounce.sample(load(code, data), **{"seed": 1, "draws": 400} | options)


def assert_near(found, truth, most=0.1):
    """Within four standard errors."""
    assert abs(found.log_value - truth) <= 2 * found.error < 2 * most


def assert_integral(found, truth, most=0.1):
    assert abs(found.log_integral - truth) <= 2 * found.integral_error < 2 * most


def own_warnings(found):
    return [sentence for sentence in found.warnings if "draws that are in doubt" not in sentence]


@pytest.mark.parametrize("spell", [str, EXAMPLE["with_target"]], ids=["tilde", "target"])
@pytest.mark.parametrize("name", ["regression", "bounded", "hierarchical"])
def test_closed_forms(name, spell):
    problem = EXAMPLE[name]()
    found = stanbounce.marginal_likelihood(fitted(spell(problem.code), problem.data, draws=1000))
    assert_near(found, problem.truth, 0.05)
    assert_integral(found, problem.truth, 0.05)
    assert not own_warnings(found)


@pytest.mark.parametrize("name", CONSTRAINED)
def test_a_constrained_prior_is_divided_by_its_integral(name):
    case = CONSTRAINED[name]
    found = stanbounce.marginal_likelihood(stanbounce.sample(case.load(), seed=1), case.observed)
    assert_near(found, case.truth, 0.05)
    assert not own_warnings(found)


FUNCTIONS = """functions {
  real wide_lpdf(real x, real s) { return normal_lupdf(x | 0, s); }
  real tally_lpmf(int k, real rate) { return poisson_lupmf(k | rate); }
  real part_lpmf(array[] int k, int first, int last, real rate) { return poisson_lupmf(k | rate); }
  void prior_lp(real x) { x ~ logistic(1, 3); }
  void half_lp(real x) { x ~ normal(0, 1) T[0, ]; }
}"""


@pytest.mark.parametrize(
    ("parameters", "model", "truth"),
    [
        ("real x; real z;", "x ~ wide(3); prior_lp(z); 2 ~ tally(3);", stats.poisson(3).logpmf(2)),
        ("real x;", "if (0) x ~ cauchy(0, 1); else for (i in 1:1) x ~ std_normal();", 0),
        ("real x;", "target += wide_lupdf(x | 3); 1.5 ~ gamma(2, 3);", stats.gamma(2, 0, 1 / 3).logpdf(1.5)),
        ("real<lower=0> x;", "x ~ exponential(1); target += reduce_sum(part_lupmf, {3}, 1, x);", -log(16)),
        ("real<lower=0> x;", "half_lp(x);", 0),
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
def test_every_constant_is_restored(parameters, model, truth):
    found = stanbounce.marginal_likelihood(
        fitted(f"{FUNCTIONS} parameters {{ {parameters} }} model {{ {model} }}")
    )
    assert_integral(found, truth)


def of_one_outcome(parameters, model, observed=None, more=""):
    code = f"data {{ real y; }} parameters {{ {parameters} }} {more} model {{ {model} }}"
    return stanbounce.marginal_likelihood(fitted(code, {"y": 0.7}), observed)


@pytest.mark.parametrize(
    ("parameters", "model", "words"),
    [
        ("real x;", "y ~ normal(x, 1);", "prior is improper: its density does not fall, however far x "),
        ("real<lower=0> x;", "target += -log(x); y ~ lognormal(log(x), 1);", "however far x "),
        ("vector[4] x;", "x[2:] ~ normal(x[:3], 1); y ~ normal(x[1], 1);", "however far x "),
        ("real<lower=0> s; vector[8] x;", "x ~ normal(0, s); y ~ normal(x, 0.1);", "improper"),
        ("real<lower=0> x;", "x ~ gamma(0.001, 0.001); y ~ lognormal(log(x), 1);", "x is too vague"),
        (
            "real<lower=0> s; vector[8] x;",
            "s ~ inv_gamma(0.01, 0.01); x ~ normal(0, sqrt(s)); y ~ normal(x, 0.1);",
            "too vague",
        ),
        ("real x;", "x ~ std_normal(); target += -square(y - x);", "Name the observed"),
    ],
)
def test_without_a_value_there_is_a_reason_and_the_plain_integral(parameters, model, words, caplog):
    found = of_one_outcome(parameters, model)
    assert np.isnan([found.log_value, found.error]).all() and np.isfinite(found.log_integral)
    assert words in found.warnings[0] and words in caplog.text


def test_the_plain_integral_under_a_flat_prior():
    assert_integral(of_one_outcome("real x;", "y ~ normal(2 * x, 1);"), -log(2))


def test_an_improper_posterior_has_neither():
    found = of_one_outcome("real x; real unused;", "y ~ normal(x, 1);")
    assert np.isnan([found.log_value, found.log_integral]).all() and "improper" in found.warnings[0]


def test_a_constraint_on_a_transformed_parameter_cuts_the_prior():
    more = "transformed parameters { real<lower=0> shifted = x + 1; }"
    found = of_one_outcome("real x;", "x ~ std_normal(); y ~ normal(x, 1);", more=more)
    inside = stats.norm(0.35, 0.5**0.5).logsf(-1) - stats.norm.logsf(-1)
    assert_near(found, stats.norm(0, 2**0.5).logpdf(0.7) + inside)


def test_a_prior_that_no_random_start_reaches():
    code = "parameters { real x; } model { if (x < 500) reject(x); x ~ normal(510, 1); 510 ~ normal(x, 1); }"
    assert_near(stanbounce.marginal_likelihood(fitted(code, inits={"x": 510})), -log(4 * pi) / 2)


def test_a_likelihood_that_part_of_the_prior_lacks_is_reported():
    found = of_one_outcome("real s;", "s ~ normal(1, 1); y ~ normal(0, s);")
    assert any("cannot be computed on about" in sentence for sentence in found.warnings)


def test_a_result_of_the_first_release_opens():
    old = object.__new__(MarginalLikelihood)
    vars(old).update(log_value=1.0, error=0.1, evaluations=5, warnings=[])
    assert "log_value=1.0" in repr(pickle.loads(pickle.dumps(old)))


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
    assert found.log_integral == stanbounce.marginal_likelihood(fit).log_integral
    assert_integral(found, 0)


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
        monkeypatch.setattr(integral, "_whitenings", lambda files: [Whitening.unit(3)])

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
        assert_integral(self.estimate(centre, scale, in_other), 0, 0.5)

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
