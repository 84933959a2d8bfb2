"""stanli's fast mode and its threads: when they are used, and that they change no answer and no error."""

import json
import platform

import numpy as np
import pytest
from stan_programs import CASES, assert_moments, load

import stanbounce
from stanbounce import OptionError, SamplingError
from stanbounce.run import driver, stan_driver
from stanbounce.stan.backends import embedded
from stanbounce.stan.backends.direct import Mode
from stanbounce.targets.native import call_density
from stanbounce.targets.stan import StanTarget

pytestmark = pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="needs the GNU C library")

FAST = Mode(fast_math=True)
REGRESSION = """data { int N; vector[N] x, y; real sigma; } parameters { real a, b; }
    model { y ~ normal(a + b * x, sigma); }"""


def regression(mean=1.0, sigma=1.0, rows=500):
    x, noise = np.random.default_rng(1).normal(size=(2, rows))
    y, design = mean + 2 * x + sigma * noise, np.c_[np.ones(rows), x]
    exact = np.linalg.lstsq(design, y - mean)[0] + [mean, 0]
    sd = sigma * np.sqrt(np.linalg.inv(design.T @ design).diagonal())
    return load(REGRESSION, {"N": rows, "x": x, "y": y, "sigma": sigma}), exact, sd


def coefficients(fit):
    return np.stack([fit["a"], fit["b"]], axis=-1)


def with_fast_mode_of(model, other):
    """Plant a fast mode that computes something else."""
    model._loaded._direct[FAST] = other._loaded.direct(FAST)
    return model


@pytest.mark.parametrize("fast_math", [True, False])
def test_both_modes_give_the_answer_on_any_number_of_cores(fast_math):
    model, mean, sd = regression()
    one, two = (stanbounce.sample(model, seed=1, cores=cores, fast_math=fast_math) for cores in (1, 2))
    assert one.dynamics["fast_math"] is fast_math and one.evaluations == two.evaluations
    np.testing.assert_array_equal(coefficients(one), coefficients(two))
    assert_moments(coefficients(one), mean, sd)


@pytest.mark.parametrize(("mean", "sigma"), [(1e2, 1e-2), (1e6, 1e-2), (1e9, 1e-3)])
def test_a_huge_mean_with_a_tiny_spread(mean, sigma):
    model, exact, sd = regression(mean, sigma)
    fit = stanbounce.sample(model, seed=1, inits={"a": mean, "b": 2})
    assert_moments(coefficients(fit), exact, sd)
    assert fit.dynamics["fast_math"] == (
        mean < 1e6
    )  # Beyond, no point of the check at loading has a density.


@pytest.mark.parametrize(
    "fault",
    ["target += 0.01 * x;", "if (x > 15) target += 0.01 * x;", "if (x < 5) target += x;"],
    ids=["everywhere", "in the bulk", "at the starts"],
)
def test_a_fast_mode_that_differs_leaves_no_trace_in_the_draws(fault, tmp_path, monkeypatch):
    monkeypatch.setattr(driver, "JOURNAL_SECONDS", 0)
    code = "parameters {{ real x; }} model {{ x ~ normal(20, 1); {} }}"
    model = with_fast_mode_of(load(code.format("")), load(code.format(fault)))
    fit = stanbounce.sample(model, seed=1, draws=50, output=tmp_path / "run")
    plain = stanbounce.sample(model, seed=1, draws=80, fast_math=False)
    assert fit.dynamics == plain.dynamics
    np.testing.assert_array_equal(stanbounce.resume(tmp_path / "run", model, draws=80)["x"], plain["x"])


def test_a_density_that_differs_without_its_gradient_is_not_used(monkeypatch):
    def misleading(handle, point, *, alone=False):
        return call_density(handle, point, alone=alone) + 0.01 * alone

    model = regression()[0]
    assert stanbounce.sample(model, seed=1, draws=10).dynamics["fast_math"]
    monkeypatch.setattr(stan_driver, "call_density", misleading)
    assert not stanbounce.sample(model, seed=1, draws=10).dynamics["fast_math"]


def test_a_wrong_gradient_or_a_missed_rejection_is_a_difference():
    code = "parameters {{ real x; }} model {{ x ~ std_normal(); {} }}"
    points = np.array([[0.5], [1.0]])
    for plain, fast in [("", "target += (x - 0.5) * (x - 1);"), ('if (x > 0.7) reject("no");', "")]:
        model = with_fast_mode_of(load(code.format(plain)), load(code.format(fast)))
        assert not stan_driver.Comparison(points, 0.0)(StanTarget(model, FAST).open())


