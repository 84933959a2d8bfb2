"""Runs the chains of a Gibbs sampler, and gathers their draws into a `Fit`."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import closing
from dataclasses import dataclass, replace
from operator import attrgetter
from threading import Event
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from stanbounce.compilation.decorators import Floats
from stanbounce.errors import OptionError, SamplingError
from stanbounce.gibbs.tuning import Stage
from stanbounce.results.fit import Fit
from stanbounce.results.info import RunInfo, Status
from stanbounce.run import stopping
from stanbounce.run.api import report
from stanbounce.run.options import Options, available_cores, seed_or_random
from stanbounce.run.progress import open_display
from stanbounce.run.sinks import MemorySink
from stanbounce.run.workers import single_threaded_blas
from stanbounce.stan.variables import Block, Variable

ROUND_SECONDS = 0.2
STATS = {
    "lp": "float64",
    "accept_stat": "float64",
    "n_evaluations": "int64",
    "n_bounces": "int64",
    "energy_error": "float64",
    "divergent": "bool",
    "travel_time": "float64",
}


class Scan(NamedTuple):
    """The statistics of one scan."""

    accept_stat: float
    n_evaluations: int
    n_bounces: int
    energy_error: float
    divergent: bool
    travel_time: float = 0.0


class Chain(ABC):
    """One chain's state and random stream."""

    @abstractmethod
    def scan(self, stage: Stage) -> Scan:
        """Update every unknown once."""

    @abstractmethod
    def draw(self) -> tuple[float, Floats]:
        """The log density up to a constant, and the columns of the variables."""

    @abstractmethod
    def dynamics(self) -> dict[str, Any]:
        """What runs, and its tuning."""


@dataclass(frozen=True)
class Sampler:
    name: str
    variables: tuple[Variable, ...]
    dimension: int
    new_chain: Callable[[np.random.Generator], Chain]
    concurrent: bool  # Whether a scan spends most of its time without the GIL.
    notes: tuple[str, ...] = ()
    unknown_stat: str = "travel_time"  # Which of `STATS` its scans cannot give.


def real_variable(name: str, *shape: int, block: Block = "parameters") -> Variable:
    return Variable(name, block, "real", shape, math.prod(shape))


def run(sampler: Sampler, options: Options, warmup: int) -> Fit:
    """Sample, and log any warnings about the result."""
    with single_threaded_blas():
        fit = _Run(sampler, options, warmup).complete()
    return report(fit)


