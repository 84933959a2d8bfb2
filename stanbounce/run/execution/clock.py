"""A run's wall and CPU time, apart from the compilation that only a first run pays for."""

import time
from typing import Any

import numpy as np
from numba.core import event

from stanbounce.compilation.decorators import Floats


def _now() -> Floats:
    return np.array([time.perf_counter(), time.process_time()])


class Clock(event.Listener):
    """It hears of compilation while it is open, as a context manager. Any thread may read it."""

    def __init__(self) -> None:
        self._depth = 0  # Compilations nest, but Numba's lock keeps them to one thread at a time.
        self._compiled, self._compiling_since, self._lap_began = np.zeros(2), _now(), _now()

    def __enter__(self) -> None:
        event.register("numba:compile", self)
        self.lap()

    def __exit__(self, *_: object) -> None:
        event.unregister("numba:compile", self)

    def on_start(self, _event: Any) -> None:
        if self._depth == 0:
            self._compiling_since = _now()
        self._depth += 1

    def on_end(self, _event: Any) -> None:
        self._compiled = self._compilation(_now()) if self._depth == 1 else self._compiled
        self._depth = max(0, self._depth - 1)  # It may have been opened in the middle of a compilation.

    @property
    def is_compiling(self) -> bool:
        return self._depth > 0

    @property
    def compiling_seconds(self) -> float:
        return float(self._compilation(_now())[0])

    def lap(self) -> tuple[float, float]:
        """The wall and CPU seconds since the last lap, without those spent compiling."""
        now = _now()
        began, self._lap_began = self._lap_began, now - self._compilation(now)
        wall, cpu = np.maximum(self._lap_began - began, 0.0).tolist()
        return wall, cpu

    def _compilation(self, now: Floats) -> Floats:
        return self._compiled + self.is_compiling * (now - self._compiling_since)
