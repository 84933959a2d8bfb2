"""The built-in targets, the public kernel, and each kind of dynamics from `sample` to its draws."""

import pickle
import runpy

import numpy as np
import pytest
from known import KNOWN, MODELS, assert_matches
from scipy import sparse, stats
from scipy.sparse.linalg import LinearOperator
from small_targets import DESIGN, LINK, LOGNORMAL, MEAN, OUTCOMES, PRECISION, small

import stanbounce
from stanbounce import (
    BouncyKernel,
    DataError,
    FactorTarget,
    InitializationError,
    LogisticRegression,
    Model,
    OptionError,
    SamplingError,
    TruncatedGaussian,
    sample,
)

GAMMA = MODELS / "skewed_gamma.stan"
BPS = {"integrator": "exact", "refresh_interval": 0, "refresh_rate": 0.5}


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("dense", {}),
        ("dense", {"inertia": "single", "metric": "unit", "travel_time": 1.3}),
        ("dense", {"warmup": 0}),
        ("dense", {"warmup": 25, "chains": 2, "inits": {"x": [0, 0.7, 1e6]}}),
        ("dense", BPS),
        ("sparse", {"travel_time": "no-u-turn"}),
        ("sparse", {"refresh_interval": 0.5}),
        ("operator", {}),
        ("untruncated", {}),
        ("untruncated", {"integrator": "exact", "metric": "dense"}),
        ("logistic", {}),
        ("logistic", {"integrator": "exact", "warmup": 101}),
        ("sparse logistic", BPS | {"surrogate": "gaussian"}),
        ("logistic", {"travel_time": "no-u-turn"}),
        ("logistic", {"surrogate": "gaussian", "integrator": "midpoint", "refresh_interval": 0.5}),
        ("factors", {}),
        ("factors", {"inertia": "factor"}),
    ],
    ids=str,
)
def test_sample_is_right_and_obeys_what_is_fixed(name, options):
    target = pickle.loads(pickle.dumps(small(name).target))
    fit = sample(target, seed=1, draws=1500, **options)
    small(name).assert_matches(fit.columns()[1])
    assert not fit.stats["divergent"].any()
    for option in options.keys() & fit.dynamics.keys():
        assert fit.dynamics[option] == options[option]
    assert fit._info.warmup_iterations == options.get("warmup", fit._info.warmup_iterations)


def test_fresh_inertia_along_the_way_frees_coordinates_that_are_pressed_against_a_wall():
    target = TruncatedGaussian(-5.0, np.eye(20), lower=0)
    default, plain = sample(target, seed=1), sample(target, seed=1, inertia="coordinate")
    assert "refresh_interval" in default.dynamics
    assert "refresh_interval" not in plain.dynamics
    assert_matches(default["x"], [stats.truncnorm(5, np.inf, loc=-5)] * 20)
    ours, theirs = (
        np.corrcoef(f["x"][:, 1:].ravel(), f["x"][:, :-1].ravel())[0, 1] for f in (default, plain)
    )
    assert ours < theirs - 0.05  # Each has a standard error below 0.01.


def test_the_manuals_recipe_for_a_new_target():
    page, names = (MODELS.parent / "docs" / "architecture.md").read_text("utf-8"), {}
    exec(page.partition("```python")[2].partition("```")[0], names)
    target = names["HyperbolicSecant"]([1.0, -2.0], 2)
    assert_matches(sample(target, seed=1)["x"], [stats.hypsecant(1.0), stats.hypsecant(-2.0)])
    moved = BouncyKernel(1.0).transition(target, [0.0, 0.0], np.random.default_rng(1))
    assert moved.lp == pytest.approx(-np.log(np.cosh(moved.position - [1.0, -2.0])).sum())


def test_the_no_u_turn_step_is_a_tenth_of_the_largest_standard_deviation():
    fit = sample(small("sparse").target, travel_time="no-u-turn", metric="unit", seed=1, draws=200)
    largest = np.linalg.eigvalsh(np.cov(small("sparse").reference.T)).max() ** 0.5
    assert fit.dynamics["step_size"] == pytest.approx(0.1 * largest, rel=0.25)


def test_exact_hbps_takes_at_most_five_evaluations_a_bounce():
    fit = sample(MODELS / "logistic.stan", MODELS / "logistic.json", integrator="exact", seed=1, keep="beta")
    assert fit.evaluations <= 5 * fit.stats["n_bounces"].sum()
    assert (fit.stats["accept_stat"] == 1).all() and np.abs(fit.stats["energy_error"]).max() < 1e-7


