"""The cache of compiled code. Each call of `compiled_entry` stands for a new process."""

import numba
import numpy as np
import pytest

from stanbounce.compilation import disk_cache
from stanbounce.compilation.decorators import compiled_entry


def twice_the_first(values):
    return 2 * values[0]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(disk_cache, "cache_folder", disk_cache.cache_folder.__wrapped__)
    return tmp_path / "cache"


def loads_from_disk():
    function = compiled_entry(twice_the_first)
    assert function(np.array([3])) == 6
    return bool(function.stats.cache_hits)


def test_two_first_runs_that_compile_different_signatures(folder):
    """Both find no index, and the one that writes its index last wrote its code first."""
    assert not loads_from_disk()
    (index,) = folder.rglob("*.nbi")
    first = index.read_bytes()
    index.unlink()
    assert compiled_entry(twice_the_first)(np.array([0.25])) == 0.5
    index.write_bytes(first)
    assert loads_from_disk()


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_a_file_cut_short_is_made_again(folder, pattern):
    assert not loads_from_disk()
    (path,) = folder.rglob(pattern)
    path.write_bytes(path.read_bytes()[:100])
    assert [loads_from_disk(), loads_from_disk()] == [False, True]


def test_with_nowhere_to_write_it_runs_and_says_so(folder, monkeypatch, caplog):
    folder.touch()  # A file in the folder's place stops even the superuser.
    monkeypatch.setattr(disk_cache, "_PACKAGE", folder)
    assert [loads_from_disk(), loads_from_disk()] == [False, False]
    assert "Set NUMBA_CACHE_DIR" in caplog.text
