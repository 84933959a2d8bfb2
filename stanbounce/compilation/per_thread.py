"""Remembering what a method builds for compiled code, once for each thread, outside the object's pickle."""

import threading
import weakref
from collections.abc import Callable
from functools import partial, wraps
from typing import Any, TypeVar

_Owner = TypeVar("_Owner")
_Built = TypeVar("_Built")


def once_per_thread(method: Callable[[_Owner], _Built]) -> Callable[[_Owner], _Built]:
    """The result may hold scratch space. It must not refer to its owner, which it would keep alive."""
    built: dict[int, tuple[Any, dict[int, Any]]] = {}  # By owner, and then by thread.

    @wraps(method)
    def remembered(owner: _Owner) -> _Built:
        key, thread = id(owner), threading.get_ident()
        if key not in built:
            built.setdefault(key, (weakref.ref(owner, partial(built.pop, key)), {}))
        if thread not in (results := built[key][1]):
            results[thread] = method(owner)
        return results[thread]

    return remembered
