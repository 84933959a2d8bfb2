import os
import subprocess
import sys
import threading

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from stanbounce.run.options import available_cores
from stanbounce.threads.blas import single_threaded_blas

pytestmark = pytest.mark.skipif(available_cores() < 2, reason="BLAS has one thread anyway")

SCRIPT = """
import stanbounce
from threadpoolctl import threadpool_info
from stanbounce.warmup import windows

def threads():
    return {found["num_threads"] for found in threadpool_info() if found["user_api"] == "blas"}

def watched(*arguments):
    assess(*arguments)
    seen.append(threads())

assess, windows.assess, seen = windows.assess, watched, []
code = "parameters { real v; vector[9] x; } model { v ~ normal(0, 3); x ~ normal(0, exp(v / 2)); }"
stanbounce.sample(stanbounce.Model.from_source(code, {}), seed=1, draws=10)
print(seen[-1], threads())
"""


def threads():
    return {found["num_threads"] for found in threadpool_info() if found["user_api"] == "blas"}


def test_warm_up_has_one_thread_in_each_blas_even_one_that_it_loads_itself():
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    assert subprocess.check_output([sys.executable, "-c", SCRIPT], env=environment, text=True) == "{1} {2}\n"


def test_the_limit_lasts_until_the_last_of_overlapping_runs_ends():
    entered, may_leave = threading.Event(), threading.Event()

    def other_run():
        with single_threaded_blas():
            entered.set()
            may_leave.wait(60)

    with threadpool_limits(2):
        other = threading.Thread(target=other_run)
        other.start()
        entered.wait(60)
        seen = [threads()]
        with single_threaded_blas():
            may_leave.set()
            other.join()
            seen.append(threads())
        assert [*seen, threads()] == [{1}, {1}, {2}]
