"""The prior that is cut from a program has the same density as one that was written by hand."""

import numpy as np
import pytest
from stan_programs import load

from stanbounce import OptionError
from stanbounce.stan.backends import stanc
from stanbounce.stan.backends.rows import log_densities
from stanbounce.stan.program.passes import apply
from stanbounce.stan.program.reader import Outline
from stanbounce.stan.program.truncation import restore_constants
from stanbounce.workflow.likelihood import NoValueError, checked_names, split
from stanbounce.workflow.priors import prior_program

DATA = {"N": 3, "K": 2, "y": [0.4, 1.5, 0.9], "x": [1, -1, 2], "k": [0, 2, 1], "m0": 1, "U": 2, "off": 0}
FUNCTIONS = """
real slice_lpmf(array[] int part, int first, int last, vector y, real a) {
  return normal_lupdf(y[first:last] | a, 1);
}
real both_lpdf(array[] real part, int first, int last, vector y) {
  return std_normal_lpdf(part) + normal_lpdf(y[first:last] | part, 1);
}
real inflated_lpmf(int k, real a) {
  if (k == 0) return log_sum_exp(bernoulli_logit_lpmf(1 | a), bernoulli_logit_lpmf(0 | a) - 1);
  return bernoulli_logit_lpmf(0 | a) + poisson_lpmf(k | 1);
}
real own_lpdf(vector y, real a) { return -dot_self(y - a); }
real whole_lpdf(real a, vector y) { return normal_lpdf(y | a, 1); }
void all_lp(vector y, real a) { real twice = 2 * a; a ~ cauchy(0, 1); y ~ normal(twice, 1); }
void near_lp(real value, real a) { value ~ normal(a, 1); }
real given_lp(real a) { a ~ cauchy(0, 1); return a; }
real fails(real a) { if (a > 0) reject("no"); return a; }
"""
PARAMETERS = "real a; real<lower=0> s; vector[K] b;"
USUAL = "a ~ normal(m0, 2); s ~ exponential(1); b ~ normal(a, s);"


def program(model, parameters=PARAMETERS, transformed=""):
    return f"""functions {{ {FUNCTIONS} }}
    data {{ int N; int K; vector[N] y; vector[N] x; array[N] int k; real m0; real U; int off; }}
    transformed data {{
      vector[N] scaled = (y - mean(y)) / sd(y), residual = y - x;
      real centre = sum(y) / N;
      array[N] int sequence = linspaced_int_array(N, 1, N);
    }}
    parameters {{ {parameters} }} transformed parameters {{ {transformed} }} model {{ {model} }}"""


def divided(code, observed=None):
    outline = Outline(code)
    parts = split(outline, checked_names(outline, observed))
    return parts, prior_program(outline, parts)


def assert_same(code, expected):
    models = [load(apply([restore_constants], text, stanc.SETTING), DATA) for text in (code, expected)]
    points = np.random.default_rng(1).normal(size=(8, models[1].dimension))
    np.testing.assert_allclose(*(log_densities(model._loaded.instance, points).values for model in models))


@pytest.mark.parametrize(
    ("more", "prior", "observed"),
    [
        ("if (!off) target += normal_lpdf(y | a + b[1] * x, s);", "", "y"),
        ("scaled ~ normal(a, s); target += -N * log(sd(y));", "", "y"),
        ("centre ~ normal(a, s / sqrt(N));", "", "y"),
        ("for (one in y) one ~ normal(a, s) T[0, ];", "", "y"),
        ("y ~ normal(a, s); x ~ normal(b[1], 1);", "", "x y"),
        ("target += reduce_sum(slice_lupmf, sequence, 1, y, a);", "", "y"),
        ("for (n in 1:N) k[n] ~ inflated(a);", "", "k"),
        ("y ~ own(a);", "", "y"),
        ("a ~ whole(y);", "", "y"),
        ("all_lp(y, a);", "a ~ cauchy(0, 1);", "y"),
        ("real c = given_lp(a); y ~ normal(c, 1);", "a ~ cauchy(0, 1);", "y"),
        ("real c = fails(a); y ~ normal(c, 1);", "", "y"),
        (
            "target += cauchy_lpdf(b[1] | 0, 1) - 2 * -normal_lpdf(y | a, 1) - cauchy_lpdf(s | 0, 1);",
            "target += cauchy_lpdf(b[1] | 0, 1) - cauchy_lpdf(s | 0, 1);",
            "y",
        ),
        (
            "for (n in 1:N) { vector[K] lp; for (j in 1:K) lp[j] = -log(K) + normal_lpdf(y[n] | b[j], s);"
            "target += log_sum_exp(lp); }",
            "",
            "y",
        ),
        (
            "for (n in 1:N) if (k[n] == 0) target += log_inv_logit(a);"
            "else { 0 ~ bernoulli_logit(a); k[n] ~ poisson(s); }",
            "",
            "k",
        ),
        ("for (n in 1:N) { if (k[n] > 0) { k[n] ~ poisson(s); continue; } target += -s; }", "", "k"),
        (
            "y ~ normal(b[1], s); target += -N * normal_lccdf(0 | b[1], s) + 2 * normal_lccdf(U | b[1], s);",
            "",
            "y",
        ),
        (
            "y ~ cauchy(a, s); target += -K * normal_lccdf(U | a, s);",
            "target += -K * normal_lccdf(U | a, s);",
            "y",
        ),
        (
            "y ~ normal(a, s); for (j in 1:K) target += b[j]; target += log(2);",
            "target += sum(b) + log(2);",
            "y",
        ),
        ("y ~ normal(a, s); b[:K] ~ logistic(x[:K] * a, 1);", "b[:K] ~ logistic(x[:K] * a, 1);", "y"),
        ("real t = y[1]; t ~ normal(a, 1); t = a; target += -t^2;", "target += -a^2;", "y"),
        ("y ~ normal(a, s); if (a > 0) reject(a); if (s > y[1]) reject(s);", "if (a > 0) reject(a);", "y"),
    ],
)
def test_the_likelihood_is_found(more, prior, observed):
    parts, code = divided(program(USUAL + more))
    assert (sorted(parts.observed), parts.warnings) == (observed.split(), [])
    assert_same(code, program(USUAL + prior))


