"""Helper threads that take on whatever any part of a run can split off.

Which thread makes a call, or whether there is a helper at all, must change no result.
"""

import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import partial
from itertools import pairwise
from typing import Any, TypeVar

_Result = TypeVar("_Result")

LEAST_SHARE = 1.5e-4  # Seconds. Waking a thread for less costs more than it saves.
FEWEST_SHARES = 10  # A shorter loop does not repay the helper's scratch space and cold cache.
TAPER = 0.7  # A thread takes this much of its due share of what is left.
MOST_THREADS = 8  # For one loop. Each needs scratch space of its own, and the GIL to start.
TIMED_PART = 50  # One in so many of the items is timed.


class _Batch:
    def __init__(self, calls: Sequence[Callable[[], Any]], threads: int) -> None:
        self.calls, self.threads = calls, threads
        self.context = copy_context()  # It holds NumPy's error state, and the pool.
        self.depth = _depth.get() + 1
        self.taken = self.ended = 0
        self.results: list[Any] = [None] * len(calls)
        self.errors: dict[int, BaseException] = {}

    def make(self, place: int) -> None:
        _depth.set(self.depth)
        try:
            self.results[place] = self.calls[place]()
        except BaseException as error:
            self.errors[place] = error

    def admits(self, number: int, awaited: "_Batch | None") -> bool:
        """While a thread waits for others, it takes on only smaller work, which may be part of theirs."""
        smaller = awaited is None or self.depth > awaited.depth
        return self is awaited or (smaller and number < self.threads)


class ThreadPool:
    """The thread that owns it is number 0. Helpers are started when there is first work for them."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._news = threading.Condition()  # That a batch has opened or ended, or the pool has closed.
        self._helpers: list[threading.Thread] = []
        self._open: list[_Batch] = []  # Those with calls that no thread has taken.
        self._asleep = 0
        self._closed = False

    @property
    def spare(self) -> int:
        """The threads that have nothing to do."""
        return self._asleep + self.size - 1 - len(self._helpers)

    @contextmanager
    def at_hand(self) -> Iterator[None]:
        """Within this, `in_parts` uses these helpers."""
        token = _pool.set(self)
        try:
            yield
        finally:
            _pool.reset(token)

    def share(self, calls: Sequence[Callable[[], _Result]], threads: int | None = None) -> list[_Result]:
        """The results in order, or once all have ended, the first call's error. A call may share in turn.

        Besides the caller, only threads with numbers below `threads` take part.
        """
        if len(calls) < 2:
            return [call() for call in calls]
        batch, thread = _Batch(calls, min(threads or self.size, self.size)), threading.current_thread()
        with self._news:
            self._open.append(batch)
            first = self._take(batch)
            self._news.notify_all()
            self._start_helpers(batch.threads)
        self._work(self._helpers.index(thread) + 1 if thread in self._helpers else 0, batch, first)
        if batch.errors:
            raise batch.errors[min(batch.errors)]
        return batch.results

    def close(self) -> None:
        with self._news:
            self._closed = True
            self._news.notify_all()
        for helper in self._helpers:
            helper.join()

    def _start_helpers(self, threads: int) -> None:
        for number in range(len(self._helpers) + 1, threads):
            helper = threading.Thread(target=self._work, args=[number], name="stanbounce-helper", daemon=True)
            helper.start()
            self._helpers.append(helper)

    def _work(
        self, number: int, awaited: _Batch | None = None, task: tuple[_Batch, int] | None = None
    ) -> None:
        """Make calls until the `awaited` batch has ended, or without one, until the pool closes."""
        while True:
            if task:
                task[0].context.copy().run(task[0].make, task[1])
            with self._news:
                if task:
                    self._end(task[0])
                if awaited.ended == len(awaited.calls) if awaited else self._closed:
                    return
                task = next((self._take(b) for b in self._open if b.admits(number, awaited)), None)
                if not task:
                    self._asleep += 1
                    self._news.wait()
                    self._asleep -= 1

    def _take(self, batch: _Batch) -> tuple[_Batch, int]:
        batch.taken += 1
        if batch.taken == len(batch.calls):
            self._open.remove(batch)
        return batch, batch.taken - 1

    def _end(self, batch: _Batch) -> None:
        batch.ended += 1
        if batch.ended == len(batch.calls):
            self._news.notify_all()


_pool: ContextVar[ThreadPool | None] = ContextVar("pool", default=None)
_depth = ContextVar("depth", default=0)  # The batches that the running call lies within.


def in_parts(work: Callable[[slice], _Result], length: int, threads: int = MOST_THREADS) -> list[_Result]:
    """`work` on slices that cover `range(length)`, which must give the same result wherever they end.

    It times a first slice, and shares out the rest if that was slow. Only compiled work gains: threads that
    make many calls to NumPy lose as much in waiting for the GIL.
    """
    if length < 3 or not (pool := _pool.get()) or not (spare := pool.spare):
        return [work(slice(0, length))]
    first, started = 1 + length // TIMED_PART, time.perf_counter()
    results, ends = [work(slice(0, first))], [first]
    each = (time.perf_counter() - started) / first + 1e-9
    least = max(1, math.ceil(LEAST_SHARE / each)) if each * length > FEWEST_SHARES * LEAST_SHARE else length
    taken = TAPER / min(spare + 1, threads)
    while (left := length - ends[-1]) >= 2 * least:  # Ever shorter, so that the threads end together.
        ends.append(ends[-1] + max(least, int(left * taken)))
    return results + pool.share([partial(work, slice(*pair)) for pair in pairwise([*ends, length])], threads)
