"""The table of a run's numbers, in memory or in a file.

It is laid out (draw, chain, column), so that it grows at its end. The sampler's statistics are the first
columns, and the kept variables follow.
"""

import mmap
import os
import weakref
from abc import ABC, abstractmethod
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stanbounce.errors import StorageError

# Not taken from `compiled`, because reading results should not import Numba.
Floats = NDArray[np.float64]
Indices = NDArray[np.int64]

STORED_FLOAT = np.dtype("<f8")
WINDOW_BYTES = 2**25  # How much of a table is handled at once.
_CACHED_BYTES = 2**21
_TURNED_ROWS = 512  # The rows that are transposed at once, so that their cache lines stay at hand.


class Draws(ABC):
    """A table that does not change."""

    count: int
    chains: int
    width: int

    @property
    def bytes_per_draw(self) -> int:
        return self.chains * self.width * STORED_FLOAT.itemsize

    @abstractmethod
    def rows(self, start: int, stop: int) -> Floats:
        """A read-only view (draw, chain, column)."""

    def windows(self) -> Iterator[tuple[int, Floats]]:
        """Every row in order, a few at a time, each lot with the number of its first draw."""
        step = max(1, WINDOW_BYTES // self.bytes_per_draw)
        for start in range(0, self.count, step):
            yield start, self.rows(start, min(start + step, self.count))

    def read(self, columns: Indices) -> Floats:
        """A new array (chain, draw, column)."""
        values = np.empty((self.chains, self.count, len(columns)))
        for start, rows in self.windows():
            values[:, start : start + len(rows)] = rows[:, :, columns].swapaxes(0, 1)
        return values


class MemoryDraws(Draws):
    def __init__(self, table: Floats) -> None:
        self.count, self.chains, self.width = table.shape
        self._table = table.view()
        self._table.flags.writeable = False

    def rows(self, start: int, stop: int) -> Floats:
        return self._table[start:stop]


class FileDraws(Draws):
    """The first `count` draws of a file.

    The file is held open, so that a later run in the same folder cannot put its draws in place of these.
    Each window is mapped apart, since every page read through one long mapping would stay in memory.
    """

    def __init__(self, path: Path, count: int, chains: int, width: int) -> None:
        self.count, self.chains, self.width = count, chains, width
        self._path = path
        self._descriptor = os.open(path, os.O_RDONLY)
        weakref.finalize(self, os.close, self._descriptor)

    def rows(self, start: int, stop: int) -> Floats:
        first, end = start * self.bytes_per_draw, stop * self.bytes_per_draw
        if first == end:
            return np.empty((0, self.chains, self.width))
        if os.fstat(self._descriptor).st_size < end:
            raise StorageError(f"{self._path} has been cut short since it was opened.")
        skipped = first % mmap.ALLOCATIONGRANULARITY
        window = mmap.mmap(
            self._descriptor, end - first + skipped, access=mmap.ACCESS_READ, offset=first - skipped
        )
        return np.frombuffer(window, STORED_FLOAT, offset=skipped).reshape(-1, self.chains, self.width)

    def in_memory_if_small(self) -> Draws:
        """Small runs give up their file, so that thousands of them can be open at once."""
        is_small = self.count * self.bytes_per_draw <= WINDOW_BYTES
        return MemoryDraws(self.rows(0, self.count).copy()) if is_small else self

    def __reduce__(self) -> tuple[Any, ...]:
        return MemoryDraws, (np.array(self.rows(0, self.count)),)


def batches(draws: Draws, columns: Indices) -> Iterator[Floats]:
    """Whole columns (chain, draw, column), a few at a time, each of them contiguous."""
    # A file is read through once for each batch. In memory, a batch had better stay in the processor's cache.
    size = _CACHED_BYTES if isinstance(draws, MemoryDraws) else WINDOW_BYTES
    step = max(1, size // max(1, draws.chains * draws.count * STORED_FLOAT.itemsize))
    block = max(1, _TURNED_ROWS // draws.chains)
    for first in range(0, len(columns), step):
        some = columns[first : first + step]
        picked = slice(some[0], some[-1] + 1) if (np.diff(some) == 1).all() else some  # A slice is quicker.
        series = np.empty((len(some), draws.chains, draws.count))
        for start, rows in draws.windows():
            for draw in range(0, len(rows), block):
                part = rows[draw : draw + block, :, picked]
                series[:, :, start + draw : start + draw + len(part)] = part.T
        yield series.transpose(1, 2, 0)