def test_transformed_parameters():
    prior = "real lprior = 0; lprior += student_t_lpdf(s | 3, 0, 2) - student_t_lccdf(0 | 3, 0, 2);"
    prior += "real<upper=1> gap = b[2] - b[1];"
    more = "real c = fails(a); vector<lower=0>[N] above = y - a; real log_lik = normal_lpdf(y | c, s);"
    _, code = divided(program("target += lprior; target += log_lik;", transformed=prior + more))
    assert_same(code, program("target += lprior;", transformed=prior))


@pytest.mark.parametrize(
    ("more", "observed", "prior", "warning"),
    [
        ("target += -dot_self(y - a);", "y", "", None),
        ("target += -N * log(s) - dot_self(y - a) / s^2;", "y", "", "counted as likelihood"),
        (
            "target += -log(s); target += -dot_self(y - a) / s^2;",
            "y",
            "target += -log(s);",
            "counted as prior",
        ),
        ("y - a ~ normal(0, s);", "y", "", None),
        ("y ~ normal(a, s); 1 ~ bernoulli_logit(a);", "y", "", "counted as likelihood"),
        ("residual ~ normal(a, s);", "y", "", None),
        ("a ~ normal(y, 1);", "y", "", None),
        ("y ~ normal(a, s); a ~ normal(x, 1);", ["x", "y"], "", None),
        ("y ~ normal(a, s); target += -s * U;", ["y", "U"], "", None),
        ("y ~ normal(a, s); N ~ poisson(s);", ["y", "N"], "", None),
        ("for (n in 1:N) target += log_softmax(append_row(b, 0))[k[n] + 1];", "k", "", None),
        ("y ~ normal(a, s); 0 ~ normal(sum(b), 1);", "y", "0 ~ normal(sum(b), 1);", "counted as prior"),
        ("y ~ normal(a, s); (b[1] - m0) / U ~ std_normal();", "y", "(b[1] - m0) / U ~ std_normal();", None),
    ],
)
def test_what_is_ambiguous_is_asked_for(more, observed, prior, warning):
    with pytest.raises(NoValueError, match="Name the observed"):
        divided(program(USUAL + more))
    parts, code = divided(program(USUAL + more), observed)
    assert [warning in sentence for sentence in parts.warnings] == [True] * bool(warning)
    assert_same(code, program(USUAL + prior))


@pytest.mark.parametrize(
    "more", ["y ~ normal(a, s); lost ~ normal(a, s);", "append_row(y, lost) ~ normal(a, s);"]
)
def test_missing_data_are_named(more):
    code = program(USUAL + more, PARAMETERS + "vector<lower=U, upper=9>[2] lost;")
    with pytest.raises(NoValueError, match="Name the observed"):
        divided(code)
    assert "lost stands for missing" in divided(code, "y")[0].warnings[0]
    parts, prior = divided(code, ["y", "lost"])
    assert not parts.warnings
    assert_same(prior, program(USUAL))


def test_data_that_are_not_named_are_conditioned_on():
    _, code = divided(program(USUAL + "target += normal_lpdf(y | a, s) + normal_lpdf(x | a, 1);"), "y")
    assert_same(code, program(USUAL + "x ~ normal(a, 1);"))


def test_a_prior_that_was_fitted_to_the_data_is_kept_and_reported():
    parts, code = divided(program("a ~ normal(centre, 1); y ~ normal(a, 1);", "real a;"))
    assert "though it reads the observed y" in parts.warnings[0]
    assert_same(code, program("a ~ normal(centre, 1);", "real a;"))


@pytest.mark.parametrize("observed", [None, "y"])
@pytest.mark.parametrize(
    ("model", "parameters", "words"),
    [
        ("real lp = std_normal_lpdf(a); lp += normal_lpdf(y | a, 1); target += lp;", "real a;", "both"),
        ("target += reduce_sum(both_lpdf, z, 1, y);", "array[N] real z;", "both"),
        ("near_lp(a, 0); near_lp(y[1], a);", "real a;", "both"),
        ("y ~ normal(given_lp(a), 1);", "real a;", "calls a function that adds to the prior"),
        ("y ~ normal(a, 1); a ~ std_normal(); target += -0.5 * target();", "real a;", "target()"),
        ("s ~ pareto(0.1, 2); y ~ uniform(0, s);", "real<lower=max(y)> s;", "A bound of s"),
    ],
)
def test_what_cannot_be_divided_is_not(model, parameters, words, observed):
    with pytest.raises(NoValueError, match=words):
        divided(program(model, parameters), observed)


@pytest.mark.parametrize(
    ("observed", "words"),
    [("why", "not 'why'"), ([], "not nothing"), (3, "not 3"), (["y", "U"], "U, which no")],
)
def test_wrong_names(observed, words):
    with pytest.raises(OptionError, match=words):
        divided(program(USUAL + "y ~ normal(a, s);"), observed)
