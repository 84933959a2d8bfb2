"""Handing freed memory back. The GNU allocator keeps what each thread has freed, for that thread alone."""

import ctypes
import sys

_trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None


def release_freed_memory() -> None:
    if _trim:
        _trim(0)
