"""A function is compiled by a helper process, or else here."""

import os
import subprocess
import sys

import pytest

MODULE = """
import os
import time
from stanbounce.compilation.decorators import compiled_entry

@compiled_entry
def twice(x):
    return 2 * x

@compiled_entry
def thrice(x):
    return 3 * x

def rehearse():
    twice(1)

def rehearse_when_told():
    while not os.path.exists("told"):
        time.sleep(0.01)
    thrice(1)

def crash():
    os._exit(1)
"""
SCRIPT = """
import work
from stanbounce.compilation.ahead import Job
from stanbounce.compilation.disk_cache import compile_ahead

jobs = Job(work.twice, work.{}), Job(work.thrice, work.rehearse_when_told)
compile_ahead(*jobs, meanwhile=[lambda: work.twice.overloads or print("meanwhile")])
print(work.twice(21), len(work.twice.stats.cache_hits))
open("told", "w").close()  # The first job was handed over without waiting for the second.
print(work.thrice(14), len(work.thrice.stats.cache_hits))
"""


@pytest.mark.parametrize(("rehearsal", "loaded"), [("rehearse", 1), ("crash", 0)])
def test_only_a_first_run_has_a_helper(tmp_path, rehearsal, loaded):
    (tmp_path / "work.py").write_text(MODULE)
    command = [sys.executable, "-c", SCRIPT.format(rehearsal)]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    first, second = (subprocess.check_output(command, cwd=tmp_path, env=environment, text=True) for _ in "12")
    assert (first, second) == ("meanwhile\n" + 2 * f"42 {loaded}\n", 2 * "42 1\n")


STANDING_BY = """
from stanbounce.compilation import standby
standby.stand_by("open('prepared', 'a').write('.')")
"""


def test_a_helper_that_stands_by_takes_the_jobs_and_is_started_only_for_an_empty_cache(tmp_path):
    (tmp_path / "work.py").write_text(MODULE)
    script = STANDING_BY + SCRIPT.format("rehearse") + "print(len(standby._started))"
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    first, second = (
        subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, env=environment, text=True)
        for _ in "12"
    )
    assert (first, second) == ("meanwhile\n42 1\n42 1\n1\n", "42 1\n42 1\n0\n")
    assert (tmp_path / "prepared").read_text() == "."


def test_a_helper_that_gets_no_job_ends_with_its_parent(tmp_path):
    script = STANDING_BY + "print(standby._started[0].pid)"
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    helper = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, env=environment)
    with pytest.raises(ProcessLookupError):
        os.kill(int(helper), 0)
