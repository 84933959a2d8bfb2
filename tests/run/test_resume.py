import errno
import itertools
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from fits import FORECAST, assert_same, assert_starts_with, csv_values, forecast

import stanbounce
from stanbounce.results.storage import writer
from stanbounce.results.storage.reader import Manifest
from stanbounce.run import driver
from stanbounce.run.api import restart, sample_quietly
from stanbounce.run.execution import workers
from stanbounce.run.stored import sinks

SMALL = {"seed": 1, "chains": 2, "warmup": 100}


def assert_resumes_to(expected, folder, **options):
    assert_same(expected, restart(folder, forecast(), **options))
    assert_same(expected, stanbounce.load(folder))
    np.testing.assert_array_equal(csv_values(folder, expected.chains), expected.columns()[1])


@pytest.mark.skipif(not hasattr(os, "fork"), reason="It needs fork and SIGKILL.")
def test_runs_killed_at_twenty_random_moments_resume_to_the_undisturbed_draws(tmp_path):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"}
    subprocess.run(
        [sys.executable, Path(__file__).with_name("kill_runs.py"), tmp_path], env=environment, check=True
    )
    expected, killed = stanbounce.load(tmp_path / "undisturbed"), list(tmp_path.glob("killed-*"))
    manifests = [Manifest.read(folder) for folder in killed]
    assert len(killed) == 20
    assert any("states.npz" not in manifest.checkpoint for manifest in manifests)
    assert any(0 < manifest.draws < expected.draws for manifest in manifests)
    for folder, manifest in zip(killed, manifests, strict=True):
        if manifest.draws:
            assert_starts_with(expected, stanbounce.load(folder))
        assert_resumes_to(expected, folder)


def test_a_disk_that_fills_at_any_write_loses_nothing(tmp_path, monkeypatch):
    expected = sample_quietly(forecast(), draws=3, **SMALL)
    monkeypatch.setattr(sinks, "CHECKPOINT_SECONDS", 0)
    monkeypatch.setattr("stanbounce.run.execution.workers.Threads.round_seconds", 0)
    for room in itertools.count():
        folder, writes = tmp_path / str(room), itertools.count()

        def filling(write, torn, room=room, writes=writes):
            def write_or_fail(path, content):
                if next(writes) < room:
                    return write(path, content)
                if torn:
                    write(path, bytes(content)[:-3])
                raise OSError(errno.ENOSPC, "No space left on device")

            return write_or_fail

        with monkeypatch.context() as patch:
            patch.setattr(writer, "_append", filling(writer._append, torn=True))
            patch.setattr(writer, "_write_atomically", filling(writer._write_atomically, torn=False))
            try:
                sample_quietly(forecast(), draws=3, output=folder, **SMALL)
                break
            except stanbounce.StorageError as error:
                message = str(error)
        assert "No space left" in message
        if "resume" in message:
            assert_resumes_to(expected, folder)
        else:
            assert_same(expected, sample_quietly(forecast(), draws=3, output=folder, **SMALL))
    assert room > 20


def test_finished_pieces_of_warm_up_are_not_run_again(tmp_path, monkeypatch):
    expected = sample_quietly(forecast(), draws=10, inits={"rate": 1.5}, **SMALL)
    monkeypatch.setattr(driver, "JOURNAL_SECONDS", 0)
    with monkeypatch.context() as patch:
        patch.setattr(driver.Driver, "_describe", lambda *_: 1 / 0)  # A crash as warm-up ends.
        with pytest.raises(ZeroDivisionError):
            sample_quietly(forecast(), draws=10, inits={"rate": 1.5}, output=tmp_path / "a", **SMALL)
    shutil.copytree(tmp_path / "a", tmp_path / "b")
    for piece in (tmp_path / "b").glob("checkpoint/*.journal"):
        piece.write_bytes(piece.read_bytes()[:-1])
    assert_resumes_to(expected, tmp_path / "b")
    ran, run = [], workers.Threads.run
    monkeypatch.setattr(
        workers.Threads, "run", lambda *given, **more: ran.extend(given[1]) or run(*given, **more)
    )
    assert_resumes_to(expected, tmp_path / "a")
    repeated = {type(getattr(job, "job", job)).__name__ for job in ran} - {"Comparison", "StartsComparison"}
    assert repeated == {"SamplingJob"}
    assert not list(tmp_path.glob("*/checkpoint/*.journal"))


