import json

import numpy as np
import pytest
from scipy import stats
from stan_programs import assert_moments, load

import stanbounce
from stanbounce import ModelError, OptionError, SamplingError, laplace, optimize, pathfinder
from stanbounce.approximations import advi, importance
from stanbounce.approximations.density import Density, Value
from stanbounce.approximations.pathfinder import local_gaussian
from stanbounce.cli import run

COVARIANCE = np.array([[4, 1.2, 0], [1.2, 1, -0.2], [0, -0.2, 0.25]])
GAMMA = "parameters { real<lower=0> s; } model { s ~ gamma(5, 2); }"


@pytest.fixture(scope="module")
def gaussian():
    code = "data { matrix[3, 3] C; } parameters { vector[3] x; } model { x ~ multi_normal([1, 2, 3]', C); }"
    return load(code, {"C": COVARIANCE})


@pytest.mark.parametrize(
    ("code", "without", "with_jacobian"),
    [
        (GAMMA, 2, 2.5),
        ("parameters { real<lower=0, upper=1> s; } model { s ~ beta(3, 7); }", 0.25, 0.3),
        (
            """functions { void prior_lp(real s) { s ~ gamma(5, 2); } } parameters { real u; }
            transformed parameters { real s = exp(u); jacobian += u; prior_lp(s); }
            model { print(target()); }""",
            2,
            2.5,
        ),
        (
            """parameters { real<lower=0> m; real<multiplier=m> z; } transformed parameters { real s = m; }
            model { m ~ gamma(5, 2); z ~ normal(0, 1); }""",
            2,
            3,
        ),
    ],
)
def test_the_mode_with_and_without_the_jacobian(code, without, with_jacobian):
    model = load(code)
    for jacobian, truth in [(False, without), (True, with_jacobian)]:
        mode = optimize(model, jacobian=jacobian, seed=1)
        assert mode.converged and not mode.warnings and mode["s"] == pytest.approx(truth, rel=1e-3)


def test_a_curved_valley_is_followed_past_rejections():
    code = """parameters { real x; real y; }
        model { if (y < -1) reject("low"); target += -100 * square(y - x^2) - square(1 - x); }"""
    model, start = load(code), {"x": -1.2, "y": 1}
    mode = optimize(model, inits=start)
    np.testing.assert_allclose([mode["x"], mode["y"], mode.lp], [1, 1, 0], atol=1e-3)
    assert "iterations ran out" in optimize(model, inits=start, iterations=3).warnings[0]


@pytest.mark.parametrize(
    "body", ["s ~ gamma(0.2, 1);", "target += log(s);", 'if (s > 9) reject("x"); target += s;']
)
def test_a_density_without_a_summit_is_not_called_converged(body):
    mode = optimize(load(f"parameters {{ real<lower=0> s; }} model {{ {body} }}"), seed=1)
    assert not mode.converged and "may not be a mode" in mode.warnings[0]


def test_laplace_is_exact_on_a_gaussian(gaussian):
    fit = laplace(gaussian, seed=1, draws=4000)
    whitened = (fit["x"] - [1, 2, 3]) @ np.linalg.cholesky(np.linalg.inv(COVARIANCE))
    assert_moments(whitened, 0, 1)
    assert np.ptp(fit.stats["lp"] - fit.stats["lp_approx"]) < 0.01 and not fit.warnings


def test_pathfinders_weights_give_the_posterior_and_its_integral(gaussian):
    fit = pathfinder(gaussian, seed=1)
    x = fit["x"][0]
    np.testing.assert_allclose(fit.stats["lp"][0], stats.multivariate_normal([1, 2, 3], COVARIANCE).logpdf(x))
    # Resampling repeats draws, which at most doubles the variance here.
    assert (np.abs(x.mean(axis=0) - [1, 2, 3]) < 4 * np.sqrt(2 * COVARIANCE.diagonal() / 1000)).all()
    np.testing.assert_allclose(np.cov(x.T), COVARIANCE, rtol=0.2, atol=0.15)
    np.testing.assert_array_equal(pathfinder(gaussian, seed=1)["x"][0], x)


def test_the_mode_is_found_from_very_steep_starts():
    code = """data { vector[9] x; array[9] int y; } parameters { vector<lower=-10, upper=10>[3] b; }
        model { y ~ poisson_log(b[1] + b[2] * x + b[3] * x .* x); }"""
    x = np.arange(-4, 5) / 2
    model = load(code, {"x": x, "y": np.exp(8 + x - x**2 / 2).round().astype(int)})
    for seed in range(20):
        np.testing.assert_allclose(optimize(model, seed=seed)["b"], [8, 1, -0.5], atol=0.01)


