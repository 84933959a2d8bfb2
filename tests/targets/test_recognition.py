"""Finding a program's walls, and telling truncated Gaussians from programs that only look like them."""

import numpy as np
import pytest
from known import MODELS, assert_matches
from scipy import stats
from small_targets import GAUSSIAN_DATA, GAUSSIAN_PROGRAM, LOWER, PRECISION, UPPER, small
from stan_programs import assert_moments

from stanbounce import Model, load, resume, sample
from stanbounce.dynamics.request import Request
from stanbounce.stan.bounds import find_walls
from stanbounce.targets.view_choice import choose_target

inf = np.inf


def program(parameters, model="", data=""):
    return Model.from_source(f"{data} parameters {{ {parameters} }} model {{ {model} }}", None)


def test_walls_are_found_for_constant_bounds_alone():
    model = program(
        """simplex[3] s; real<lower=1> a; real<lower=a> b; ordered[2] o; real<offset=1, multiplier=2> m;
        array[2] vector<upper=top>[2] v; positive_ordered[1] p; real<lower=-2, upper=3> c;""",
        data="transformed data { array[2] vector[2] top = {[1, 2]', [3, positive_infinity()]'}; }",
    )
    lower, upper = find_walls(model._loaded)
    np.testing.assert_allclose(lower, [-inf, -inf, 1, *[-inf] * 9, -2])
    np.testing.assert_allclose(upper, [*[inf] * 7, 1, 2, 3, inf, inf, 3])


def test_without_the_text_other_constraints_are_still_not_walls():
    model = program("real<lower=1> a; real<lower=a> b; ordered[2] o; simplex[2] s; real<upper=0> c;")
    model._loaded.outline = None
    lower, upper = find_walls(model._loaded)
    np.testing.assert_allclose([lower, upper], [[1, *[-inf] * 5], [*[inf] * 5, 0]])


def test_a_truncated_gaussian_is_recovered():
    found = small("recognised").target.quadratic
    np.testing.assert_allclose(found.precision, PRECISION, atol=1e-12)
    np.testing.assert_allclose(found.walls, [LOWER, UPPER], atol=1e-12)


@pytest.mark.parametrize(("mean", "sd"), [(1e4, 1.0), (0.0, 1e4), (0.0, 1e-4), (-30.0, 1.0)])
def test_scale_and_location_do_not_hide_one(mean, sd):
    fit = sample(program("vector<lower=0>[2] x;", f"x ~ normal({mean}, {sd});"), seed=1)
    assert fit.dynamics["integrator"] == "exact" and not fit.stats["divergent"].any()
    assert_matches(fit["x"], [stats.truncnorm(-mean / sd, inf, mean, sd)] * 2)


def test_a_banded_precision_is_kept_sparse():
    model = program("vector<lower=0>[300] x;", "x[1] ~ std_normal(); x[2:] ~ normal(0.9 * x[:299], 0.5);")
    target, evaluations = choose_target(model, Request())
    assert target.quadratic.precision.nnz == 3 * 300 - 2
    assert 300 < evaluations < 330


@pytest.mark.parametrize(
    ("parameters", "model", "most"),
    [
        ("vector[2] x;", "x ~ std_normal();", 0),
        ("real<lower=0> a; real<lower=a> b;", "a ~ std_normal(); b ~ std_normal();", 0),
        ("real a; real<lower=0, upper=exp(a)> b;", "a ~ std_normal(); b ~ std_normal();", 0),
        ("real mu; real<lower=0> sigma;", "[1, 2, 4] ~ normal(mu, sigma);", 2),
        ("simplex[3] s; real<lower=0> x;", "x ~ std_normal();", 2),
        ("vector<lower=0>[2] x;", "x ~ std_normal(); target += -1e-9 * sum(x .^ 4);", 10),
        ("vector<lower=0>[2] x;", "x ~ student_t(1e7, 0, 1);", 10),
        ("real<lower=0> x;", "target += x < 6 ? -0.5 * x^2 : 18 - 6 * x;", 30),
        ("real<lower=0> x;", 'x ~ std_normal(); if (x > 5) reject("far");', 10),
        ("real<lower=0> x;", "x ~ exponential(1);", 12),
        ("vector<lower=0, upper=1>[2] x;", "target += -0.5 * dot_self(x) + 2 * prod(x);", 13),
    ],
)
def test_other_programs_are_left_alone_at_little_cost(parameters, model, most):
    target, evaluations = choose_target(program(parameters, model), Request())
    assert target.walls is None and target.quadratic is None
    assert evaluations <= most


