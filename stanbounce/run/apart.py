"""Chains that share one warm-up, and then run apart, each whenever and wherever it is wanted."""

import io
import json
import zipfile
from collections.abc import Callable
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from stanbounce.dynamics.chain import ChainState, save_stream
from stanbounce.errors import SamplingError
from stanbounce.results.draws import Floats
from stanbounce.results.fit import Fit
from stanbounce.results.info import RunInfo, Status
from stanbounce.run.api import open_workers, prepare, reopen
from stanbounce.run.execution.workers import Threads
from stanbounce.run.stan_driver import StanDriver
from stanbounce.run.stored.checkpoint import Checkpoint, read_plan
from stanbounce.run.stored.sinks import MemorySink
from stanbounce.stan.model import Model

_INFO = "info.json"
_PARTING_DRAWS = 50  # After which a chain has forgotten the start that it shared with another.


class _WarmupAlone(StanDriver):
    def _sample(self) -> Status:
        return "unfinished"


class _WatchedSink(MemorySink):
    on_draws: Callable[[int], object]

    def append(self, rows: Floats, goal: int) -> None:
        super().append(rows, goal)
        self.on_draws(self.count)


def warm_up(model: Model, **given: Any) -> bytes:
    """With the options of `sample`. The result is for `WarmedUp`."""
    setup, info, options = prepare(model, None, given)
    driver = _WarmupAlone(
        setup.target, info, setup.checkpoint, MemorySink(info, 1), open_workers(setup, options)
    )
    driver.drive()
    files = {
        **driver.checkpoint.files(),
        _INFO: json.dumps(asdict(driver.info), default=np.generic.item).encode(),
    }
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


class WarmedUp:
    """Chains are numbered from 0. Those beyond the warm-up's own take their kernels in turn."""

    def __init__(self, model: Model, path: Path) -> None:
        with zipfile.ZipFile(path) as archive:
            files = {name: archive.read(name) for name in archive.namelist()}
        self.info = RunInfo.from_json(json.loads(files[_INFO]))
        _, self._target, self._checkpoint, _ = reopen(model, files, read_plan(files), self.info, path)

    def chain(self, number: int, draws: int, on_draws: Callable[[int], object]) -> Fit:
        state = self._start(number, 0)
        if not 0 <= number < self.info.chains:
            state = self._run(number, 1, self._start(number, 1), _PARTING_DRAWS).checkpoint.states[0]
        driver = self._run(number, 0, state, draws, on_draws)
        return Fit(replace(driver.info, status="finished"), driver.sink.draws())

    def warmup_rows(self, number: int, count: int) -> Floats:
        """Just so many: warm-up's own draws, and then as many more as it takes, which no later one uses."""
        table = self._checkpoint.warmup_draws
        rows = np.empty((0, self.info.width)) if table is None else table[:count, number % self.info.chains]
        if missing := count - len(rows):
            more = self._run(number, 2, self._start(number, 2), missing).sink.draws()
            return np.vstack([rows, more.rows(0, missing)[:, 0]])
        return rows

    def _seeds(self, number: int, use: int) -> np.random.SeedSequence:
        return np.random.SeedSequence(self.info.seed, spawn_key=(4, number % 2**32, use))

    def _start(self, number: int, use: int) -> ChainState:
        stream = save_stream(np.random.default_rng(self._seeds(number, use)))
        return replace(self._checkpoint.states[number % self.info.chains], stream=stream)

    def _run(
        self,
        number: int,
        use: int,
        state: ChainState,
        draws: int,
        on_draws: Callable[[int], object] = bool,
    ) -> StanDriver:
        shared, seed = self._checkpoint, int(self._seeds(number, use).generate_state(1)[0])
        plan = replace(shared.plan, draws=draws, goal=draws, save_warmup=False)
        own = Checkpoint(plan, (), [shared.kernels[number % self.info.chains]], [state])
        info = replace(self.info, chains=1, seed=seed, failures=("",), warmup_draws=0)
        sink = _WatchedSink(info, draws)
        sink.on_draws = on_draws
        driver = StanDriver(self._target, info, own, sink, Threads(self._target, 1))
        if driver.drive() != "finished":
            raise SamplingError("Memory ran out. Take fewer draws, or thin them.")
        return driver
