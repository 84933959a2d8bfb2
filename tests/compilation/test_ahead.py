"""A function is compiled by a helper process, or else here."""

import os
import subprocess
import sys

import pytest

MODULE = """
import os
from stanbounce.compilation.decorators import compiled_entry

@compiled_entry
def twice(x):
    return 2 * x

def rehearse():
    twice(1)

def crash():
    os._exit(1)
"""
SCRIPT = """
import work
from stanbounce.compilation.disk_cache import compile_ahead

compile_ahead(work.twice, work.{}, lambda: print("meanwhile"))
print(work.twice(21), len(work.twice.stats.cache_hits))
"""


@pytest.mark.parametrize(("rehearsal", "loaded"), [("rehearse", 1), ("crash", 0)])
def test_only_a_first_run_has_a_helper(tmp_path, rehearsal, loaded):
    (tmp_path / "work.py").write_text(MODULE)
    command = [sys.executable, "-c", SCRIPT.format(rehearsal)]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    first, second = (subprocess.check_output(command, cwd=tmp_path, env=environment, text=True) for _ in "12")
    assert (first, second) == (f"meanwhile\n42 {loaded}\n", "42 1\n")