def damage(path, kind, rng):
    content = bytearray(path.read_bytes())
    path.unlink()
    if kind == "flipped":
        content[rng.integers(len(content))] ^= 1 << rng.integers(8)
    if kind != "removed":
        ends = {"cut": rng.integers(len(content)), "emptied": 0}
        path.write_bytes(content[: ends.get(kind)] + b"\0junk" * (kind == "lengthened"))


@pytest.mark.parametrize("kind", ["flipped", "cut", "emptied", "removed", "lengthened"])
def test_damage_to_any_file_gives_an_error_or_the_right_draws(tmp_path, kind):
    whole, rng = sample_quietly(forecast(), draws=30, **SMALL), np.random.default_rng(0)
    sample_quietly(forecast(), draws=20, output=tmp_path / "good", **SMALL)
    files = sorted(path for path in (tmp_path / "good").rglob("*") if path.is_file() and path.stat().st_size)
    for number, path in enumerate(files):
        folder = shutil.copytree(tmp_path / "good", tmp_path / str(number))
        damage(folder / path.relative_to(tmp_path / "good"), kind, rng)
        vital = path.name in ("run.json", "draws.bin")
        try:
            assert_starts_with(whole, stanbounce.load(folder))
        except stanbounce.StorageError:
            assert vital
        try:
            assert_resumes_to(whole, folder, draws=30)
        except stanbounce.StorageError:
            assert vital or path.parent.name == "checkpoint"


@pytest.mark.parametrize("options", [{"integrator": "exact"}, {"travel_time": "no-u-turn"}])
def test_other_dynamics_extend_to_the_undisturbed_draws(tmp_path, options):
    code = "parameters { vector<lower=0>[2] x; } model { x[1] ~ normal(0, 1); x[2] ~ normal(x[1], 1); }"
    model = stanbounce.Model.from_source(code, {})
    sample_quietly(model, draws=10, output=tmp_path, **SMALL, **options)
    assert_same(sample_quietly(model, draws=30, **SMALL, **options), restart(tmp_path, draws=30))


def test_saving_a_run_that_lost_its_states_does_not_make_it_start_again(tmp_path):
    sample_quietly(forecast(), draws=10, output=tmp_path / "a", **SMALL)
    next((tmp_path / "a").glob("checkpoint/*states.npz")).unlink()
    stanbounce.load(tmp_path / "a").save(tmp_path / "b")
    with pytest.raises(stanbounce.StorageError, match="cannot be continued"):
        stanbounce.resume(tmp_path / "b", draws=20)


@pytest.fixture
def project(tmp_path):
    (tmp_path / "body.stan").write_text(FORECAST)
    (tmp_path / "model.stan").write_text('#include "body.stan"\n')
    (tmp_path / "data.json").write_text('{"N": 2}')
    sample_quietly(
        tmp_path / "model.stan", tmp_path / "data.json", draws=10, output=tmp_path / "out", **SMALL
    )
    return tmp_path


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [("body.stan", FORECAST.replace("4, 4", "4, 5"), "model.stan"), ("data.json", '{"N": 3}', "data.json")],
    ids=["include", "data"],
)
def test_a_changed_file_is_refused_and_the_run_is_untouched(project, name, text, words):
    before = {path: path.read_bytes() for path in (project / "out").rglob("*.*")}
    (project / name).write_text(text)
    with pytest.raises(stanbounce.StorageError, match=f"{words} has changed"):
        stanbounce.resume(project / "out", draws=20)
    assert before == {path: path.read_bytes() for path in (project / "out").rglob("*.*")}


def test_a_folder_resumes_alone_even_after_being_loaded_and_saved_elsewhere(project):
    for name in ("model.stan", "body.stan", "data.json"):
        (project / name).unlink()
    stanbounce.load(project / "out").save(project / "moved")
    assert_same(sample_quietly(forecast(), draws=20, **SMALL), stanbounce.resume(project / "moved", draws=20))


@pytest.mark.parametrize(
    ("options", "words"), [({"draws": 4}, "ask for 14"), ({"seed": 2}, "cannot change seed")]
)
def test_what_resume_cannot_do_is_explained(project, options, words):
    with pytest.raises(stanbounce.OptionError, match=words):
        stanbounce.resume(project / "out", **options)
