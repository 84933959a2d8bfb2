import os
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

from stanbounce.compilation.standby import usual_cache_root


@pytest.fixture(autouse=True)
def _no_cmdstan_installation(monkeypatch, tmp_path):
    monkeypatch.setenv("CMDSTAN", str(tmp_path / "absent"))


@pytest.fixture
def installation(_no_cmdstan_installation, monkeypatch, tmp_path):
    """A stand-in for CmdStan, whose `make` hands out the real executable that Prophet ships."""
    if sys.platform != "linux":
        pytest.skip("its makefile writes a shell script, and XDG_CACHE_HOME moves the cache")
    executable = Path(find_spec("prophet").origin).parent / "stan_model" / "prophet_model.bin"
    home = tmp_path / "cmdstan-2.37.0"
    (home / "src").mkdir(parents=True)
    (home / "bin").mkdir()
    (home / "bin" / "stanc").write_text("#!/bin/sh\necho '{\"included_files\": []}'\n")
    (home / "bin" / "stanc").chmod(0o755)
    (home / "run").write_text(f'#!/bin/sh\nexec "{executable}" "$@"\n')
    (home / "makefile").write_text("CMDSTAN_VERSION := 2.37.0\n%: %.stan\n\tcp run $@ && chmod +x $@\n")
    monkeypatch.setenv("CMDSTAN", str(home))
    monkeypatch.setenv("NUMBA_CACHE_DIR", os.environ.get("NUMBA_CACHE_DIR") or str(usual_cache_root()))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return home
