"""Remembering what a method builds for compiled code, once for each thread, outside the object's pickle."""

import threading
import weakref
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

_Owner = TypeVar("_Owner")
_Built = TypeVar("_Built")


def once_per_thread(method: Callable[[_Owner], _Built]) -> Callable[[_Owner], _Built]:
    """The result may hold scratch space. It must not refer to its owner, which it would keep alive."""
    built: dict[int, Any] = {}

    @wraps(method)
    def remembered(owner: _Owner) -> _Built:
        if (local := built.get(id(owner))) is None:
            local = built.setdefault(id(owner), threading.local())
            weakref.finalize(owner, built.pop, id(owner), None)
        if not hasattr(local, "result"):
            local.result = method(owner)
        return local.result

    return remembered
