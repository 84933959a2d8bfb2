"""Where a run's draws go: to memory, or to a folder with checkpoints."""

import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from stanbounce.compilation.decorators import Floats
from stanbounce.errors import OptionError
from stanbounce.results.draws import STORED_FLOAT, Draws, MemoryDraws
from stanbounce.results.info import RunInfo
from stanbounce.run.stored.checkpoint import Checkpoint

if TYPE_CHECKING:
    from stanbounce.results.storage.writer import Writer

CHECKPOINT_SECONDS = 0.5
_SAVING_SHARE = 0.1  # Of the time.
_ALWAYS_FITS = 2**26  # Bytes too few to be worth asking the system about.
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class MemorySink:
    writer = None

    def __init__(self, info: RunInfo, draws: int | None) -> None:
        """Refuses `draws` that cannot fit. With None, the table grows for as long as it can."""
        self.count = 0  # Draws so far in each chain.
        self._table = np.empty((0, info.chains, info.width))
        try:
            self._grow(draws or 1)
        except MemoryError:
            widest = max(info.variables, key=lambda variable: variable.n_columns, default=None)
            hint = f" ({widest.name} has {widest.n_columns:,} values a draw)" if widest else ""
            raise OptionError(
                f"The draws need {self._bytes(draws or 1) / 1e9:,.1f} GB, as much again to work with, and "
                f"{available_memory() / 1e9:,.1f} GB of memory is available. Use keep to store fewer "
                f"variables{hint}, output to stream the draws to disk, or fewer draws."
            ) from None

    def room(self, draws: int, goal: int) -> Floats:
        """An array to fill and then `append`, which spares a copy. It raises `MemoryError` as that does."""
        end = self.count + draws
        if end > len(self._table):
            self._grow(min(goal, 2 * end))
        return self._table[self.count : end]

    def append(self, rows: Floats, goal: int) -> None:
        """Add draws (draw, chain, column), on the way to `goal`. Raises `MemoryError` if they do not fit."""
        self.room(len(rows), goal)[:] = rows  # NumPy does not copy an array onto itself.
        self.count += len(rows)

    def save(self, info: RunInfo, checkpoint: Checkpoint, *, now: bool) -> None:
        """Nothing outlives the process."""

    def draws(self) -> Draws:
        return MemoryDraws(self._table[: self.count])

    def _bytes(self, draws: int) -> int:
        return draws * self._table.shape[1] * self._table.shape[2] * STORED_FLOAT.itemsize

    def _grow(self, draws: int) -> None:
        # Twice the size, because reading a variable out of the table copies it.
        if self._bytes(draws) > _ALWAYS_FITS and 2 * self._bytes(draws) > available_memory():
            raise MemoryError
        table = np.empty((draws, *self._table.shape[1:]))
        table[: self.count] = self._table[: self.count]
        self._table = table


class FolderSink:
    def __init__(self, writer: "Writer") -> None:
        self.writer, self.count = writer, writer.committed.draws
        self._saved_at, self._has_tuning = time.monotonic(), False
        self._pause = 0.0

    def room(self, draws: int, goal: int) -> Floats:
        info = self.writer.committed.info
        return np.empty((draws, info.chains, info.width))

    def append(self, rows: Floats, goal: int) -> None:
        self.writer.append(rows)
        self.count += len(rows)

    def save(self, info: RunInfo, checkpoint: Checkpoint, *, now: bool) -> None:
        """Record that the run has got this far, if that is due or is wanted `now`."""
        began = time.monotonic()
        if now or began - self._saved_at >= max(CHECKPOINT_SECONDS, self._pause):
            self.writer.commit(info, checkpoint.files(tuning=not self._has_tuning))
            self._saved_at, self._has_tuning = time.monotonic(), bool(checkpoint.kernels)
            # The sums for very many parameters that are not kept take a while to write.
            self._pause = (self._saved_at - began) / _SAVING_SHARE if checkpoint.monitor else 0.0

    def draws(self) -> Draws:
        return self.writer.draws()


Sink = MemorySink | FolderSink


def available_memory() -> int:
    """Bytes that this process may yet use, within the limits of its container and of `ulimit -v`."""
    import psutil

    process = psutil.Process()
    usage, room = process.memory_info(), [psutil.virtual_memory().available]
    for path in _CGROUP_LIMITS:
        with suppress(OSError, ValueError):  # There is no such file, or it says "max".
            room.append(int(Path(path).read_text()) - usage.rss)
    if sys.platform == "linux" and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
        room.append(limit - usage.vms)
    return max(0, min(room))
