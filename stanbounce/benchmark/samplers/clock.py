"""CPU and wall time, and noticing when a measurement paid a cost that only a first use pays."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass


def cpu_seconds() -> float:
    """CPU time used so far by every thread of this process, and by the children that it has waited for."""
    return time.process_time() + _children_seconds()


def _children_seconds() -> float:
    if sys.platform == "win32":
        return 0.0
    import resource

    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return children.ru_utime + children.ru_stime


@dataclass
class Elapsed:
    """What a block of code cost."""

    cpu: float = 0.0
    wall: float = 0.0
    first_use: bool = False  # It imported a module, or Numba compiled a function or read one from its cache.


@contextmanager
def stopwatch() -> Iterator[Elapsed]:
    """Time a block. The result is filled in when the block ends."""
    from numba.core.event import install_recorder

    elapsed = Elapsed()
    modules = set(sys.modules)
    with install_recorder("numba:compiler_lock") as compilations:
        cpu, wall = cpu_seconds(), time.perf_counter()
        yield elapsed
        elapsed.cpu, elapsed.wall = cpu_seconds() - cpu, time.perf_counter() - wall
    elapsed.first_use = bool(compilations.buffer) or not modules.issuperset(list(sys.modules))


@contextmanager
def children_stopwatch() -> Iterator[Elapsed]:
    """Time the processes that a block runs. Windows keeps no CPU time for them, so wall time stands in."""
    elapsed = Elapsed()
    cpu, wall = _children_seconds(), time.perf_counter()
    yield elapsed
    elapsed.wall = time.perf_counter() - wall
    elapsed.cpu = elapsed.wall if sys.platform == "win32" else _children_seconds() - cpu