def test_a_second_program_as_the_surrogate(tmp_path):
    path = tmp_path / "lognormal.stan"
    path.write_text(LOGNORMAL)
    fit = sample(GAMMA, surrogate=path, seed=1, output=tmp_path / "run")
    assert fit.dynamics["surrogate"] == "program" and fit.stats["n_bounces"].any()
    path.unlink()  # The run has its own copy.
    assert_matches(stanbounce.resume(tmp_path / "run", draws=2000)["x"], KNOWN["skewed"].marginals)
    assert not sample(GAMMA, surrogate=Model(GAMMA), seed=1).stats["n_bounces"].any()
    narrow = Model.from_source(LOGNORMAL[:-1] + 'if (x[1] > 1) reject("far"); }', None)
    with pytest.raises(SamplingError, match="surrogate has no density"):
        sample(GAMMA, surrogate=narrow, seed=1)


@pytest.mark.parametrize(
    ("target", "options", "message"),
    [
        ("dense", {"integrator": "midpoint"}, "walls"),
        ("dense", {"inertia": [["y"]]}, "only one is 'x'"),
        (GAMMA, {"integrator": "exact", "metric": "dense"}, "walls"),
        (GAMMA, {"integrator": "exact", "inertia": "coordinate"}, "only for a Gaussian"),
        (GAMMA, {"integrator": "exact", "surrogate": "target"}, "flow is exact"),
        (GAMMA, {"integrator": "exact", "step_size": 0.1}, "take no steps"),
        ("factors", {"integrator": "exact", "surrogate": "gaussian"}, "curvature"),
        ("logistic", {"inertia": "factor"}, "FactorTarget"),
        (GAMMA, {"refresh_rate": 1}, "refresh_interval=0"),
        (GAMMA, {"refresh_interval": -1}, "positive number or 0"),
        (GAMMA, {"refresh_interval": 0.3, "step_size": 0.2}, "multiple"),
        (GAMMA, {"refresh_interval": 1, "travel_time": "no-u-turn"}, "deterministic"),
        (GAMMA, {"travel_time": "nuts"}, "no-u-turn"),
        (GAMMA, {"surrogate": MODELS / "funnel.stan"}, "same parameters"),
    ],
)
def test_what_cannot_work_is_refused(target, options, message):
    with pytest.raises(OptionError, match=message):
        sample(small(target).target if isinstance(target, str) else target, **options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: TruncatedGaussian(0, [[1, 2, 3]]), "square"),
        (lambda: TruncatedGaussian(0, [[1, 0.5], [0, 1]]), "symmetric"),
        (lambda: TruncatedGaussian(0, [[np.nan]]), "finite"),
        (lambda: TruncatedGaussian([0, 0], PRECISION), "vector of 3"),
        (lambda: TruncatedGaussian(0, PRECISION, lower=[0, 2, 0], upper=1), "index 1"),
        (lambda: sample(TruncatedGaussian(0, [[1, -2], [-2, 1]], lower=0)), "positive definite"),
        (lambda: LogisticRegression(DESIGN, 2 * OUTCOMES - 1, prior_scale=1), "0s and 1s"),
        (lambda: LogisticRegression("design", OUTCOMES, prior_scale=1), "real numbers"),
        (lambda: LogisticRegression(DESIGN, OUTCOMES, prior_scale=0), "positive"),
        (lambda: FactorTarget([]), "one or more"),
        (lambda: FactorTarget([([0, 0], Model.from_source(LINK, None))]), "distinct"),
        (lambda: FactorTarget([([0, 2], Model.from_source(LINK, None))]), "Coordinate 1"),
        (lambda: FactorTarget([([0, 1, 2], Model(GAMMA))]), "without bounds"),
    ],
)
def test_bad_targets_are_refused(make, message):
    with pytest.raises(DataError, match=message):
        make()


def test_an_operators_own_error_reaches_the_user():
    calls = []

    def multiply(vector):
        calls.append(None)
        if len(calls) > 200:
            raise KeyError("mine")
        return PRECISION @ vector

    with pytest.raises(KeyError, match="mine"):
        sample(TruncatedGaussian(MEAN, LinearOperator((3, 3), multiply), lower=0), seed=1)


def test_a_factors_fatal_error_stops_the_run():
    code = 'parameters { real x; } model { x ~ std_normal(); if (x > 3) fatal_error("too far"); }'
    target = FactorTarget([(0, Model.from_source(code, None))])
    with pytest.raises(SamplingError, match="too far"):
        BouncyKernel(1.0, inertia="factor").simulate(target, ([0], [1], [9]), 5.0)


