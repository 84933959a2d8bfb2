"""The C++ backend. Builds go to the user's cache, so only the first run of these tests is slow."""

import os
import pickle
import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import bridgestan
import numpy as np
import psutil
import pytest
from stan_programs import CASES, MODELS, assert_moments, evaluate, load, needs_cpp, outputs

import stanbounce
from stanbounce import DataError, InitializationError, Model, ModelError
from stanbounce.results.diagnostics import mcse_mean
from stanbounce.stan.backends import cpp
from stanbounce.stan.backends.toolchain import find_toolchain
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


SOLVERS = """functions {
  real slice_sum(array[] real y, int first, int last, real rate) {
    if (rate > 50 && max(y) > 3.95) reject("the last slice objects");
    return -rate * sum(y);
  }
  real outer_sum(array[] real y, int first, int last, real rate) {
    return reduce_sum_static(slice_sum, y, 2, rate);
  }
  real slice_count(array[] real y, int first, int last) { print("slice from ", first); return 1; }
  vector job(vector all, vector own, data array[] real r, data array[] int i) { return r[1] * all .* own; }
  vector decay(real t, vector y, real rate) { return -rate * y; }
  vector residual(real t, vector y, vector slope, real rate) { return slope + rate * y; }
  vector root(vector y, real rate) { return square(y) - rate; }
}
data { int which; int size; }
transformed data {
  array[40] real y = linspaced_array(40, 0.1, 4);
  array[3, 1] real r = {{1.0}, {2.0}, {3.0}};
  array[3, 0] int i;
  matrix[size, size] large;
}
parameters { real<lower=0> rate; }
model {
  if (which == 1) target += reduce_sum(outer_sum, y, 1, rate);
  if (which == 2) target += map_rect(job, [rate]', rep_array([rate]', 3), r, i);
  if (which == 3) target += ode_bdf(decay, [1]', 0, {1.0}, rate)[1];
  if (which == 4) target += ode_adams(decay, [1]', 0, {1.0}, rate)[1];
  if (which == 5) target += dae(residual, [1]', [-2]', 0, {1.0}, rate)[1];
  if (which == 6) target += solve_newton(root, [1]', rate);
  if (which == 7) target += solve_powell(root, [1]', rate);
  if (which == 8) profile("slices") { target += reduce_sum(slice_count, y, 1); }
}
generated quantities { real noise = normal_rng(rate, 1); }"""


def solver(which, size=0):
    return load(SOLVERS, {"which": which, "size": size}, backend="cpp")


def lay_out(folder, minor=39):
    """What looks like CmdStan, for the tests that need no real build."""
    files = {
        "makefile": "-include make/local\n",
        "make/local": "CXX = sh\n",
        "bin/stanc": "#!/bin/sh\n",
        "stan/src/stan/version.hpp": f"#define STAN_MAJOR 2\n#define STAN_MINOR {minor}\n",
    }
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
        (folder / name).chmod(0o755)
    return folder


@pytest.fixture
def sources(tmp_path, monkeypatch):
    if os.name != "posix" or not shutil.which("make"):
        pytest.skip("it needs make and a shell")
    monkeypatch.setenv("CMDSTAN", str(lay_out(tmp_path / "my stan")))
    monkeypatch.setattr(cpp, "_cache_folder", lambda: tmp_path / "my cache")
    return tmp_path / "my stan"


def test_the_cache_tells_apart_all_that_a_build_depends_on(sources, monkeypatch):
    def path(code="a"):
        return cpp._library(find_toolchain(), code)

    paths = [path(), path("b")]
    monkeypatch.setenv("STAN_NUM_THREADS", "2")
    assert path() == paths[0] and not cpp.is_built("a")
    for name in ("makefile", "make/local", "stan/src/stan/version.hpp", "bin/stanc"):
        (sources / name).write_text((sources / name).read_text() + "# changed")
        paths.append(path())
    monkeypatch.setenv("CXXFLAGS", "-DCHANGED")
    assert len({*paths, path()}) == 7


