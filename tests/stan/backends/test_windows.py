"""What only Windows needs, with Windows played by mocks."""

import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from stan_programs import load

from stanbounce import ModelError
from stanbounce.files import replacing
from stanbounce.stan.backends import cpp

WINDOWS = SimpleNamespace(platform="win32")


def test_a_bridgestan_model_starts_no_download(monkeypatch):
    from bridgestan import compile as setup

    model, asked = load("parameters { real x; } model { x ~ std_normal(); }"), []
    monkeypatch.setattr(setup, "IS_WINDOWS", True)
    monkeypatch.setattr(setup, "get_bridgestan_path", lambda *_, **__: asked.append("download"))
    monkeypatch.setattr(subprocess, "run", lambda *_, **__: 1 / 0)
    assert model.bridgestan().log_density(np.ones(1)) == -0.5
    assert not asked and not setup.WINDOWS_PATH_SET


def test_the_folders_of_a_librarys_dlls_are_added_first(tmp_path, monkeypatch):
    tbb, compiler, added = tmp_path / "stan/lib/stan_math/lib/tbb", tmp_path / "mingw", []
    for path in (tbb / "tbb.dll", compiler / "libstdc++-6.dll", compiler / "libwinpthread-1.dll"):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
    monkeypatch.setenv("BRIDGESTAN", str(tmp_path))
    monkeypatch.setenv("PATH", os.pathsep.join([str(tmp_path), str(compiler)]))
    monkeypatch.setattr(cpp, "sys", WINDOWS)
    monkeypatch.setattr(os, "add_dll_directory", added.append, raising=False)
    with pytest.raises(ModelError, match="Cannot load"):
        cpp.open_compiled(tmp_path / "missing.so")
    assert added == [str(tbb), str(compiler)]


@pytest.mark.parametrize(("refusals", "succeeds"), [(3, True), (sys.maxsize, False)])
def test_replacing_a_file_waits_for_another_program(refusals, succeeds, tmp_path, monkeypatch):
    new, old, pauses = tmp_path / "new", tmp_path / "old", []
    new.write_text("new")
    old.write_text("old")

    def held(source, target):
        if len(pauses) < refusals:
            raise PermissionError
        os.replace(source, target)  # noqa: PTH105

    monkeypatch.setattr(replacing, "sys", WINDOWS)
    monkeypatch.setattr(replacing, "time", SimpleNamespace(sleep=pauses.append))
    monkeypatch.setattr(Path, "replace", held)
    if succeeds:
        replacing.replace_file(new, old)
    else:
        with pytest.raises(PermissionError):
            replacing.replace_file(new, old)
    assert old.read_text() == ("new" if succeeds else "old")
