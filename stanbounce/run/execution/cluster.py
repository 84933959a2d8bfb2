"""Running rounds of jobs on a Dask cluster. The target travels as bytes, so workers need no shared disk."""

import pickle
import threading
import time
import uuid
import warnings
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import contextmanager, nullcontext, suppress
from typing import Any

from stanbounce.errors import OptionError, SamplingError, StanBounceError
from stanbounce.run.execution.workers import Job, OnDone, Workers
from stanbounce.targets.base import HaltedError, Handle, Target
from stanbounce.threads.blas import single_threaded_blas

_MOST_RESIDENTS = 8  # A client that dies cannot evict its target, so a worker keeps only the latest few.


class Cluster(Workers):
    round_seconds = 0.5  # Longer than on threads, to outweigh the scheduler's delay.

    def __init__(self, target: Target, client: Any) -> None:
        try:
            self._pickled = pickle.dumps(target)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise OptionError(f"{target.name} cannot be sent to a cluster: {error}") from error
        self._client, self._token = client, uuid.uuid4().hex
        self._remote: Any = None

    def run(self, jobs: Sequence[Job], on_done: OnDone | None = None, *, long: bool = False) -> list[Any]:
        with cluster_errors():
            if self._remote is None:
                # A task, since scattered data would be lost with the worker that held them.
                self._remote = self._client.submit(bytes, self._pickled, pure=False)
            executor = self._client.get_executor(pure=False)
            places = {executor.submit(_work, self._token, self._remote, j): i for i, j in enumerate(jobs)}
        results: list[Any] = [None] * len(jobs)
        try:
            for future in self._as_completed(set(places)):
                with cluster_errors():
                    results[places[future]], seconds = future.result()
                if on_done:
                    on_done(places[future], results[places[future]], seconds)
        finally:
            for future in places:
                future.cancel()
        return results

    def _as_completed(self, pending: set[Future[Any]]) -> Iterator[Future[Any]]:
        while pending:
            if self.halted:
                raise HaltedError
            if self._client.status in ("closing", "closed"):
                raise SamplingError("The Dask client was closed during the run.")
            done, pending = wait(pending, timeout=0.1, return_when=FIRST_COMPLETED)
            yield from done

    def close(self) -> None:
        if self._remote is not None:
            with suppress(Exception):  # A cluster that has gone has nothing left to free.
                self._client.run(evict, self._token, on_error="ignore")
        self._remote, self._token = None, uuid.uuid4().hex


@contextmanager
def cluster_errors() -> Iterator[None]:
    """Dask's own failures, such as a lost worker or one that lacks this package, as errors of ours."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            yield
    except (StanBounceError, HaltedError):
        raise
    except Exception as error:
        raise SamplingError(
            f"The Dask cluster failed to run a job: {type(error).__name__}: {error}"
        ) from error


class _Resident:
    """A target on a worker, with a handle for each of the worker's threads."""

    def __init__(self, target: Target) -> None:
        self.target = target
        self.handles: dict[int, Handle] = {}
        self.turn = nullcontext() if target.concurrent else threading.Lock()


_residents: dict[str, _Resident] = {}
_residents_lock = threading.Lock()
_ended: deque[str] = deque(maxlen=1000)  # Runs whose queued jobs may yet start, cancelled or not.


def _work(token: str, pickled: bytes, job: Job) -> tuple[Any, float]:
    with _residents_lock:
        resident = _residents.pop(token, None) or _Resident(pickle.loads(pickled))
        _residents[token] = resident
        for stale in list(_residents)[:-_MOST_RESIDENTS]:
            del _residents[stale]
    with resident.turn, single_threaded_blas():
        thread = threading.get_ident()
        if thread not in resident.handles:
            resident.handles[thread] = resident.target.open()
        with _residents_lock:
            if token in _ended:  # Checked once the handle is there for `evict` to halt.
                _residents.pop(token, None)
                raise HaltedError
        started = time.perf_counter()
        return job(resident.handles[thread]), time.perf_counter() - started


def evict(token: str) -> None:
    """On a worker: forget a run's target, and halt its jobs. Cancelling a task does not stop it."""
    with _residents_lock:
        _ended.append(token)
        resident = _residents.pop(token, None)
    if resident:
        for handle in list(resident.handles.values()):
            handle.halt[0] = 1