class _Run:
    """Chains advance in rounds, on other threads, so that Ctrl-C never lands inside a scan."""

    def __init__(self, sampler: Sampler, options: Options, warmup: int) -> None:
        self.options, self.warmup, self.goal = options, warmup, options.draws
        self.deadline = time.monotonic() + (options.max_time or math.inf)
        self.info = RunInfo(
            name=sampler.name,
            variables=sampler.variables,
            stats={name: kind for name, kind in STATS.items() if name != sampler.unknown_stat},
            dimension=sampler.dimension,
            chains=options.chains,
            thin=options.thin,
            seed=seed_or_random(options.seed),
            warmup_iterations=warmup,
            notes=sampler.notes,
            failures=("",) * options.chains,
        )
        self.sink = _new_sink(self.info, options)
        self.chains = list(
            map(sampler.new_chain, np.random.default_rng(self.info.seed).spawn(options.chains))
        )
        self.evaluations, self.warmed, self.halt = [0] * options.chains, 0, Event()
        self.pool = ThreadPoolExecutor((options.cores or available_cores()) if sampler.concurrent else 1)
        # What a display reads of a run.
        self.shown: Any = SimpleNamespace(info=self.info, sink=self.sink)

    def complete(self) -> Fit:
        status: Status
        with closing(open_display(self.options.progress, self.shown)) as self.display, self.pool:
            self._publish()
            try:
                status = self._advance()
            except KeyboardInterrupt:
                if self.sink.count == 0:
                    raise
                status = "interrupted"
            finally:
                self.halt.set()
        if self.sink.count == 0:
            raise SamplingError(
                f"max_time ran out before the first draw, after {self.warmed:,} of {self.warmup:,} warm-up "
                "scans. Allow more time, or ask for a shorter warmup."
            )
        dynamics = _merged([chain.dynamics() for chain in self.chains])
        info = replace(self.info, status=status, evaluations=sum(self.evaluations), dynamics=dynamics)
        return Fit(info, self.sink.draws())

    def _advance(self) -> Status:
        length = 1
        while self.warmed < self.warmup:
            if time.monotonic() > self.deadline:
                return "max_time"
            count = min(length, self.warmup - self.warmed)
            _, length = self._round(self._warm_up, count, "warmup")
            self.warmed += count
        length = 1
        while time.monotonic() <= self.deadline:
            rows, length = self._round(self._sample, min(length, self.goal - self.sink.count), "sampling")
            try:
                self.sink.append(np.stack(rows, axis=1), self.goal)
            except MemoryError:
                return "memory"
            if self.sink.count == self.goal and (status := self._finish_or_extend()):
                return status
        return "max_time"

    def _round(self, work: Callable[[int, int], Any], count: int, phase: str) -> tuple[list[Any], int]:
        """Each chain's result, and a length for the next round."""
        wall, cpu = time.perf_counter(), time.process_time()
        futures = [self.pool.submit(work, number, count) for number in range(len(self.chains))]
        while wait(futures, 2 * ROUND_SECONDS).not_done:
            self._show()
        results, seconds = [future.result() for future in futures], time.perf_counter() - wall
        self.info.timing[f"{phase}_wall"] += seconds
        self.info.timing[f"{phase}_cpu"] += time.process_time() - cpu
        self._show()
        return results, max(1, min(4 * count, int(count * ROUND_SECONDS / seconds)))

    def _scans(self, number: int, stages: Sequence[Stage]) -> list[Scan]:
        scans = [self.chains[number].scan(stage) for stage in stages if not self.halt.is_set()]
        self.evaluations[number] += sum(scan.n_evaluations for scan in scans)
        return scans

    def _warm_up(self, number: int, count: int) -> None:
        scans = range(self.warmed, self.warmed + count)
        self._scans(number, [Stage.SETTLING if scan < self.warmup // 2 else Stage.TUNING for scan in scans])

    def _sample(self, number: int, count: int) -> Floats:
        rows, names = np.empty((count, self.info.width)), list(self.info.stats)
        for row in rows:
            scans = self._scans(number, [Stage.SAMPLING] * self.options.thin)
            if self.halt.is_set():
                break
            row[0], row[len(names) :] = self.chains[number].draw()
            row[1 : len(names)] = attrgetter(*names[1:])(_combined(scans))
        return rows

    def _finish_or_extend(self) -> Status | None:
        options = self.options
        if options.target_ess is None:
            return "finished"
        shortfall = stopping.shortfall(self.info, self.sink.draws(), options.target_ess)
        limit = stopping.most_draws(options.draws, options.chains, options.target_ess)
        if shortfall <= 1 or self.goal >= limit:
            return "finished" if shortfall <= 1 else "target_missed"
        self.goal = stopping.next_goal(self.goal, shortfall, limit)
        return None

    def _publish(self) -> None:
        states = self.chains if self.warmed == self.warmup else []
        self.shown.checkpoint = SimpleNamespace(states=states, plan=SimpleNamespace(goal=self.goal))
        self.shown.warmup_evaluations = sum(self.evaluations)

    def _show(self) -> None:
        self._publish()
        self.display.update()


def _new_sink(info: RunInfo, options: Options) -> MemorySink:
    try:
        return MemorySink(info, None if options.max_time else options.draws)
    except OptionError:  # Its advice names options that only `sample` has.
        raise OptionError(
            f"{options.chains * options.draws:,} draws of {info.width:,} numbers do not fit in memory. Ask "
            "for fewer draws, and use thin to keep the run as long."
        ) from None


def _combined(scans: Sequence[Scan]) -> Scan:
    """The statistics of a thinned draw: counts and times add up."""
    acceptance, evaluations, bounces, _, divergences, travel_time = map(sum, zip(*scans, strict=True))
    error = scans[-1].energy_error
    return Scan(acceptance / len(scans), evaluations, bounces, error, divergences > 0, travel_time)


def _merged(settings: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """A setting that the chains do not share is a list, with one value a chain."""
    columns = {key: [own[key] for own in settings] for key in settings[0]}
    return {key: values[0] if len(set(values)) == 1 else values for key, values in columns.items()}
