"""Compiling on other cores. Numba compiles one function at a time in a process, so this takes more of them.

A helper process only fills the cache on disk. If it fails, the function is compiled here as usual.
"""

import os
import threading
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, NamedTuple

from numba.core import event

from stanbounce.compilation.standby import Helper, run_helper

_PATIENCE_SECONDS = 120
_ONE_JOB = """from {0.__module__} import {0.__name__}
{0.__name__}()
print(flush=True)
"""
Rehearsal = Callable[[], object]  # A module's function, which calls entry points so that they get compiled.


class Job(NamedTuple):
    entry: Any
    rehearsal: Rehearsal  # It compiles that entry point.


class _Promise(NamedTuple):
    process: Helper
    entry: Any
    ended: threading.Event  # The job is done, or never will be.
    meanwhile: Sequence[Rehearsal]


_promises: dict[Any, _Promise] = {}  # By the Python function of their entry point.


def start(jobs: Sequence[Job], meanwhile: Sequence[Rehearsal], cache_root: Path) -> None:
    """Do the jobs in order, in one new process. Each entry point gets one try."""
    jobs = [job for job in jobs if job.entry.py_func not in _promises]
    program = "".join(_ONE_JOB.format(job.rehearsal) for job in jobs)
    if not (jobs and (process := run_helper(program, cache_root))):
        return
    ends = [threading.Event() for _ in jobs]
    for job, ended in zip(jobs, ends, strict=True):
        _promises[job.entry.py_func] = _Promise(process, job.entry, ended, meanwhile)
    threading.Thread(target=_listen, args=(process, ends), name="stanbounce-compiler", daemon=True).start()


def _listen(process: Any, ends: Sequence[threading.Event]) -> None:
    """The helper prints a line after each job."""
    with process:
        for ended in ends:
            process.stdout.readline()
            ended.set()


def wait_for(function: Any) -> bool:
    """Wait until a helper's job for `function` has ended. False if there is none."""
    if (promise := _promises.get(function)) is None:
        return False
    with counted_as_compiling(promise.entry):
        for rehearsal in promise.meanwhile:
            if not promise.ended.is_set():
                rehearsal()
        if not promise.ended.wait(_PATIENCE_SECONDS):
            promise.process.kill()
    return True


def counted_as_compiling(compiler: Any) -> AbstractContextManager[Any]:
    """Whatever reports or discounts the time spent compiling listens for this event."""
    return event.trigger_event("numba:compile", {"dispatcher": compiler, "args": (), "return_type": None})


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_promises.clear)
