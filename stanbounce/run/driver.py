"""One run from warm-up to its last draw.

The chains advance together, in rounds of a fraction of a second. So they have the same length whenever the
run stops, and one checkpoint describes them all. The rounds depend on the clock; the draws do not.
"""

import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from stanbounce.compilation.decorators import Floats, Integers
from stanbounce.dynamics.chain import STATS, Segment
from stanbounce.dynamics.kernel import Kernel
from stanbounce.results.draws import STORED_FLOAT, WINDOW_BYTES
from stanbounce.results.info import RunInfo, Status, column_numbers, joined_columns
from stanbounce.results.monitor import Monitor
from stanbounce.run import stopping
from stanbounce.run.execution.clock import Clock
from stanbounce.run.execution.sampling import InLegs, SamplingJob, Stretch
from stanbounce.run.execution.workers import Job, Workers
from stanbounce.run.stored.checkpoint import Checkpoint, pack, unpack
from stanbounce.run.stored.sinks import Sink
from stanbounce.run.warmup_draws import WarmupDraws
from stanbounce.stan.data.inits import INIT_RADIUS
from stanbounce.targets.base import HaltedError
from stanbounce.threads.blas import single_threaded_blas
from stanbounce.threads.heap import release_freed_memory
from stanbounce.warmup.entry import warm_up
from stanbounce.warmup.probing import Outline, parameter_names
from stanbounce.warmup.task import Task, Tuned

JOURNAL_SECONDS = 0.02  # A quicker piece of warm-up is cheaper to repeat than to store.
_LARGE = 20_000  # Coordinates, with which the memory that threads have freed is worth handing back.
_LAST_ROUND = 2.5  # It may be this many times as long as planned, to save another.
_FIRST_ROUND = 16  # Iterations: enough to time a quick model, so that its second round is its last.


