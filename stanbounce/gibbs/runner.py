"""A Gibbs sampler on the driver of `sample`. Only its warm-up, its jobs and its stored form are its own."""

import io
import json
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from stanbounce.compilation.decorators import Floats, Integers
from stanbounce.dynamics.request import Request
from stanbounce.gibbs.scans import STATS, Sampler, State, drawn, scanned
from stanbounce.results.fit import Fit
from stanbounce.results.storage.extras import stored_monitor
from stanbounce.run.api import Setup, begin, first_info
from stanbounce.run.driver import Driver, merge_settings
from stanbounce.run.execution.workers import Job
from stanbounce.run.options import Options
from stanbounce.run.stored.checkpoint import STATES, Checkpoint, Plan, pack, unpack
from stanbounce.run.stored.origin import GIBBS_SAMPLER
from stanbounce.threads.blas import single_threaded_blas

DATA = "data.npz"


@dataclass(frozen=True)
class GibbsCheckpoint(Checkpoint):
    """Warm-up is one long chain of scans, so it is checkpointed as sampling is."""

    warming: Sequence[State] = ()  # The states, until warm-up ends.

    def files(self, *, tuning: bool = True) -> dict[str, bytes]:
        return self.plan.files() | self._monitor_files() | {STATES: pack(self.states or self.warming)}


class GibbsDriver(Driver):
    checkpoint: GibbsCheckpoint
    stat_names = tuple(STATS)
    slow_warmup_advice = "Ask for a shorter warmup, or"

    @property
    def _warmup(self) -> int:
        return self.checkpoint.plan.request.warmup or 0

    def _warm_up(self) -> None:
        states, length = self.checkpoint.warming, 1
        while (left := self._warmup - states[0].scans) > 0:
            started, length = time.perf_counter(), max(1, min(length, left))
            jobs = [partial(scanned, state, length, self._warmup) for state in states]
            states = self.workers.run(jobs, long=length > 1)
            self._note(replace(self.checkpoint, warming=states))
            # The second half may use a far slower method, so no round runs from the first into it.
            to_half = self._warmup // 2 - states[0].scans
            length = self._next_length(length, started)
            length = min(length, to_half) if to_half >= 0 else length
        self._note(replace(self.checkpoint, warming=(), states=states))

    def _note(self, checkpoint: GibbsCheckpoint) -> None:
        states = checkpoint.states or checkpoint.warming
        self.warmup_evaluations = sum(state.evaluations for state in states)
        with self._changing_the_record():
            self.checkpoint = checkpoint
            self.info = replace(
                self.info,
                evaluations=self.warmup_evaluations,
                warmup_iterations=self._warmup,
                dynamics=merge_settings([self.target.describe(state) for state in states]),
                timing=self._timed("warmup"),
            )
            self.sink.save(self.info, checkpoint, now=bool(checkpoint.states))

    def _sampling_jobs(self, rows: Floats, columns: Integers) -> Sequence[Job]:
        draws, thin = len(rows), self.info.thin
        return [partial(drawn, state, draws, thin, columns, self._warmup) for state in self.checkpoint.states]


def start(sampler: Sampler[Any], options: Options, warmup: int) -> Fit:
    began = time.monotonic()
    stats = {name: kind for name, kind in STATS.items() if name != "travel_time" or sampler.has_travel_time}
    info = first_info(sampler, stats, sampler.notes, options)
    with single_threaded_blas():
        states = list(map(sampler.start, np.random.default_rng(info.seed).spawn(options.chains)))
    plan = Plan(Request(warmup=warmup), sampler.name, options.draws, options.draws, options.target_ess, 0)
    return begin(_setup(sampler, plan, states), info, options, began)


def reopen(kind: type[Sampler[Any]], files: Mapping[str, bytes], plan: Plan) -> Setup:
    """A stored run, from the folder's own copy of the data."""
    with np.load(io.BytesIO(files[DATA]), allow_pickle=False) as arrays, single_threaded_blas():
        sampler = kind.from_stored(json.loads(files[GIBBS_SAMPLER]), arrays)
    setup = _setup(sampler, plan, unpack(sampler.state_type, files[STATES]))
    return setup._replace(checkpoint=replace(setup.checkpoint, monitor=stored_monitor(files)))


def _setup(sampler: Sampler[Any], plan: Plan, states: Sequence[State]) -> Setup:
    if states[0].scans > (plan.request.warmup or 0):
        checkpoint = GibbsCheckpoint(plan, (), states=states)
    else:
        checkpoint = GibbsCheckpoint(plan, (), warming=states)
    return Setup(GibbsDriver, sampler, checkpoint, partial(_origin_files, sampler))


def _origin_files(sampler: Sampler[Any]) -> dict[str, bytes]:
    (settings, arrays), buffer = sampler.stored(), io.BytesIO()
    np.savez(buffer, allow_pickle=False, **arrays)
    return {GIBBS_SAMPLER: json.dumps(settings, indent=1).encode(), DATA: buffer.getvalue()}