@pytest.mark.parametrize("fault", ['if (x > 0) reject("no");', "target += log(-x);"])
def test_bridgestan_answers_wherever_fast_mode_finds_no_density(fault):
    code = "parameters {{ real x; }} model {{ x ~ std_normal(); {} }}"
    handle = StanTarget(with_fast_mode_of(load(code.format("")), load(code.format(fault))), FAST).open()
    with handle.directly():
        assert call_density(handle, np.array([2.0])).tolist() == [-2, -2]


def test_rejections_and_fatal_errors_keep_their_meaning_and_message():
    case = CASES / "reject_fatal"
    fit = stanbounce.sample(case / "model.stan", case / "data.json", seed=1)
    assert fit.dynamics["fast_math"]
    assert_moments(fit["x"], 1.202115, 0.602810)
    with pytest.raises(SamplingError, match=r"fence is broken.*line 19"):
        stanbounce.sample(case / "model.stan", case / "data_fatal.json", seed=1)


@pytest.mark.parametrize("fast_math", [True, False])
def test_a_resumed_run_keeps_its_mode(fast_math, tmp_path):
    model, _, _ = regression()
    stanbounce.sample(model, seed=1, draws=20, fast_math=fast_math, output=tmp_path / "run")
    whole, other = (
        stanbounce.sample(model, seed=1, draws=60, fast_math=f) for f in (fast_math, not fast_math)
    )
    resumed = stanbounce.resume(tmp_path / "run", draws=60)
    np.testing.assert_array_equal(resumed.stats["lp"], whole.stats["lp"])
    assert (resumed.stats["lp"] != other.stats["lp"]).any()
    with pytest.raises(OptionError, match="cannot change fast_math"):
        stanbounce.resume(tmp_path / "run", fast_math=True)


def test_fast_mode_is_off_without_tapes_and_for_a_program_that_prints(monkeypatch):
    printing = load("parameters { real x; } model { x ~ std_normal(); if (x > 99) print(x); }")
    assert not stanbounce.sample(printing, seed=1, draws=10).dynamics["fast_math"]
    monkeypatch.setattr(embedded, "tapes", lambda: None)
    assert not stanbounce.sample(regression()[0], seed=1, draws=10).dynamics["fast_math"]


SHARED = """functions { real part_lpdf(array[] real y, int first, int last, real mu) {
        return normal_lupdf(y | mu, 1); } }
    data { int N; array[N] real y; } parameters { real mu; }
    model { target += reduce_sum(part_lupdf, y, 1, mu); }"""


@pytest.mark.parametrize("fast_math", [True, False])
def test_threads_share_a_reduce_sum(fast_math, tmp_path):
    y = np.random.default_rng(1).normal(size=40_000)
    options = {"chains": 2, "draws": 300, "seed": 1, "threads_per_chain": 2, "fast_math": fast_math}
    fit = stanbounce.sample(load(SHARED, {"N": len(y), "y": y}), output=tmp_path / "run", **options)
    (plan,) = (tmp_path / "run").rglob("*plan.json")
    assert json.loads(plan.read_text())["threads_per_chain"] == 2
    assert not any("threads_per_chain" in warning for warning in fit.warnings)
    assert_moments(fit["mu"], y.mean(), len(y) ** -0.5)


def test_threads_run_a_multivariate_density():
    y = np.random.default_rng(1).normal(size=(100_000, 2))
    model = load(
        """functions { real part(array[] vector y, int first, int last, vector mu) {
            return multi_normal_cholesky_lpdf(y | mu, identity_matrix(2)); } }
        data { int N; array[N] vector[2] y; } parameters { vector[2] mu; }
        model { target += reduce_sum(part, y, 1, mu); }""",
        {"N": len(y), "y": y},
    )
    mode = Mode(threads_per_chain=2)
    with model._loaded.direct(mode).borrow() as copy:
        assert not copy.why_serial()
    handle = StanTarget(model, mode).open()
    with handle.directly():
        np.testing.assert_allclose(call_density(handle, np.zeros(2))[1:], y.sum(axis=0))


def test_threads_that_have_no_effect_say_so():
    fit = stanbounce.sample(regression()[0], seed=1, threads_per_chain=2)
    assert fit.dynamics["fast_math"]
    assert fit.warnings == [
        "threads_per_chain had no effect: the density has no reduce_sum that stanli can share out."
    ]
    with pytest.raises(OptionError, match="threads_per_chain must be at least 1"):
        stanbounce.sample(regression()[0], threads_per_chain=0)