@pytest.mark.parametrize(
    "fixed", [{"integrator": "midpoint"}, {"surrogate": "gaussian"}, {"metric": "dense"}, {"step_size": 0.2}]
)
def test_options_that_rule_out_walls_are_obeyed(fixed):
    target, evaluations = choose_target(Model.from_source(GAUSSIAN_PROGRAM, GAUSSIAN_DATA), Request(**fixed))
    assert (target.walls, evaluations) == (None, 0)


def test_the_default_is_the_zigzag_with_stans_own_lp(tmp_path):
    model = Model.from_source(GAUSSIAN_PROGRAM, GAUSSIAN_DATA)
    fit = sample(model, seed=1)
    assert (fit.dynamics["integrator"], fit.dynamics["inertia"], fit.warnings) == ("exact", "coordinate", [])
    small("dense").assert_matches(fit["x"])
    stan = model.bridgestan()
    expected = [stan.log_density(stan.param_unconstrain(np.array(x))) for x in fit["x"][0, :20]]
    np.testing.assert_allclose(fit.stats["lp"][0, :20], expected, atol=1e-9)
    assert fit.evaluations > fit.stats["n_evaluations"].sum() + choose_target(model, Request())[1]
    sample(model, seed=1, draws=400, output=tmp_path / "run", cores=1)
    resume(tmp_path / "run", draws=1000)
    np.testing.assert_array_equal(load(tmp_path / "run")["x"], fit["x"])


def test_a_mixture_that_no_probe_would_see_is_searched():
    prior = "target += log_mix(0.7, normal_lpdf(q | 2, 0.5), normal_lpdf(q | 6, 0.1));"
    fit = sample(program("real<lower=0> q; vector<lower=0>[5] b;", prior + "b ~ normal(0, 2);"), seed=1)
    assert_moments(1.0 * (fit["q"] > 4), 0.3, 0.21**0.5)


def test_branches_and_functions_of_data_do_not_hide_one():
    model = "for (i in 1:2) x[i] ~ normal(i > 1 ? 0.5 * x[1] : 0, sqrt(i));"
    assert choose_target(program("vector<lower=0>[2] x;", model), Request())[0].quadratic is not None


def test_a_departure_that_probing_missed_is_corrected_and_reported():
    model = program("real<lower=0> x;", "x ~ std_normal(); if (x > 0.2 && x < 0.22) target += 2;")
    fit = sample(model, seed=1, draws=5000, integrator="exact")
    assert fit.dynamics["integrator"] == "exact"
    assert any("looked like a truncated Gaussian" in sentence for sentence in fit.warnings)
    mass = 2 * (stats.norm.cdf(0.22) - stats.norm.cdf(0.2))
    share = mass * np.e**2 / (1 + mass * (np.e**2 - 1))
    assert np.mean((fit["x"] > 0.2) & (fit["x"] < 0.22)) == pytest.approx(share, rel=0.3)


def test_other_constraints_keep_their_transform_beside_walls():
    model = program(
        "simplex[2] s; real<lower=1> x; real<lower=-1, upper=1> y;",
        "s ~ dirichlet([2, 3]'); x - 1 ~ gamma(2, 1); y ~ logistic(2, 0.5);",
    )
    fit = sample(model, integrator="exact", seed=1, draws=2000)
    assert (fit.stats["accept_stat"] == 1).all()
    edges = stats.logistic(2, 0.5).cdf([-1, 1])
    uniform = (stats.logistic(2, 0.5).cdf(fit["y"]) - edges[0]) / np.ptp(edges)
    values = np.stack([fit["s"][..., 0], fit["x"], uniform], axis=-1)
    assert_matches(values, [stats.beta(2, 3), stats.gamma(2, 1), stats.uniform()])


@pytest.mark.parametrize("inertia", [None, [["alpha", "beta"], ["z_positive"]]])
def test_probit_agrees_with_its_marginal_model(inertia):
    from stanbounce.benchmark.agreement import compare_draws

    code = """data { int N; int K; matrix[N, K] X; array[N] int y; }
        parameters { real alpha; vector[K] beta; }
        model { alpha ~ normal(0, 2.5); beta ~ normal(0, 1.5); y ~ bernoulli(Phi(alpha + X * beta)); }"""
    names, expected = sample(Model.from_source(code, MODELS / "probit.json"), seed=1).columns()
    fit = sample(MODELS / "probit.stan", MODELS / "probit.json", seed=2, inertia=inertia, draws=400)
    assert fit.dynamics["integrator"] == "exact"
    assert (fit["z_positive"] > 0).all() and (fit["z_negative"] < 0).all()
    assert all(check.agrees for check in compare_draws(names, fit.columns()[1][..., : len(names)], expected))
