"""What loading does when stanli crashes, hangs or cannot be protected, and when C++ would pay."""

import os
import signal

import numpy as np
import pytest
from stan_programs import evaluate, load, needs_cpp

import stanbounce
from stanbounce import DataError, Model, ModelError
from stanbounce.stan import costs, loading
from stanbounce.stan.backends import checks, embedded, sandbox, stanc, switches, trial
from stanbounce.stan.backends.sandbox import RefusedError
from stanbounce.stan.program.passes import PASSES
from stanbounce.targets.stan import StanTarget

NORMAL = "parameters { real a; } model { a ~ normal(0, 1); }"
FUSED = """transformed data { vector[3] m = [0, 1, 2]'; vector[3] s = [1, 1, 1]'; }
parameters { vector[12] x; } model { for (t in 1:12) x[t] ~ normal(m, s); }"""
LOOPING = """data { int n; } parameters { real a; } model { a ~ normal(0, 1); }
generated quantities {
  int total = 0;
  for (i in 1:n) { int k = poisson_rng(2); while (k > 0) { total += 1; k -= 1; } }
}"""


@pytest.mark.parametrize(
    ("call", "reason"),
    [
        ((os.abort,), sandbox.CRASHES),
        ((signal.raise_signal, signal.SIGKILL), sandbox.OUT_OF_MEMORY),
        (
            (exec, f"from {sandbox.__name__} import limit\nwith limit(0.1):\n while 1: pass", {}),
            sandbox.OUT_OF_TIME,
        ),
    ],
)
def test_the_end_of_the_sandbox_is_a_refusal_and_the_next_load_works(call, reason):
    with pytest.raises(RefusedError, match=reason):
        sandbox.call(*call)
    assert load("parameters { real b; } model { b ~ cauchy(0, 2); }").dimension == 1


@pytest.mark.parametrize("reason", [sandbox.OUT_OF_MEMORY, "stanli compile: std::bad_alloc"])
def test_running_out_of_memory_is_not_blamed_on_the_data(reason, monkeypatch):
    def fail(*_):
        raise RefusedError(reason)

    monkeypatch.setattr(trial, "verdict", fail)
    with pytest.raises(ModelError, match="ran out of memory") as caught:
        load(NORMAL)
    assert not isinstance(caught.value, DataError)


def test_an_edit_that_does_not_compile_stops_the_load():
    def spoil(editor):
        editor.new[0] = "parameter"

    with pytest.raises(RefusedError, match="an edit that it needs cannot be made"):
        embedded.bind(NORMAL, "{}", 1, embedded.Form("spoiled", True, passes=(*PASSES, spoil)))


def test_a_stanli_that_optimises_the_reference_is_refused(monkeypatch):
    monkeypatch.setattr(stanc, "_BALLAST", f'void stanbounce_ballast() {{ if (0) print("{stanc._MARK}"); }}')
    with pytest.raises(RefusedError, match="optimises every program"):
        stanc.translate_unoptimised(NORMAL)


def test_a_stanli_that_ignored_its_switches_would_be_refused():
    case, deaf = checks.Case(FUSED, "{}", 1), trial.FORMS[1]._replace(switches=())
    assert trial.verdict(case).form.switches == switches.FUSING
    with pytest.raises(RefusedError, match=checks.DIFFERS):
        trial.verdict(case, forms=[deaf])


def test_a_valid_program_that_stanli_lacks_has_no_bad_index():
    code = """parameters { real a; } model { vector[3] v = rep_vector(a, 3); int k = a > 0 ? 2 : 3;
      vector[k] w = v[1:k]; target += -dot_self(w); }"""
    with pytest.raises(ModelError, match="Write that another way") as caught:
        load(code)
    assert "bad index" not in str(caught.value)


def test_a_fault_is_found_from_a_sample_of_large_data():
    y = np.sin(np.arange(6000))
    code = """data { int N; vector[N] y; } transformed data { vector[3] s = [1, 2, 3]'; }
      parameters { vector[3] m; } model { for (n in 1:N) y[n] ~ normal(m, s); }"""
    point, s = np.array([0.5, -1, 2]), np.array([1, 2, 3])
    gradient = evaluate(StanTarget(load(code, {"N": len(y), "y": y})).open(), point)[1]
    np.testing.assert_allclose(gradient, (y.sum() - len(y) * point) / s**2)


@pytest.fixture
def hasty(monkeypatch, tmp_path):
    """Any work at all then repays a build, and no earlier choice is remembered."""
    monkeypatch.setattr(costs, "BUILD_SECONDS", 1e-9)
    monkeypatch.setattr(costs, "BUILT_SECONDS", 1e-9)
    monkeypatch.setattr(costs, "patience", lambda *_: checks.LOAD_SECONDS)
    monkeypatch.setattr(costs.Choice, "_note", tmp_path / "choice")
    costs.say_once.cache_clear()


def test_without_a_toolchain_what_is_slow_is_said_once(hasty, capfd):
    assert [load(LOOPING, {"n": 2000}, "auto").backend for _ in range(2)] == ["stanli"] * 2
    said = capfd.readouterr().err
    assert said.count("stanli is slow") == 1 and "CMDSTAN" in said


@needs_cpp
def test_slow_outputs_move_to_cpp_and_the_run_records_it(hasty, monkeypatch, tmp_path):
    monkeypatch.setattr(costs, "CLEAR_GAIN", 0)
    fit = stanbounce.sample(load(LOOPING, {"n": 2000}, "auto"), seed=1, draws=100, output=tmp_path / "run")
    assert fit.dynamics["evaluator"] == stanbounce.load(tmp_path / "run").dynamics["evaluator"] == "cpp"
    assert abs(fit["total"].mean() - 4000) < 4.5 * np.sqrt(4000 / 400)
    monkeypatch.setattr(loading._Loader, "verdict", None)  # The choice is remembered.
    assert load(LOOPING, {"n": 2000}, "auto").backend == "cpp"


@needs_cpp
def test_a_quick_program_stays_on_stanli():
    fit = stanbounce.sample(Model.from_source(NORMAL, {}), seed=1, draws=10)
    assert fit.dynamics["evaluator"] == "stanli (optimised)"