def test_bridgestan_comes_first_and_then_the_newest_cmdstan(sources, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.delenv("CMDSTAN")
    monkeypatch.delenv("BRIDGESTAN")
    lay_out(tmp_path / ".cmdstan/cmdstan-2.9.0", minor=9)
    assert not cpp.is_ready()
    for name in ("cmdstan-2.38.0", "cmdstan-2.39.0-rc1", "cmdstan-2.39.0", "bridgestan-2.7.0"):
        folder = lay_out(tmp_path / f".{name.split('-')[0]}" / name)
        assert find_toolchain().folder == folder


@pytest.mark.parametrize("lacking", ["stanc", "compiler"])
def test_auto_starts_no_build_that_lacks_a_tool(sources, lacking):
    assert cpp.is_ready()
    if lacking == "stanc":
        (sources / "bin/stanc").unlink()
    else:
        (sources / "make/local").write_text("CXX = absent++")
    assert not cpp.is_ready()
    with pytest.raises(ModelError, match="--backend cpp"):
        load("parameters { complex z; }", backend="auto")


def test_a_failed_build_shows_its_reason_and_caches_nothing(sources):
    (sources / "makefile").write_text("$(error no compiler here)")
    with pytest.raises(ModelError, match="no compiler here"):
        load("parameters { real x; }", backend="cpp")
    assert not list(sources.parent.rglob("*.so"))


def test_an_interrupt_stops_the_compiler_and_leaves_nothing(sources):
    (sources / "slow").write_text(f"echo $$ > pid; kill -INT {os.getpid()}; exec sleep 60")
    (sources / "makefile").write_text("$(shell sleep 0.2; sh slow)")
    with pytest.raises(KeyboardInterrupt):
        load("parameters { real x; }", backend="cpp")
    with suppress(psutil.NoSuchProcess):
        compiler = psutil.Process(int((sources / "pid").read_text()))
        psutil.wait_procs([compiler], timeout=2)
        assert compiler.status() == psutil.STATUS_ZOMBIE
    assert {path.name for path in sources.parent.glob("my cache/*/*")} <= {"build.lock", "prelude.hpp"}


@needs_cpp
def test_the_backends_agree():
    models = [Model(MODELS / "probit.stan", MODELS / "probit.json", backend=b) for b in ("cpp", "stanli")]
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
def test_a_library_shows_what_its_transformed_data_print(capfd):
    library = load(FAULTS, {"v": [1, 2]}, backend="cpp").bridgestan().lib_path
    capfd.readouterr()
    Model(library, {"v": [1, 2]})
    assert capfd.readouterr().err.count("ready") == 1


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
    if (Path(os.environ["BRIDGESTAN"]) / "Makefile").exists():
        library = bridgestan.compile_model(shutil.copy(MODELS / "probit.stan", tmp_path))
    else:  # Only BridgeStan makes a true one. This one merely says so, and is locked all the same.
        built = Model(MODELS / "probit.stan", MODELS / "probit.json", backend="cpp").bridgestan()
        library = tmp_path / "probit_model.so"
        library.write_bytes(Path(built.lib_path).read_bytes().replace(b"THREADS=true", b"THREADS=none"))
    model = Model(library, MODELS / "probit.json")
    assert not StanTarget(model).concurrent
    alone = stanbounce.sample(model, seed=1)["alpha"]
    with ThreadPoolExecutor(3) as threads:
        for fit in threads.map(lambda _: stanbounce.sample(model, seed=1), range(3)):
            np.testing.assert_array_equal(fit["alpha"], alone)


@needs_cpp
@pytest.mark.parametrize("threads", ["1", "3"])
@pytest.mark.parametrize(
    ("which", "value", "slope"),
    [
        (1, -164, -82),
        (2, 24, 24),
        *[(which, np.exp(-2), -np.exp(-2)) for which in (3, 4, 5)],
        *[(which, 2**0.5, 8**-0.5) for which in (6, 7)],
    ],
)
def test_sums_and_solvers_on_a_new_thread(which, value, slope, threads, monkeypatch):
    monkeypatch.setenv("STAN_NUM_THREADS", threads)
    model = solver(which).bridgestan()
    with ThreadPoolExecutor(1) as thread:
        found = thread.submit(model.log_density_gradient, np.log([2.0]), jacobian=False).result()
    np.testing.assert_allclose(np.hstack(found), [value, 2 * slope], rtol=1e-5)


@needs_cpp
def test_slices_follow_the_variable_and_may_print_and_reject(monkeypatch, capfd):
    monkeypatch.delenv("STAN_NUM_THREADS", raising=False)
    handle = StanTarget(solver(8)).open()
    assert evaluate(handle, [0.0])[0] == 1
    monkeypatch.setenv("STAN_NUM_THREADS", "4")
    capfd.readouterr()
    assert evaluate(handle, [0.0])[0] == 4
    assert sorted(capfd.readouterr().err.splitlines()) == [f"slice from {n}" for n in (1, 11, 21, 31)]
    assert evaluate(StanTarget(solver(1)).open(), [5.0]) == Failure.REJECTED


@needs_cpp
@pytest.mark.parametrize("threads", ["1", "2"])
def test_draws_are_the_same_on_any_cores_and_after_resuming(threads, tmp_path, monkeypatch):
    monkeypatch.setenv("STAN_NUM_THREADS", threads)
    model = solver(1)
    assert cpp.is_built(model.code)
    whole = stanbounce.sample(model, seed=1, cores=1)
    assert_moments(whole["rate"], 1 / 82, 1 / 82)
    assert_moments(whole["noise"] - whole["rate"], 0, 1)
    stanbounce.sample(model, seed=1, cores=4, draws=300, output=tmp_path / "out")
    np.testing.assert_array_equal(stanbounce.resume(tmp_path / "out", draws=1000)["noise"], whole["noise"])


@needs_cpp
def test_dask_gives_the_same_draws():
    from distributed import Client

    model = solver(1)
    with Client(n_workers=1, threads_per_worker=2, dashboard_address=None) as client:
        remote = stanbounce.sample(model, seed=1, draws=200, executor=client)
    np.testing.assert_array_equal(remote["noise"], stanbounce.sample(model, seed=1, draws=200)["noise"])


@needs_cpp
def test_running_out_of_memory_is_named():
    with pytest.raises(ModelError, match="not enough memory"):
        solver(0, size=2**28)


@needs_cpp
def test_the_rest_of_bridgestans_interface():
    model, point = solver(1).bridgestan(), np.log([2.0])
    assert (model.param_unc_names(), model.param_names(include_gq=True)) == (["rate"], ["rate", "noise"])
    np.testing.assert_allclose(model.param_unconstrain(np.array([2.0])), point)
    np.testing.assert_allclose(model.log_density(point, propto=False), np.log(2) - 164)
    np.testing.assert_allclose(model.log_density_hessian(point)[2], [[-164]], rtol=1e-6)
    with pytest.raises(RuntimeError, match="whole Hessian"):
        model.log_density_hessian_vector_product(point, point)
    if hasattr(model, "param_initialize"):
        starts = np.hstack([model.param_initialize(model.new_rng(seed)) for seed in range(50)])
        assert -2 < starts.min() < -1 and 1 < starts.max() < 2
        np.testing.assert_allclose(model.param_initialize(model.new_rng(1), {"rate": 2}), point)
