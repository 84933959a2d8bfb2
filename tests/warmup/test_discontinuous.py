"""Default runs on densities that jump or end at a wall. The answers are exact."""

import runpy
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from stan_programs import assert_moments, load, needs_cpp

import stanbounce
from stanbounce import OptionError
from stanbounce.results.diagnostics import mcse_mean
from stanbounce.targets.stan import StanTarget

SCRIPT = runpy.run_path(str(Path(__file__).parents[2] / "examples/benchmarks/discontinuous_set.py"))
BOUNCING = {
    "change_point": ["time"],
    "threshold": ["level"],
    "spike_and_slab": ["gate"],
    "whole_populations": ["missed"],
    "order_by_reject": ["x"],
    "undeclared_floors": ["bottom"],
    "dose_step": ["dose"],
    "unknown_trials": ["raw"],
    "rectified_effects": None,
    "truncated_at_a_parameter": ["bound"],
    "multilevel_jump": ["cut"],
    "rival_change_points": ["cut"],
    "inside_a_ball": ["x"],
    "detection_limit": ["limit"],
    "hinge_with_a_step": ["knot"],
}
# A gate that is open with probability 1/2 beforehand, and then lets y see the slab.
GATE = """data { real y; } parameters { real slab, gate; }
model { slab ~ std_normal(); gate ~ std_normal(); y ~ normal(gate > 0 ? slab : 0, 0.2); }"""
EVIDENCE = stats.norm.pdf(0.4, 0, [0.2, 1.04**0.5]) / 2


@cache
def problems():
    return SCRIPT["first"]() | SCRIPT["later"]()


def assert_means(fit, means):
    for name, mean in means.items():
        assert abs(fit[name].mean() - mean) < 4.5 * mcse_mean(fit[name][:, :, None])[0], name


def gated(backend="stanli", **options):
    return stanbounce.sample(load(GATE, {"y": 0.4}, backend=backend), **{"seed": 1} | options)


def assert_gate_is_right(fit):
    share = EVIDENCE[1] / EVIDENCE.sum()
    assert_moments(1.0 * (fit["gate"] > 0), share, np.sqrt(share * (1 - share)))
    assert_means(fit, {"slab": share * 0.4 / 1.04})
    assert fit.dynamics["discontinuous"] == ["gate"]


@pytest.mark.parametrize("name", BOUNCING)
def test_it_is_found_right_and_quiet(name):
    problem = problems()[name]
    fit = stanbounce.sample(load(problem.code, problem.data), seed=1, inits=problem.inits)
    assert fit.dynamics.get("discontinuous") == BOUNCING[name]
    assert_means(fit, problem.means)
    assert not fit.warnings and not fit.stats["divergent"].any()


def test_the_effects_of_a_multilevel_model_follow_its_jump():
    problem = problems()["multilevel_jump"]
    fit = stanbounce.sample(load(problem.code, problem.data), seed=2, draws=10)
    assert fit.dynamics["maps"].split().count("binned") == 1


@pytest.mark.parametrize("seed", [1, 24])  # With the second, every scout leaves that mode early.
def test_a_threshold_beyond_all_the_data_has_its_share(seed):
    """Twenty coefficients are then free, so that mode has far less density and far more volume."""
    rng = np.random.default_rng(1)
    X, q, (base, change) = rng.normal(size=(300, 20)), rng.random(300), rng.normal(size=(2, 20))
    y = X @ base + 0.22 * (X @ change) * (q > 0.5) + rng.normal(size=300)

    def log_evidence(rows):
        precision, pull = X[rows].T @ X[rows] + np.eye(20), X[rows].T @ y[rows]
        return (pull @ np.linalg.solve(precision, pull) - np.linalg.slogdet(precision)[1]) / 2

    log_widths, middles, above = SCRIPT["gaps"](q)
    log_weights = log_widths + [log_evidence(rows) + log_evidence(~rows) for rows in above]
    share = SCRIPT["means_of"](log_weights, share=abs(middles - 0.5) < 0.3)["share"]
    model = load(problems()["threshold"].code, {"n": 300, "p": 20, "X": X, "q": q, "y": y})
    level = stanbounce.sample(model, seed=seed, draws=300)["level"]
    assert 0.02 < share < 0.98, share
    assert_moments(1.0 * (abs(level - 0.5) < 0.3), share, np.sqrt(share * (1 - share)))


