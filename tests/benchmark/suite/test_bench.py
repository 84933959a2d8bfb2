"""Whole benchmarks, with real worker processes and a real Dask cluster."""

import csv
import json
import os
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace

import psutil
import pytest
from typer.testing import CliRunner

from stanbounce import OptionError
from stanbounce.benchmark.suite import run as bench
from stanbounce.benchmark.suite.definition import load_suite
from stanbounce.benchmark.suite.folder import Folder
from stanbounce.benchmark.suite.isolation import Pool, Worker
from stanbounce.benchmark.suite.run import run_suite
from stanbounce.cli.app import app
from stanbounce.cli.options import dask_client

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")

PROGRAMS = {
    "normal": "parameters { vector[2] x; } model { x ~ normal(1, 2); }",
    "gamma": "parameters { real<lower=0> x; } model { x ~ gamma(5, 1); }",
    "broken": "parameters { real x } model { }",
    "endless": "parameters { real x; } model { x ~ normal(50, 1); }"
    "generated quantities { real y = x; while (y > 40) y += uniform_rng(0, 1); }",
}


@pytest.fixture
def models(tmp_path):
    (tmp_path / "models").mkdir()
    for name, code in PROGRAMS.items():
        (tmp_path / "models" / f"{name}.stan").write_text(code)
    return tmp_path / "models"


@pytest.fixture(scope="module")
def pool():
    pool = Pool()
    yield pool
    pool.close()


@pytest.fixture
def ran(pool, monkeypatch):
    """The tasks that were run. They go to one real worker, which the tests share to save its start."""
    tasks = []

    def run(waiting, workers):
        for task in waiting:
            tasks.append((task.problem.name, task.sampler.name, task.settings.seed))
            yield task, pool.run(task)

    monkeypatch.setattr(bench, "run_locally", run)
    return tasks


def wait_for(condition):
    deadline = time.monotonic() + 600
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return found


