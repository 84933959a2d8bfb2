"""Things that one thread uses at a time, kept for reuse because making them can be slow."""

import time
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from queue import Empty, SimpleQueue
from typing import Generic, TypeVar

_Item = TypeVar("_Item")


class Pool(Generic[_Item]):
    def __init__(self, make: Callable[[], _Item], first: _Item, patience: float = 0.0) -> None:
        """Threads wait for an item until they have waited `patience` seconds in all, and only then make one.

        With the time that making one takes, a short run makes no copies, and a long one loses little.
        """
        self._make, self._patience = make, patience
        self._idle: SimpleQueue[_Item] = SimpleQueue()
        self._idle.put(first)

    @property
    def has_idle(self) -> bool:
        return not self._idle.empty()

    def lease(self, holder: object) -> _Item:
        """An item that comes back when `holder` is dropped."""
        item = self._take()
        weakref.finalize(holder, self._idle.put, item)
        return item

    @contextmanager
    def borrow(self) -> Iterator[_Item]:
        item = self._take()
        try:
            yield item
        finally:
            self._idle.put(item)

    def _take(self) -> _Item:
        started = time.perf_counter()
        try:
            return self._idle.get(timeout=max(self._patience, 0))
        except Empty:
            return self._make()
        finally:
            self._patience -= time.perf_counter() - started
