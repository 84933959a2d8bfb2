"""Starting a helper thread on another processor than the one that wakes it.

Some kernels, in virtual machines above all, wake a thread on its waker's processor and take longer than a
round of sampling to move it. The restriction lasts only until the helper is running.
"""

import ctypes
import os
from contextlib import suppress
from threading import Thread

_current_processor = (
    getattr(ctypes.CDLL(None), "sched_getcpu", None) if hasattr(os, "sched_setaffinity") else None
)


def send_elsewhere(helper: Thread) -> set[int] | None:
    """Keep a sleeping thread off the caller's processor. Returns what it should pass to `release`."""
    if _current_processor is None:
        return None
    allowed = os.sched_getaffinity(0)
    with suppress(OSError):  # There is no other processor, or this is not permitted.
        os.sched_setaffinity(helper.native_id or 0, allowed - {_current_processor()})
    return allowed


def release(allowed: set[int] | None) -> None:
    if allowed:
        with suppress(OSError):
            os.sched_setaffinity(0, allowed)