@pytest.mark.parametrize("dimension", [2, 9])
def test_a_paths_gaussian_is_that_of_dense_bfgs(dimension):
    rng = np.random.default_rng(0)
    root, diagonal = rng.normal(size=(dimension, dimension)), rng.uniform(0.5, 2, dimension)
    history = [(step, step @ (root @ root.T + np.eye(dimension))) for step in rng.normal(size=(3, dimension))]
    covariance, (point, gradient) = np.diag(diagonal), rng.normal(size=(2, dimension))
    for step, fall in history:
        away = np.eye(dimension) - np.outer(step, fall) / (step @ fall)
        covariance = away @ covariance @ away.T + np.outer(step, step) / (step @ fall)
    points, log_q = local_gaussian(Value(point, 0, gradient), history, diagonal).draw(5, rng)
    truth = stats.multivariate_normal(point + covariance @ gradient, covariance)
    np.testing.assert_allclose(log_q, truth.logpdf(points))


def test_the_smoothed_weights_are_arvizs():
    ratios = np.random.default_rng(0).exponential(0.8, 4000)
    log_weights, shape = pytest.importorskip("arviz_stats.base").array_stats.psislw(-ratios)
    weights, ours = importance.smoothed_weights(ratios)
    assert ours == pytest.approx(shape, abs=0.01)
    np.testing.assert_allclose(weights, np.exp(log_weights), rtol=0.03)


@pytest.mark.parametrize("algorithm", ["meanfield", "fullrank"])
def test_advi_finds_the_nearest_gaussian(gaussian, algorithm):
    settings = advi.Settings(algorithm, iter=1500, grad_samples=5, tol_rel_obj=1e-9)
    found, _, _ = advi.Advi(Density(gaussian), np.zeros(3), settings, np.random.default_rng(0)).fit(0.5)
    np.testing.assert_allclose(found.mean, [1, 2, 3], atol=0.25)
    if algorithm == "fullrank":
        np.testing.assert_allclose(found.spread @ found.spread.T, COVARIANCE, rtol=0.25, atol=0.15)
    else:
        np.testing.assert_allclose(np.exp(-2 * found.spread), np.linalg.inv(COVARIANCE).diagonal(), rtol=0.25)


def test_a_poor_approximation_is_warned_of():
    funnel = load(
        "parameters { real v; vector[9] x; } model { v ~ normal(0, 3); x ~ normal(0, exp(v / 2)); }"
    )
    assert "Pareto k" in pathfinder(funnel, seed=1).warnings[-1]
    walled = load('parameters { real x; } model { if (x < -0.5) reject("low"); x ~ normal(0, 1); }')
    assert "no density at 3" in laplace(walled, seed=1, draws=4000).warnings[0]  # 31% lie below the wall.


def test_the_results_serve_as_inits():
    model = load("parameters { real x; } model { target += log_sum_exp(-square(x - 30), -square(x + 30)); }")
    for method in (optimize, laplace, pathfinder):
        fit = stanbounce.sample(model, inits=method(model, inits={"x": -20}, seed=1), draws=50, seed=1)
        assert (fit["x"] < -25).all()


def test_mistakes_are_named(gaussian):
    with pytest.raises(SamplingError, match="does not curve down"):
        laplace(load("parameters { real x; real unused; } model { x ~ normal(0, 1); }"))
    with pytest.raises(ModelError, match="reads target"):
        optimize(load(GAMMA[:-1] + "target += -0.5 * target(); }"))
    with pytest.raises(SamplingError, match="too far"):
        optimize(
            load('parameters { real x; } model { if (x > 5) fatal_error("too far"); x ~ normal(9, 1); }')
        )
    with pytest.raises(OptionError, match="no parameters"):
        optimize(load("generated quantities { real x = 1; }"))
    with pytest.raises(OptionError, match="paths must be"):
        pathfinder(gaussian, paths=0)


def test_the_commands(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.stan").write_text(GAMMA)
    assert run(["optimize", "m.stan", "--json", "--seed", "1"]) == 0
    assert json.loads(capsys.readouterr().out)["values"]["s"] == pytest.approx(2, rel=1e-3)
    for method in ("optimize", "laplace", "pathfinder"):
        assert run([method, "m.stan", "--output", method, "--seed", "1"]) == 0
        assert run(["summary", method]) == 0
        assert f"approximation={method}" in capsys.readouterr().out
        assert run(["sample", "m.stan", "--inits", method, "--draws", "20"]) == 0
        assert run(["resume", method]) == 1 and "cannot be continued" in capsys.readouterr().err