def is_running(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_a_stopped_benchmark_continues_and_runs_only_what_is_new(models, tmp_path, ran, monkeypatch):
    def run(names=("normal",), samplers=("stan",), seeds=2):
        ran.clear()
        return run_suite(
            load_suite(models, names, samplers=samplers, seeds=seeds, draws=400), tmp_path / "out"
        )

    def store_then_stop(self, task, outcome, store=Folder.store):
        store(self, task, outcome)
        raise KeyboardInterrupt

    monkeypatch.setattr(bench, "find_spec", lambda name: None)  # Plots are tested elsewhere.
    with monkeypatch.context() as patch:
        patch.setattr(Folder, "store", store_then_stop)
        with pytest.raises(KeyboardInterrupt):
            run()
    assert "1 of 2 runs" in (tmp_path / "out" / "summary.md").read_text()

    first = run()
    assert ran == [("normal", "stan", 2)]
    assert (run().to_dict(), ran) == (first.to_dict(), [])
    run(seeds=3)
    assert ran == [("normal", "stan", 3)]
    wider = run(["normal", "gamma"], ["stan", "stan-dense"], seeds=1)
    assert ran == [("normal", "stan-dense", 1), ("gamma", "stan", 1), ("gamma", "stan-dense", 1)]
    assert len(wider.rows) == 4

    task = first.suite.tasks()[0]
    (tmp_path / "out" / "runs" / f"{task.key}.json").write_text('{"result": ')
    assert run().rows[0].result.draws_digest == first.rows[0].result.draws_digest
    assert ran == [("normal", "stan", 1)]

    (models / "normal.stan").write_text(PROGRAMS["normal"].replace("1, 2", "1, 3"))
    assert run().rows[0].result.draws_digest != first.rows[0].result.draws_digest
    assert len(ran) == 2


def test_errors_time_outs_and_wrong_answers_are_rows(models, tmp_path):
    (models / "suite.toml").write_text(
        """
        samplers = ["stan"]
        models = [
          "broken.stan",
          "endless.stan",
          { program = "normal.stan", reference = { "x[1]" = { mean = 1, sd = 2 } } },
          { program = "normal.stan", name = "=wrong", reference = { "x[1]" = { mean = 1, sd = 2.5 } } },
        ]
        """
    )
    output = tmp_path / "out"
    arguments = ["bench", str(models / "suite.toml"), "--output", str(output), "--seeds", "1"]
    run = CliRunner().invoke(app, [*arguments, "--time-limit", "4", "--workers", "2", "--json"])
    assert run.exit_code == 0, run.output
    found = json.loads(run.stdout)
    statuses = {row["model"]: row["status"] for row in found["runs"]}
    assert statuses == {"broken": "error", "endless": "timeout", "normal": "ok", "=wrong": "wrong"}
    assert found["environments"][0]["versions"]["stanli"]
    with (output / "runs.csv").open(encoding="utf-8-sig") as file:
        assert [line["model"] for line in csv.DictReader(file)] == ["broken", "endless", "normal", "'=wrong"]
    assert (output / "ess_per_second.png").stat().st_size > 0
    assert json.loads((output / "bench.json").read_text())["version"] == 3


def test_the_default_rival_is_cmdstan_where_it_is_installed(models, request):
    def rival():
        return load_suite(models, ["normal"]).samplers[1].kind

    assert rival() == "stan"
    request.getfixturevalue("installation")
    assert rival() == "cmdstan"


def test_the_time_limit_spares_a_build(models, installation):
    (installation / "makefile").write_text(
        "CMDSTAN_VERSION := 2.37.0\n%: %.stan\n\tsleep 3 && echo The build ran to its end. >&2 && false\n"
    )
    (task,) = load_suite(models, ["normal"], samplers=["cmdstan"], seeds=1, time_limit=1).tasks()
    with closing(Worker()) as worker:
        assert "The build ran to its end." in worker.run(task).result.message


@pytest.mark.parametrize("version", [1, 2])
def test_runs_of_an_earlier_format_are_used_again(models, tmp_path, ran, version):
    suite = load_suite(models, ["normal"], samplers=["stan"], seeds=1, fast_math=False)
    before = run_suite(suite, tmp_path / "out").to_dict()
    (path,) = (tmp_path / "out" / "runs").iterdir()
    record = json.loads(path.read_text())
    for name in ["build_seconds", "warmup_counted"] + ["fast_math"] * (version == 1):
        del record["result"][name]
    path.write_text(json.dumps(record))
    (tmp_path / "out" / "bench.json").write_text(
        json.dumps({"format": "stanbounce bench", "version": version})
    )
    assert (run_suite(suite, tmp_path / "out").to_dict(), len(ran)) == (before, 1)


def test_a_crash_is_a_row_and_the_worker_is_replaced(models, pool):
    suite = load_suite(models, ["normal", "endless"], samplers=["stan"], seeds=1)
    normal, endless = suite.tasks()
    before = pool.run(normal).result
    crash = threading.Timer(0.5, os.kill, (pool._idle[-1]._process.pid, signal.SIGTERM))
    crash.start()
    result = pool.run(endless).result
    assert result.status == "crash"
    assert "signal 15" in result.message
    assert pool.run(normal).result.draws_digest == before.draws_digest


def test_a_worker_with_other_code_is_refused(models, pool):
    task = load_suite(models, ["normal"], samplers=["stan"], seeds=1).tasks()[0]
    with pytest.raises(OptionError, match="same code"):
        pool.run(replace(task, implementation="stanli 0.1"))


def test_a_worker_does_not_outlive_its_parent(models):
    worker = Worker()
    try:
        worker._send(load_suite(models, ["endless"], samplers=["stan"], seeds=1).tasks()[0])
        wait_for(lambda: worker._replies.get(timeout=600) == ("phase", "sampling"))
        worker._process.stdin.close()  # All that it sees of its parent's death.
        assert worker._process.wait(timeout=600) == -signal.SIGKILL
        assert not worker._log.parent.exists()
    finally:
        worker.close()


def test_dask_gives_the_same_draws_even_when_a_worker_is_killed(models, tmp_path, ran):
    import distributed

    suite = load_suite(models, ["normal", "gamma"], samplers=["stanbounce", "stan"], seeds=3, draws=400)
    local = run_suite(suite, tmp_path / "local")
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=str(tmp_path / "dask"),
        ) as cluster,
        ThreadPoolExecutor(1) as thread,
    ):
        victim = psutil.Process(next(iter(cluster.workers.values())).pid)
        client = dask_client(cluster.scheduler_address)
        running = thread.submit(run_suite, suite, tmp_path / "cluster", cluster=client)
        # It has a child only once it has taken a run, and that child cannot have finished the run yet.
        (child,) = wait_for(victim.children)
        victim.kill()
        remote = running.result(timeout=600)
    wait_for(lambda: not is_running(child))

    def outcomes(summary):
        return [
            (row.model, row.seed, row.result.draws_digest, row.result.evaluations) for row in summary.rows
        ]

    assert outcomes(remote) == outcomes(local)
    assert len({row.result.draws_digest for row in remote.rows}) == 12
