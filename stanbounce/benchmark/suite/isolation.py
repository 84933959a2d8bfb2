"""Running a task in another process, so that a crash or a hang costs one row and not the benchmark."""

import os
import pickle
import queue
import signal
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from stanbounce.benchmark.environment import environment
from stanbounce.benchmark.measurement import Result
from stanbounce.benchmark.suite.definition import Task
from stanbounce.errors import OptionError

# Imports, loading, C++ builds and diagnostics are not the sampler's time, so a short limit spares them.
_UNTIMED_PHASES = ("starting", "loading", "diagnosing")
_LEAST_UNTIMED_SECONDS = 900.0
_ONE_THREAD = ("OMP", "OPENBLAS", "MKL", "NUMBA", "RAYON", "STAN")


@dataclass(frozen=True)
class Outcome:
    """A result, with the circumstances that decide whether it can be used again."""

    result: Result
    environment: dict[str, Any]
    time_limit: float
    longest_phase: float  # The wall seconds of the longest phase that the limit applies to.

    def holds_under(self, time_limit: float) -> bool:
        """Whether the run would have ended in the same way under another limit."""
        if self.result.status == "timeout":
            return time_limit == self.time_limit
        return time_limit >= min(self.longest_phase, self.time_limit)


class Worker:
    """One process that runs tasks in turn. After a crash or a time-out it is no longer `alive`."""

    def __init__(self) -> None:
        self._scratch = tempfile.TemporaryDirectory(prefix="stanbounce-", ignore_cleanup_errors=True)
        self._log = Path(self._scratch.name) / "log"
        paths = [str(Path(__file__).parents[3]), os.environ.get("PYTHONPATH", "")]
        variables = {f"{library}_NUM_THREADS": "1" for library in _ONE_THREAD}
        variables |= {"PYTHONPATH": os.pathsep.join(filter(None, paths)), "TMPDIR": self._scratch.name}
        with self._log.open("ab") as log:
            # Its own session keeps Ctrl-C from looking like a crash, and lets one signal reach CmdStan too.
            self._process: Any = subprocess.Popen(
                [sys.executable, "-P", "-m", "stanbounce.benchmark.suite.worker", self._scratch.name],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                env=os.environ | variables,
                start_new_session=True,
            )
        self._replies: queue.SimpleQueue[tuple[str, Any]] = queue.SimpleQueue()
        self._closing = threading.Lock()
        threading.Thread(target=self._listen, daemon=True).start()

    @property
    def alive(self) -> bool:
        return self._process.poll() is None

    def run(self, task: Task) -> Outcome:
        """Wait for the task to finish, fail or run out of time."""
        self._send(task)
        phase, longest = "starting", 0.0
        while True:
            timed, started = phase not in _UNTIMED_PHASES, time.monotonic()
            limit = task.time_limit if timed else max(task.time_limit, _LEAST_UNTIMED_SECONDS)
            try:
                kind, content = self._replies.get(timeout=min(limit, threading.TIMEOUT_MAX))
            except queue.Empty:
                kind, content = "timeout", f"It was still {phase} after {limit:g} seconds."
            longest = max(longest, time.monotonic() - started if timed else 0.0)
            if kind == "phase":
                phase = content
            elif kind == "done":
                return Outcome(content[0], content[1], task.time_limit, longest)
            elif kind == "refused":
                raise OptionError(
                    f"{content} Install the same code everywhere, then run the benchmark again."
                )
            else:
                failure = self._failure(task, kind, content, phase)
                return Outcome(failure, environment(), task.time_limit, longest)

    def close(self) -> None:
        """End the process, and any that it started."""
        with self._closing:
            if self._process.returncode is None:
                with suppress(ProcessLookupError, PermissionError):
                    if sys.platform == "win32":
                        self._process.kill()
                    else:
                        os.killpg(self._process.pid, signal.SIGKILL)
                self._process.wait()
            with suppress(OSError):
                self._process.stdin.close()
            self._scratch.cleanup()

    def _send(self, task: Task) -> None:
        # If the process has died, the listener says so.
        with suppress(OSError, ValueError):
            os.truncate(self._log, 0)
            pickle.dump(task, self._process.stdin)
            self._process.stdin.flush()

    def _listen(self) -> None:
        try:
            with self._process.stdout as replies, suppress(EOFError, OSError, pickle.UnpicklingError):
                while True:
                    self._replies.put(pickle.load(replies))
        finally:
            self._replies.put(("crash", None))

    def _failure(self, task: Task, kind: str, message: str, phase: str) -> Result:
        if kind == "crash":
            # Its pipe closes a moment before it exits, and killing it then would hide the cause.
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(timeout=5)
        last_words = self._last_words()
        self.close()
        if kind == "timeout":
            return Result(task.sampler.name, "timeout", message)
        status = self._process.returncode
        cause = f"signal {-status} ({signal.strsignal(-status)})" if status < 0 else f"exit status {status}"
        return Result(
            task.sampler.name, "crash", f"It ended with {cause} while {phase}. {last_words}".strip()
        )

    def _last_words(self) -> str:
        try:
            with self._log.open("rb") as log:
                log.seek(max(self._log.stat().st_size - 400, 0))
                return log.read().decode(errors="replace").strip().rpartition("\n")[2]
        except OSError:
            return ""


class Pool:
    """As many workers as there are threads that call `run` at once."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._idle: list[Worker] = []
        self._busy: set[Worker] = set()
        self._closed = False

    def run(self, task: Task) -> Outcome:
        with self._lock:
            if self._closed:
                raise RuntimeError("The pool is closed.")
            while self._idle and not self._idle[-1].alive:
                self._idle.pop().close()
            worker = self._idle.pop() if self._idle else Worker()
            self._busy.add(worker)
        try:
            return worker.run(task)
        finally:
            with self._lock:
                self._busy.remove(worker)
                self._idle.append(worker)

    def close(self) -> None:
        """End every worker, abandoning the runs in progress."""
        with self._lock:
            self._closed = True
            for worker in [*self._idle, *self._busy]:
                worker.close()
