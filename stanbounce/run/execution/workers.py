"""Running rounds of jobs on threads, and abandoning them."""

import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from queue import Empty, PriorityQueue
from typing import Any

from stanbounce.targets.base import HaltedError, Handle, Part, Target
from stanbounce.threads.pool import ThreadPool, in_parts

Job = Callable[[Any], Any]  # It is given what the target's `open` returns.
OnDone = Callable[[int, Any, float], None]  # A job's place in its round, its result, and its seconds.

UNFINISHED = object()  # What a job returns to be called again, after those that have had fewer turns.

_WORTH_LEGS = 0.03  # Seconds, of a round's longest job.
_WORTH_SHARING = 5e-4  # Seconds. Waking a thread for a shorter job costs more than it saves.


class Workers(ABC):
    """One thread calls `run`. Any thread may call `halt`."""

    round_seconds: float  # How long a round of sampling should take.
    shares_memory = False  # Whether a job can write to the caller's arrays.
    halted = False
    pool = ThreadPool(1)  # For what the caller itself computes between rounds.

    @abstractmethod
    def run(self, jobs: Sequence[Job], on_done: OnDone | None = None, *, long: bool = False) -> list[Any]:
        """The jobs' results, in order. `long` says that they are known to be worth spreading out."""

    def gains_by_legs(self, jobs: int, growth: float) -> bool:
        """Whether so many jobs would end sooner if they returned `UNFINISHED` now and then.

        They are `growth` times as long as those of the last round.
        """
        return False

    def halt(self) -> None:
        """Make the round in hand, and every later one, raise `HaltedError`."""
        self.halted = True

    @abstractmethod
    def close(self) -> None:
        """Called by the thread that called `run`, after its last round."""


class _Round:
    def __init__(self, jobs: Sequence[Job], on_done: OnDone | None) -> None:
        self.jobs, self.on_done = jobs, on_done
        # Turns taken, and place. A job that a slow thread has held up must not be left to finish alone.
        self.waiting: PriorityQueue[tuple[int, int]] = PriorityQueue()
        for place in range(len(jobs)):
            self.waiting.put((0, place))
        self.results: list[Any] = [None] * len(jobs)
        self.errors: dict[int, BaseException] = {}
        self.seconds = [0.0] * len(jobs)  # That each has taken so far.
        self.lends = False  # Whether its one job may use the helpers' handles.


class Threads(Workers):
    """The calling thread and up to `cores - 1` helpers, each with a handle of its own."""

    round_seconds = 0.2
    shares_memory = True

    def __init__(self, target: Target, cores: int) -> None:
        self._target, self.pool = target, ThreadPool(cores)
        self._threads = cores if target.concurrent else 1  # That may call the model.
        if self._threads > 1:  # A thread idles at the end of each round.
            self.round_seconds *= 2
        self._handles: dict[int, Handle] = {}
        self._in_use = 1  # The threads that have been offered jobs. A handle can take much memory.
        self._job_seconds = 0.0

    def run(self, jobs: Sequence[Job], on_done: OnDone | None = None, *, long: bool = False) -> list[Any]:
        round_ = _Round(jobs, on_done)
        # Only once all have handles, since opening one could take far longer than the job.
        round_.lends = len(jobs) == 1 and len(self._handles) == self._in_use > 1
        while not long and max([self._job_seconds, *round_.seconds]) <= _WORTH_SHARING:
            if not self._take_one(round_):
                break
        threads = min(self._threads, round_.waiting.qsize())
        self._in_use = max(self._in_use, threads)
        self.pool.share([partial(self._take_all, round_)] * threads, self._in_use)
        if round_.errors:
            # One job's failure halts the others. It is the cause that should be reported.
            errors = [round_.errors[place] for place in sorted(round_.errors)]
            raise min(errors, key=lambda error: isinstance(error, HaltedError))
        self._job_seconds = max(round_.seconds, default=0.0)
        return round_.results

    def gains_by_legs(self, jobs: int, growth: float) -> bool:
        return 1 < self._threads < jobs and growth * self._job_seconds > _WORTH_LEGS

    def halt(self) -> None:
        super().halt()
        for handle in list(self._handles.values()):
            handle.halt[0] = 1

    def close(self) -> None:
        self.pool.close()
        self._handles.clear()

    def _take_all(self, round_: _Round) -> None:
        while self._take_one(round_):
            pass

    def _take_one(self, round_: _Round) -> bool:
        """Whether a job was waiting."""
        try:
            turns, place = round_.waiting.get_nowait()
        except Empty:
            return False
        try:
            job, handle = round_.jobs[place], self._own_handle()
            started = time.perf_counter()
            round_.results[place] = self._with_helpers(job, handle) if round_.lends else job(handle)
            seconds = time.perf_counter() - started
            round_.seconds[place] += seconds
            if round_.results[place] is UNFINISHED:
                round_.waiting.put((turns + 1, place))
            elif round_.on_done:
                round_.on_done(place, round_.results[place], seconds)
        except BaseException as error:
            round_.errors[place] = error
            self.halt()
        return True

    def _with_helpers(self, job: Job, handle: Handle) -> Any:
        def spread(work: Part, length: int) -> list[Any]:
            return in_parts(lambda part: work(part, self._own_handle()), length, self._in_use)

        handle.spread = spread
        try:
            return job(handle)
        finally:
            handle.spread = None

    def _own_handle(self) -> Handle:
        thread = threading.get_ident()
        if thread not in self._handles and not self.halted:
            self._handles[thread] = self._target.open()
        if self.halted:  # Tested after the handle is listed, so that no halt can fall between the two.
            raise HaltedError
        return self._handles[thread]
