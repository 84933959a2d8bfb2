"""Threaded BLAS would fight the chains for cores, and round differently on another number of them."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, ClassVar


class _Limit:
    """The limit is the whole process's, so it is lifted only when the last of several runs ends."""

    lock = threading.Lock()
    users = 0
    before: ClassVar[dict[str, tuple[Any, int]]] = {}  # Each library and its former threads, by its path.


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    with _Limit.lock:
        _Limit.users += 1
    try:
        limit_new_blas()
        yield
    finally:
        with _Limit.lock:
            _Limit.users -= 1
            while _Limit.before and not _Limit.users:
                _set_threads(*_Limit.before.popitem()[1])


def limit_new_blas() -> None:
    """SciPy has a BLAS of its own, so code that imports it in the middle of a run must then call this."""
    with _Limit.lock:
        for library in _libraries("scipy.linalg" in sys.modules) if _Limit.users else ():
            if library.filepath not in _Limit.before:
                _Limit.before[library.filepath] = library, library.get_num_threads()
                _set_threads(library, 1)


def _set_threads(library: Any, threads: int) -> None:
    """From 3.8, threadpoolctl ignores every thread but the first to ask, and a run has several."""
    release = getattr(library, "clear_controlling_thread", lambda force: None)
    release(force=True)
    library.set_num_threads(threads)
    release(force=True)


@cache
def _libraries(_with_scipy: bool) -> list[Any]:
    """Those loaded so far."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers
