"""Compiling on other cores. Numba compiles one function at a time in a process, so this takes more of them.

A helper process only fills the cache on disk. If it fails, the function is compiled here as usual.
"""

import atexit
import os
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from numba.core import event

_PATIENCE_SECONDS = 120
_PROGRAM = """import gc, os, sys
gc.disable()
sys.path[:] = sys.argv[1:]
from {0.__module__} import {0.__name__}
{0.__name__}()
os._exit(0)
"""
Rehearsal = Callable[[], object]  # A module's function, which calls entry points so that they get compiled.


class _Helper(NamedTuple):
    process: "subprocess.Popen[bytes]"
    entry: Any
    meanwhile: Rehearsal | None


_helpers: dict[Any, _Helper] = {}  # By the Python function of their entry point.


def start(entry: Any, rehearsal: Rehearsal, meanwhile: Rehearsal | None, cache_root: Path) -> None:
    """Run `rehearsal` in a new process, which is to compile `entry`. Each entry point gets one try."""
    # In a frozen or embedded interpreter, the executable is some other program.
    if entry.py_func in _helpers or not Path(sys.executable or "").name.lower().startswith("python"):
        return
    with suppress(OSError):
        process = subprocess.Popen(
            [sys.executable, "-c", _PROGRAM.format(rehearsal), *map(str, sys.path)],
            env=os.environ | {"NUMBA_CACHE_DIR": str(cache_root), "OPENBLAS_NUM_THREADS": "1"},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        _helpers[entry.py_func] = _Helper(process, entry, meanwhile)
        threading.Thread(target=process.wait, name="stanbounce-compiler", daemon=True).start()


def wait_for(function: Any) -> bool:
    """Wait until the helper for `function` has ended. False if there is none."""
    if (helper := _helpers.get(function)) is None:
        return False
    with counted_as_compiling(helper.entry), suppress(subprocess.TimeoutExpired):
        if helper.meanwhile and helper.process.returncode is None:
            helper.meanwhile()
        helper.process.wait(_PATIENCE_SECONDS)
    helper.process.kill()  # If it is stuck.
    return True


def counted_as_compiling(compiler: Any) -> AbstractContextManager[Any]:
    """Whatever reports or discounts the time spent compiling listens for this event."""
    return event.trigger_event("numba:compile", {"dispatcher": compiler, "args": (), "return_type": None})


@atexit.register
def _end_helpers() -> None:
    for helper in _helpers.values():
        helper.process.kill()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_helpers.clear)