@pytest.mark.parametrize("precision", [PRECISION, sparse.csr_array(PRECISION)], ids=["dense", "sparse"])
def test_max_time_ends_a_trajectory_that_never_calls_the_model(precision):
    target = TruncatedGaussian(MEAN, precision, lower=0)
    sample(target, draws=1, warmup=0)  # Compiles.
    with pytest.raises(SamplingError, match="max_time"):
        sample(target, warmup=0, travel_time=1e13, max_time=0.3)


def test_a_gibbs_sampler_on_a_target_that_changes():
    """`tau ~ gamma(3, 2)` and `x | tau` half-normal with that precision, so that `x` is half Student's t."""
    kernel, rng, x, draws = BouncyKernel(2.0, inertia="coordinate"), np.random.default_rng(1), [1.0], []
    for _ in range(4000):
        tau = rng.gamma(3.5, 1 / (2 + x[0] ** 2 / 2))
        x = kernel.transition(TruncatedGaussian(0, [[tau]], lower=0), x, rng, scale=tau**-0.5).position
        draws.append([tau, 2 * stats.t.cdf(x[0] * 1.5**0.5, 6) - 1])
    assert_matches(np.reshape(draws, (4, -1, 2)), [stats.gamma(3, scale=0.5), stats.uniform()])


def test_a_new_prior_shares_the_design():
    first = small("sparse logistic").target
    second, rng = first.with_prior_scale(0.01), np.random.default_rng(1)
    assert second._design is first._design
    moved = BouncyKernel(1.0).transition(second, [0, 0], rng, scale=0.01)
    fresh = LogisticRegression(DESIGN, OUTCOMES, prior_scale=0.01)
    again = BouncyKernel(1.0).transition(fresh, [0, 0], np.random.default_rng(1), scale=0.01)
    np.testing.assert_allclose(moved.position, again.position)


@pytest.mark.parametrize("options", [{}, {"integrator": "midpoint", "step_size": 0.1}])
def test_a_negative_time_undoes_a_simulation(options):
    kernel, target = BouncyKernel(1.0, **options), small("logistic").target
    start = kernel.launch(target, [0.2, 0.5], np.random.default_rng(1))
    there = kernel.simulate(target, start, 3.0, scale=[1, 2])
    assert not np.allclose(there.velocity, start.velocity)
    back = kernel.simulate(target, there, -3.0, scale=[1, 2])
    np.testing.assert_allclose(np.concatenate(back), np.concatenate(start), atol=1e-7)


def test_the_kernel_refuses_bad_arguments():
    kernel, target, rng = BouncyKernel(1.0), small("dense").target, np.random.default_rng(1)
    with pytest.raises(InitializationError, match="outside its bounds at index 0"):
        kernel.transition(target, [-1, 0, 0], rng)
    with pytest.raises(InitializationError, match="vector of 3"):
        kernel.transition(target, [1, 0], rng)
    with pytest.raises(DataError, match="scale"):
        kernel.transition(target, [1, 0, 0], rng, scale=0)
    with pytest.raises(OptionError, match="Generator"):
        kernel.transition(target, [1, 0, 0], 1)
    with pytest.raises(OptionError, match="step_size"):
        BouncyKernel(1.0, integrator="midpoint")


def test_a_plot_shows_the_simulated_path():
    matplotlib = pytest.importorskip("matplotlib")
    matplotlib.use("agg")
    kernel, target = BouncyKernel(1.0), TruncatedGaussian(0, PRECISION[:2, :2], lower=[0, -np.inf])
    motion = kernel.launch(target, [0.5, 0.5], np.random.default_rng(1))
    axes = stanbounce.plot_trajectory(target, kernel, motion, 6.0, label="path")
    (path,) = (line.get_xydata() for line in axes.lines if line.get_label() == "path")
    np.testing.assert_allclose(
        path[[0, -1]], [motion.position, kernel.simulate(target, motion, 6.0).position]
    )
    assert axes.collections
    matplotlib.pyplot.close(axes.figure)


def test_the_examples_run(tmp_path, monkeypatch):
    pytest.importorskip("matplotlib").use("agg")
    examples = MODELS.parent / "examples"
    monkeypatch.setattr("sys.argv", ["paper_figures.py", str(tmp_path)])
    runpy.run_path(str(examples / "paper_figures.py"), run_name="__main__")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["figure_1.png", "figure_2.png"]
    gibbs = runpy.run_path(str(examples / "own_gibbs_sampler.py"))
    assert np.median(gibbs["taus"]) == pytest.approx(np.sqrt(np.mean(gibbs["truth"] ** 2)), rel=0.4)
