import os
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import stanbounce
from stanbounce.compilation.standby import usual_cache_root

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The stand-in, in a cache of its own with a space in its path, and `stanbounce` on the PATH."""
    if sys.platform != "linux":
        pytest.skip("XDG_CACHE_HOME moves the cache")
    home = tmp_path_factory.mktemp("home") / "my cache"
    home.mkdir()
    command = shlex.join(["env", f"PYTHONPATH={ROOT}", sys.executable, "-m", "stanbounce"])
    (home / "stanbounce.sh").write_text(f'#!/bin/sh\nexec {command} "$@"\n')
    (home / "stanbounce.sh").chmod(0o755)
    (programs := tmp_path_factory.mktemp("bin")).joinpath("stanbounce").symlink_to(home / "stanbounce.sh")
    with pytest.MonkeyPatch.context() as monkeypatch:
        monkeypatch.setenv("NUMBA_CACHE_DIR", os.environ.get("NUMBA_CACHE_DIR") or str(usual_cache_root()))
        monkeypatch.setenv("XDG_CACHE_HOME", str(home))
        monkeypatch.setenv("PATH", f"{programs}{os.pathsep}{os.environ['PATH']}")
        yield Path(stanbounce.cmdstan_path())


@pytest.fixture(scope="module")
def build(folder, tmp_path_factory):
    def build(code, *flags):
        program = tmp_path_factory.mktemp("build") / "model.stan"
        program.write_text(code)
        subprocess.run(["make", "-sC", folder, *flags, program.with_suffix("")], check=True)
        program.unlink()
        return program.with_suffix("")

    return build