@pytest.mark.parametrize(
    ("statement", "suspect"),
    [
        ("target += x[1] > 0 ? -x[1] : x[1];", True),
        ("if (x[1] > 1) target += -square(x[1] - 1);", True),
        ("target += -abs(x[1]) - fmax(0, x[2]);", False),
        ("if (x[1] > 5) target += -3;", True),
        ('if (x[1] > 3) reject("far");', True),
        ("for (i in 1:2) if (i > 1) target += x[i];", False),
    ],
)
def test_kinks_and_far_jumps_keep_the_ordinary_dynamics(statement, suspect):
    model = load(f"parameters {{ vector[2] x; }} model {{ x ~ std_normal(); {statement} }}")
    assert StanTarget(model).may_be_discontinuous == suspect
    assert "discontinuous" not in stanbounce.sample(model, seed=1, draws=10).dynamics


@pytest.mark.parametrize(
    "options",
    [
        {"chains": 1, "draws": 4000},
        {"chains": 22, "draws": 200},
        {"warmup": 60},
        {"warmup": 3},
        {"target_accept": 0.99},
    ],
    ids=str,
)
def test_options_that_leave_the_dynamics_free(options):
    assert_gate_is_right(gated(**options))


def test_parameters_can_be_named_or_ruled_out():
    assert_gate_is_right(gated(discontinuous="gate"))
    assert gated(discontinuous=["slab", "gate"], draws=10).dynamics["discontinuous"] == ["slab", "gate"]
    for options in ({"discontinuous": False}, {"metric": "diagonal"}):
        assert "discontinuous" not in gated(draws=10, warmup=40, **options).dynamics


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"discontinuous": ["gat"]}, "Did you mean 'gate'"),
        ({"discontinuous": True}, "list of parameter names"),
        ({"discontinuous": ["gate"], "step_size": 0.1}, "Leave out step_size"),
        ({"discontinuous": ["gate"], "warmup": 0}, "Leave out warmup=0"),
    ],
)
def test_what_cannot_work_is_refused(options, words):
    with pytest.raises(OptionError, match=words):
        gated(**options)


def test_draws_depend_on_the_seed_alone(tmp_path):
    from distributed import Client

    whole = gated(cores=1, draws=200, save_warmup=True)
    gated(cores=2, draws=50, output=tmp_path)
    with Client(processes=False, n_workers=1, threads_per_worker=2, dashboard_address=None) as client:
        remote = gated(draws=200, executor=client)
    for other in (stanbounce.resume(tmp_path, draws=200), remote):
        np.testing.assert_array_equal(other.columns()[1], whole.columns()[1])
        assert other.dynamics == whole.dynamics
    assert whole.warmup["gate"].shape[1] > 100


def test_the_marginal_likelihood_and_a_refit():
    fit = gated()
    found = stanbounce.marginal_likelihood(fit)
    assert abs(found.log_value - np.log(EVIDENCE.sum())) < 2 * found.error < 0.2
    assert_gate_is_right(gated(seed=2, tuning=fit))


def test_an_improper_parameter_beside_a_jump_is_named():
    fit = stanbounce.sample(
        load(GATE.replace("slab, gate", "slab, gate, idle"), {"y": 0.4}), seed=1, draws=100
    )
    assert "improper" in fit.warnings[0] and "idle" in fit.warnings[0]


@needs_cpp
def test_in_cpp():
    assert_gate_is_right(gated("cpp"))