class Driver:
    """`drive` runs on a thread of its own, and another thread may watch it or stop it.

    The Gibbs samplers replace `stat_names`, `_warm_up` and `_sampling_jobs`, and `target` is then a sampler.
    """

    stat_names = tuple(STATS)  # The columns of a `Stretch`.
    slow_warmup_advice = (
        "A start far from the posterior can be very slow to leave. Give plausible values as inits, or a "
        "small radius such as inits=0.1. Otherwise"
    )

    def __init__(self, target: Any, info: RunInfo, checkpoint: Checkpoint, sink: Sink, workers: Workers):
        self.target, self.info, self.checkpoint = target, replace(info, status="unfinished"), checkpoint
        self.sink, self.workers = sink, workers
        self.warmup_evaluations = 0  # A running figure, for the progress display.
        self._recording = threading.RLock()
        self._first_draws: Sequence[Segment] = ()  # That warm-up has made already.
        self.clock = Clock()
        self._last_length = 0  # Of a round of sampling, in draws.
        self._warmup_draws: WarmupDraws | None = None

    def drive(self) -> Status:
        """How the run ended. Raises `HaltedError` after `stop`."""
        try:
            with single_threaded_blas(), self.workers.pool.at_hand(), self.clock:
                if not self.checkpoint.states:
                    self._warm_up()
                return self._sample()
        finally:
            self.workers.close()

    def stop(self) -> None:
        """Once this returns, `info`, `checkpoint` and the sink agree and will not change again."""
        self.workers.halt()
        with self._recording:
            pass

    @contextmanager
    def _changing_the_record(self) -> Iterator[None]:
        with self._recording:
            if self.workers.halted:
                raise HaltedError
            yield

    def _timed(self, phase: str) -> dict[str, float]:
        """The run's timing, with the time since the last call charged to `phase`."""
        timing, (wall, cpu) = dict(self.info.timing), self.clock.lap()
        timing[f"{phase}_wall"] += wall
        timing[f"{phase}_cpu"] += cpu
        return timing

    def _evaluations(self) -> int:
        return self.checkpoint.plan.setup_evaluations + sum(
            int(s.evaluations) for s in self.checkpoint.states
        )

    def _warm_up(self) -> None:
        seeds = [np.random.SeedSequence(self.info.seed, spawn_key=(0, i)) for i in range(self.info.chains)]
        tuned = self._tune(seeds)
        with self._changing_the_record():
            self.checkpoint = replace(self.checkpoint, kernels=tuned.kernels, states=tuned.states)
            if self.info.thin == 1 and all(
                len(s.stats) <= self.checkpoint.plan.goal for s in tuned.first_draws
            ):
                self._first_draws = tuned.first_draws
            self.info = replace(
                self.info,
                evaluations=self._evaluations(),
                warmup_iterations=int(tuned.iterations),
                dynamics=self._describe(tuned.kernels) | tuned.history,
                timing=self._timed("warmup"),
                notes=(*self.info.notes, *tuned.notes),
            )
            if self._warmup_draws:
                table, self._warmup_draws = self._warmup_draws.table(), None
                self.info = replace(self.info, warmup_draws=len(table))
                self.checkpoint = replace(self.checkpoint, warmup_draws=table)
            self.sink.save(self.info, self.checkpoint, now=True)

    def _tune(self, seeds: Sequence[np.random.SeedSequence]) -> Tuned:
        plan, inits = self.checkpoint.plan, self.checkpoint.inits
        if plan.save_warmup:
            columns = joined_columns(column_numbers(self.target.variables), self.info.variables)
            self._warmup_draws = WarmupDraws(self._run_warmup_jobs, self.workers, self.info, columns, seeds)
        run_jobs = self._warmup_draws or self._run_warmup_jobs
        task = Task(self.target, plan.request, inits, seeds, run_jobs, plan.radius / INIT_RADIUS)
        return warm_up(task, self.checkpoint.earlier)

    def _describe(self, kernels: Sequence[Kernel]) -> dict[str, Any]:
        aim = self.checkpoint.plan.request.target_accept
        described = merge_settings([kernel.describe() for kernel in kernels])
        if len(rough := kernels[0].sweeps.coordinates):
            owners = np.unique(Outline.of(self.target).owners[rough])
            described["discontinuous"] = [parameter_names(self.target)[owner] for owner in owners]
        return described | ({"target_accept": float(aim)} if aim else {})

    def _run_warmup_jobs(self, jobs: Sequence[Any]) -> list[Any]:
        self._tidy()
        segments = self.workers.run(jobs) if self.sink.writer is None else self._run_journalled(jobs)
        self._tidy()
        self.warmup_evaluations = max(self.warmup_evaluations, sum(s.state.evaluations for s in segments))
        return segments

    def _tidy(self) -> None:
        if self.info.dimension > _LARGE:
            release_freed_memory()

    def _run_journalled(self, jobs: Sequence[Any]) -> list[Any]:
        """Warm-up is deterministic, so a resumed one asks for the same jobs, and is handed their results."""
        writer = self.sink.writer
        assert writer is not None
        keys = [job.digest() for job in jobs]
        stored = enumerate(map(writer.recall, keys))
        segments: dict[int, Any] = {i: unpack(jobs[i].result, kept)[0] for i, kept in stored if kept}
        missing = [i for i in range(len(jobs)) if i not in segments]

        def remember(place: int, segment: Any, seconds: float) -> None:
            if seconds >= JOURNAL_SECONDS:
                with self._changing_the_record():
                    writer.remember(keys[missing[place]], pack([segment]))

        segments.update(zip(missing, self.workers.run([jobs[i] for i in missing], remember), strict=True))
        return [segments[i] for i in range(len(jobs))]

    def _sample(self) -> Status:
        info, sink = self.info, self.sink
        columns = joined_columns(column_numbers(self.target.variables), info.variables + info.unkept)
        width = len(info.stats) + len(columns)
        bytes_per_draw = info.chains * (width + info.dimension) * STORED_FLOAT.itemsize
        length = _FIRST_ROUND // info.thin if info.timing["warmup_wall"] < self.workers.round_seconds else 1
        while True:
            if sink.count >= self.checkpoint.plan.goal and (status := self._finish_or_extend()):
                return status
            left = self.checkpoint.plan.goal - sink.count
            length = left if left <= _LAST_ROUND * length and sink.count else length
            length = max(1, min(length, left, WINDOW_BYTES // bytes_per_draw))
            length = len(self._first_draws[0].stats) if self._first_draws else length
            started = time.perf_counter()
            self._tidy()
            try:
                goal = self.checkpoint.plan.goal
                rows = np.empty((length, info.chains, width)) if info.unkept else sink.room(length, goal)
                stretches = self.workers.run(self._sampling_jobs(rows, columns), long=length > 1)
                # Before the record, since a slow disk must not make the rounds ever shorter.
                length = length if self._first_draws else self._next_length(length, started)
                self._first_draws = ()
                self._record(stretches, rows)
            except MemoryError:
                return "memory"

    def _next_length(self, length: int, started: float) -> int:
        return int(length * self.workers.round_seconds / (time.perf_counter() - started + 1e-6))

    def _sampling_jobs(self, rows: Floats, columns: Integers) -> Sequence[Job]:
        """For as many draws as there are `rows` (draw, chain, column), which they may write outputs to."""
        checkpoint, first = self.checkpoint, self.sink.count
        info, goal, shared = self.info, checkpoint.plan.goal, self.workers.shares_memory
        rooms = [room if shared else None for room in rows[:, :, len(info.stats) :].swapaxes(0, 1)]
        chains = zip(checkpoint.kernels, checkpoint.states, output_seeds(info), rooms, strict=True)
        jobs = [
            SamplingJob(kernel, state, first, len(rows), info.thin, columns, seed, goal, room)
            for kernel, state, seed, room in chains
        ]
        if self._first_draws:
            return [replace(job, made=made) for job, made in zip(jobs, self._first_draws, strict=True)]
        growth = len(rows) / (self._last_length or len(rows))
        self._last_length = len(rows)
        return list(map(InLegs, jobs)) if self.workers.gains_by_legs(len(jobs), growth) else jobs

    def _record(self, stretches: list[Stretch], rows: Floats) -> None:
        info = self.info
        stats = [self.stat_names.index(name) for name in info.stats]  # A resumed run keeps its own columns.
        for chain, stretch in enumerate(stretches):
            rows[:, chain, : len(stats)] = stretch.stats[:, stats]
            rows[:, chain, len(stats) :] = stretch.outputs.values  # No work, if they were written there.
        states, monitor = [stretch.state for stretch in stretches], self._monitored(rows[:, :, info.width :])
        with self._changing_the_record():
            self.sink.append(rows[:, :, : info.width], self.checkpoint.plan.goal)
            self.checkpoint = replace(self.checkpoint, states=states, monitor=monitor)
            self.info = replace(
                info,
                evaluations=self._evaluations(),
                timing=self._timed("sampling"),
                failed_draws=info.failed_draws + sum(int(s.outputs.n_failed) for s in stretches),
                failures=tuple(a or s.outputs.failure for a, s in zip(info.failures, stretches, strict=True)),
            )
            self.sink.save(self.info, self.checkpoint, now=False)

    def _monitored(self, unkept: Floats) -> Monitor | None:
        if not unkept.size:
            return None
        # The folder of a run that has just started again still holds the sums of its dropped draws.
        monitor = self.checkpoint.monitor if self.sink.count else None
        return (monitor or Monitor.empty(*unkept.shape[1:])).with_rows(unkept)

    def _finish_or_extend(self) -> Status | None:
        plan, count = self.checkpoint.plan, self.sink.count
        if plan.target_ess is None:
            return "finished"
        shortfall = stopping.shortfall(self.info, self.sink.draws(), self.checkpoint.monitor, plan.target_ess)
        limit = stopping.most_draws(plan.draws, self.info.chains, plan.target_ess)
        if shortfall <= 1 or count >= limit:
            return "finished" if shortfall <= 1 else "target_missed"
        with self._changing_the_record():
            plan = replace(plan, goal=stopping.next_goal(count, shortfall, limit))
            self.checkpoint = replace(self.checkpoint, plan=plan)
        return None


def output_seeds(info: RunInfo) -> list[int]:
    """One for each chain's generated quantities."""
    return np.random.SeedSequence(info.seed, spawn_key=(1,)).generate_state(info.chains).tolist()


def merge_settings(described: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """A setting that the chains do not share is a list, with one value a chain."""
    by_setting = {key: [description[key] for description in described] for key in described[0]}
    return {
        key: values[0] if values.count(values[0]) == len(values) else values
        for key, values in by_setting.items()
    }
