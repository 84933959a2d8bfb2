"""A helper process that waits for a program. It imports nothing heavy here, so it can be started early."""

import atexit
import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import platformdirs

_PROGRAM = """import gc, os, sys
gc.disable()
sys.path[:] = sys.argv[2:]
exec(sys.argv[1])
exec(sys.stdin.read())
os._exit(0)
"""
Helper = subprocess.Popen[bytes]
_started: list[Helper] = []
_waiting: dict[Path, Helper] = {}  # By the cache that it writes to.


def usual_cache_root() -> Path:
    return platformdirs.user_cache_path("stanbounce") / "numba"


def stand_by(preparation: str) -> None:
    """If nothing has ever been compiled, have a helper run that code while this process imports."""
    root = Path(os.environ.get("NUMBA_CACHE_DIR") or usual_cache_root())
    with suppress(OSError):
        root.mkdir(parents=True, exist_ok=True)
        unused = os.access(root, os.W_OK) and not any(root.iterdir())
        if unused and not _started and (helper := _spawn(root, preparation)):
            _waiting[root] = helper


def run_helper(program: str, cache_root: Path) -> Helper | None:
    """What the program prints can be read from the result."""
    with suppress(OSError):
        if helper := _waiting.pop(cache_root, None) or _spawn(cache_root, ""):
            assert helper.stdin is not None
            with helper.stdin:
                helper.stdin.write(program.encode())
            return helper
    return None


def _spawn(cache_root: Path, preparation: str) -> Helper | None:
    # In a frozen or embedded interpreter, the executable is some other program.
    if not Path(sys.executable or "").name.lower().startswith("python"):
        return None
    helper = subprocess.Popen(
        [sys.executable, "-c", _PROGRAM, preparation, *map(str, sys.path)],
        bufsize=0,  # A buffer has a lock, which a fork or the interpreter's exit could find held.
        env=os.environ | {"NUMBA_CACHE_DIR": str(cache_root), "OPENBLAS_NUM_THREADS": "1"},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
    )
    _started.append(helper)
    return helper


@atexit.register
def _end_helpers() -> None:
    for helper in _started:
        helper.kill()
    for helper in _waiting.values():
        helper.communicate()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_started.clear)
    os.register_at_fork(after_in_child=_waiting.clear)
