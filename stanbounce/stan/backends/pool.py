"""Things that one thread uses at a time, kept for reuse because making them can be slow."""

import weakref
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Generic, TypeVar

_Item = TypeVar("_Item")


class Pool(Generic[_Item]):
    def __init__(self, make: Callable[[], _Item], first: _Item) -> None:
        self._make = make
        self._idle = deque([first])

    def lease(self, holder: object) -> _Item:
        """An item that comes back when `holder` is dropped."""
        item = self._take()
        weakref.finalize(holder, self._idle.append, item)
        return item

    @contextmanager
    def borrow(self) -> Iterator[_Item]:
        item = self._take()
        try:
            yield item
        finally:
            self._idle.append(item)

    def _take(self) -> _Item:
        try:
            return self._idle.pop()
        except IndexError:
            return self._make()
