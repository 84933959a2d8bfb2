"""A second process, in which stanli meets each program first, since some make it crash or hang."""

import atexit
import importlib
import math
import os
import pickle
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from stanbounce.errors import ModelError

CRASHES, OUT_OF_TIME, OUT_OF_MEMORY = "it crashes", "it takes too long", "it runs out of memory"

_Result = TypeVar("_Result")
_TIMED_OUT, _KILLED = 99, -9  # Exit statuses.
_STALLED = 20  # Seconds on the clock that count as one of the processor's, so that a deadlock ends too.
_LARGE = 2**24  # Bytes of arguments, after which the process is not kept, to free its memory.

_lock = threading.Lock()
_process: subprocess.Popen[bytes] | None = None
_inside = False
_deadline = math.inf


class RefusedError(Exception):
    """stanli cannot be trusted with this program, though it may be good Stan."""


class OutOfTimeError(RefusedError):
    pass


def call(function: Callable[..., _Result], *arguments: Any) -> _Result:
    """Its result or its exception, from the second process."""
    if _inside:
        return function(*arguments)
    request = pickle.dumps((function, arguments))
    with _lock:
        start()
        assert _process and _process.stdin and _process.stdout
        try:
            _process.stdin.write(request)
            _process.stdin.flush()
            result, error = pickle.load(_process.stdout)
        except (EOFError, OSError, pickle.UnpicklingError):
            status = _process.wait()
            _stop()
            if status == _TIMED_OUT:
                raise OutOfTimeError(OUT_OF_TIME) from None
            raise RefusedError(OUT_OF_MEMORY if status == _KILLED else CRASHES) from None
        except BaseException:  # Such as Ctrl-C.
            _stop()
            raise
        if len(request) > _LARGE:
            _stop()
    if error:
        raise error
    return result


@contextmanager
def limit(seconds: float) -> Iterator[None]:
    """In the second process: end it if what is inside takes longer than this."""
    global _deadline
    outer, _deadline = _deadline, min(_deadline, _clock() + seconds)
    try:
        yield
    finally:
        _deadline = outer


def _clock() -> float:
    return time.process_time() + time.monotonic() / _STALLED


def start() -> None:
    """Unless it is running. An early call lets it do its imports beside ours."""
    global _process
    if _process and _process.poll() is None:
        return
    environment = {name: value for name, value in os.environ.items() if not name.startswith("STANLI_")}
    environment |= {"PYTHONPATH": os.pathsep.join(map(str, sys.path)), "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-P", "-S", "-c", f"from {__name__} import _serve; _serve()"]
    try:
        _process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment, start_new_session=True
        )
    except OSError as cause:
        raise ModelError(f"Cannot start the process that checks each program: {cause}") from None


@atexit.register
def _stop() -> None:
    global _process
    if _process:
        with suppress(OSError), _process:
            _process.kill()
    _process = None


def _forget() -> None:
    """A fork must leave its parent's process alone."""
    global _lock, _process
    _lock, _process = threading.Lock(), None


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget)


def _serve() -> None:
    global _inside
    _inside, replies, parent = True, os.fdopen(os.dup(1), "wb"), os.getppid()
    for descriptor in (1, 2):
        os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)

    def watch() -> None:
        while _clock() < _deadline and os.getppid() == parent:
            time.sleep(0.05)
        os._exit(_TIMED_OUT)

    threading.Thread(target=watch, daemon=True).start()
    for module in ("stanli", f"{__package__}.checks"):
        importlib.import_module(module)
    while True:  # Until the parent closes the pipe, which raises.
        function, arguments = pickle.load(sys.stdin.buffer)
        try:
            reply = pickle.dumps((function(*arguments), None))
        except Exception as error:
            reply = pickle.dumps((None, error))
        replies.write(reply)
        replies.flush()
