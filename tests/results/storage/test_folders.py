import json
import pickle
import shutil

import numpy as np
import pytest
from fits import assert_same, assert_starts_with, made_up

import stanbounce
from stanbounce.results import draws
from stanbounce.results.storage.writer import Writer


def some_fit(seed=0):
    return made_up(np.random.default_rng(seed).normal(size=(2, 50, 3)))


def test_a_saved_fit_loads_the_same(tmp_path):
    some_fit().save(tmp_path / "new" / "folder")
    assert_same(some_fit(), stanbounce.load(tmp_path / "new" / "folder"))


def test_a_run_is_replaced_only_when_asked_and_other_files_are_kept(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    made_up(np.zeros((3, 5, 1))).save(tmp_path)
    with pytest.raises(stanbounce.StorageError, match="already holds a run"):
        some_fit().save(tmp_path)
    assert stanbounce.load(tmp_path).chains == 3
    some_fit().save(tmp_path, overwrite=True)
    assert_same(some_fit(), stanbounce.load(tmp_path))
    assert not (tmp_path / "chain_3.csv").exists()
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_two_writers_cannot_share_a_folder(tmp_path):
    some_fit().save(tmp_path)
    with Writer.reopen(tmp_path):
        for intruder in (
            lambda: some_fit(1).save(tmp_path, overwrite=True),
            lambda: stanbounce.resume(tmp_path),
        ):
            with pytest.raises(stanbounce.StorageError, match="Another run is using"):
                intruder()
        assert_same(some_fit(), stanbounce.load(tmp_path))


def test_a_large_run_stays_on_disk_and_outlives_its_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(draws, "WINDOW_BYTES", 1000)
    some_fit().save(tmp_path)
    lazy = stanbounce.load(tmp_path)
    assert isinstance(lazy._draws, draws.FileDraws)
    some_fit(1).save(tmp_path, overwrite=True)
    assert_same(some_fit(), lazy)
    assert_same(some_fit(), pickle.loads(pickle.dumps(lazy)))


@pytest.mark.parametrize("window", [1000, 2**25])
def test_damage_gives_the_draws_before_it_and_says_so(tmp_path, monkeypatch, window):
    monkeypatch.setattr(draws, "WINDOW_BYTES", window)
    some_fit().save(tmp_path)
    content = bytearray((tmp_path / "draws.bin").read_bytes())
    content[len(content) * 30 // 50 + 3] ^= 1
    (tmp_path / "draws.bin").write_bytes(content)
    fit = stanbounce.load(tmp_path)
    assert (fit.draws, fit.status) == (30, "damaged")
    assert "damaged" in fit.warnings[0]
    assert_starts_with(some_fit(), fit)


def test_the_draws_of_another_run_are_not_taken_for_this_ones(tmp_path):
    some_fit(0).save(tmp_path / "a")
    some_fit(1).save(tmp_path / "b")
    for name in ("draws.bin", "draws.crc"):
        shutil.copy(tmp_path / "b" / name, tmp_path / "a")
    with pytest.raises(stanbounce.StorageError, match="damaged"):
        stanbounce.load(tmp_path / "a")


def test_a_later_format_is_refused_by_name(tmp_path):
    some_fit().save(tmp_path)
    manifest = tmp_path / "run.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"version": 99}))
    with pytest.raises(stanbounce.StorageError, match="format version 99"):
        stanbounce.load(tmp_path)


def test_what_is_not_a_run_is_explained_and_left_alone(tmp_path):
    (tmp_path / "file").touch()
    for call, path, words in [
        (stanbounce.load, tmp_path / "absent", "not a folder"),
        (stanbounce.resume, tmp_path, "does not hold"),
        (stanbounce.load, None, "must be a path"),
        (some_fit().save, tmp_path / "file", "is a file"),
        (some_fit().save, tmp_path / "file" / "below", "Could not write"),
    ]:
        with pytest.raises(stanbounce.StanBounceError, match=words):
            call(path)
    assert [path.name for path in tmp_path.iterdir()] == ["file"]
