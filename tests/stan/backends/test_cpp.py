"""The C++ backend. Builds go to the user's cache, so only the first run of these tests is slow."""

import os
import pickle
import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import bridgestan
import numpy as np
import pytest
from stan_programs import CASES, MODELS, evaluate, load, needs_cpp, outputs

import stanbounce
from stanbounce import DataError, InitializationError, Model, ModelError
from stanbounce.results.diagnostics import mcse_mean
from stanbounce.stan.backends import cpp
from stanbounce.targets.base import Failure
from stanbounce.targets.stan import StanTarget

FAULTS = """functions { void check(real x) { if (x > 7) fatal_error("x is ", x, ", but must be small"); } }
data { vector[2] v; }
transformed data { print("ready"); }
parameters { real x; vector<lower=0>[0] none; }
model {
  int k = x > 100 ? 1 : 3;
  x ~ std_normal();
  if (x == 1) reject("index ", x, " out of range ", v);
  if (x == 2) 1 ~ normal(0, -x);
  if (x == 3) target += v[k];
  if (x == 4) target += sum(v + rep_vector(x, k));
  if (x == 5) { vector[2] w = rep_vector(x, k); }
  if (x == 6) target += determinant(rep_matrix(x, 2, k));
  if (x == 7) { vector[-k] w; }
  check(x);
}
generated quantities { int count = poisson_rng(3); array[0, 2] tuple(int, complex) nothing; }"""


@pytest.fixture
def sources(tmp_path, monkeypatch):
    """A folder that looks like BridgeStan's, for what needs no build."""
    for name in ("Makefile", "make/local", "src/version.hpp", "bin/stanc"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text("")
    monkeypatch.setenv("BRIDGESTAN", str(tmp_path))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return tmp_path


def test_the_cache_tells_apart_all_that_a_build_depends_on(sources, monkeypatch):
    paths = [cpp._cached_path("a"), cpp._cached_path("b")]
    assert cpp._cached_path("a") == paths[0]
    for name in ("make/local", "src/version.hpp", "bin/stanc"):
        (sources / name).write_text("changed")
        paths.append(cpp._cached_path("a"))
    monkeypatch.setenv("CXXFLAGS", "-DCHANGED")
    assert len({*paths, cpp._cached_path("a")}) == 6


def test_auto_does_not_start_a_build_that_would_download_the_compiler(sources):
    (sources / "bin/stanc").unlink()
    with pytest.raises(ModelError, match="--backend cpp"):
        load("parameters { complex z; }", backend="auto")


def test_a_failed_build_shows_its_reason_and_caches_nothing(sources):
    (sources / "Makefile").write_text("$(error no compiler here)")
    with pytest.raises(ModelError, match=r"no compiler here|needs make"):
        load("parameters { real x; }", backend="cpp")
    assert not list(sources.rglob("*.so"))


@needs_cpp
@pytest.mark.parametrize("name", ["logistic", "probit"])
def test_the_backends_agree(name):
    models = [Model(MODELS / f"{name}.stan", MODELS / f"{name}.json", backend=b) for b in ("cpp", "stanli")]
    assert models[0].variables == models[1].variables
    points = np.random.default_rng(1).normal(size=(5, models[0].dimension))
    for point in points:
        built, embedded = (np.hstack(evaluate(StanTarget(model).open(), point)) for model in models)
        np.testing.assert_allclose(built, embedded, rtol=1e-10, atol=1e-10)
    np.testing.assert_allclose(*(outputs(model, points).values for model in models), rtol=1e-10)
    draws = [
        stanbounce.sample(model, seed=seed).columns("parameters")[1] for seed, model in enumerate(models)
    ]
    for first, second in (draws, [x**2 for x in draws]):
        difference = first.mean(axis=(0, 1)) - second.mean(axis=(0, 1))
        assert (np.abs(difference) < 4.5 * np.hypot(mcse_mean(first), mcse_mean(second))).all()


@needs_cpp
def test_failures_are_told_apart(capfd):
    model = load(FAULTS, {"v": [1, 2]}, backend="cpp")
    kinds = [evaluate(StanTarget(model).open(), [x]) for x in range(1, 9)]
    assert kinds == [Failure.REJECTED] * 2 + [Failure.FATAL] * 6
    assert [v.shape for v in model.variables] == [(), (0,), (), (0, 2)]
    out, err = capfd.readouterr()
    assert out == "" and err.count("ready") == 1


@needs_cpp
def test_inits_out_of_bounds_name_the_parameter():
    target = StanTarget(Model(MODELS / "probit.stan", MODELS / "probit.json", backend="cpp"))
    with pytest.raises(InitializationError, match="'z_negative'"):
        target.read_init({"alpha": 0, "z_negative": np.ones(len(target.coordinates("z_negative")))})


@needs_cpp
def test_a_library_that_the_user_built(tmp_path):
    built = load(FAULTS, {"v": [1, 2]}, backend="cpp").bridgestan()
    library = Path(shutil.copy(built.lib_path, tmp_path / "faults_model.so"))
    bare = Model(library, {"v": np.array([1.0, 2.5]), "remark": "text"})
    assert [v.kind for v in bare.variables] == ["real", "real"] and "stored as reals" in bare.notes[0]
    with pytest.raises(DataError, match=r"'v'.*text"):
        Model(library, {"v": ["a", "b"]})

    (tmp_path / "faults.stan").write_text(FAULTS)
    os.utime(library, (time.time() + 5,) * 2)
    beside = Model(library, {"v": [1, 2]})
    assert beside.variables[2].kind == "int" and not beside.notes
    assert [evaluate(StanTarget(beside).open(), [x]) for x in (1, 8)] == [Failure.REJECTED, Failure.FATAL]
    assert pickle.loads(pickle.dumps(beside)).variables == beside.variables
    assert evaluate(StanTarget(Model(built)).open(), [0.5])[0] == built.log_density(np.array([0.5]))

    other = Model(CASES / "gq_throws" / "model.stan", backend="cpp").bridgestan()
    shutil.copy(other.lib_path, library)
    assert Model(library, {"v": [1, 2]}).variables[0].name == "load"


@needs_cpp
def test_a_library_without_threads_is_safe_in_simultaneous_runs(tmp_path):
    program = shutil.copy(MODELS / "logistic.stan", tmp_path)
    model = Model(bridgestan.compile_model(program), MODELS / "logistic.json")
    assert not StanTarget(model).concurrent
    alone = stanbounce.sample(model, seed=1)["beta"]
    with ThreadPoolExecutor(3) as threads:
        for fit in threads.map(lambda _: stanbounce.sample(model, seed=1), range(3)):
            np.testing.assert_array_equal(fit["beta"], alone)
