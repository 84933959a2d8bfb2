"""The option `save_warmup`: the draws of warm-up's rounds, with their outputs."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from stanbounce.compilation.decorators import Floats, Integers
from stanbounce.dynamics.chain import LP, STATS, Segment
from stanbounce.results.info import RunInfo
from stanbounce.run.execution.workers import Workers
from stanbounce.targets.base import Handle
from stanbounce.warmup.candidates.exact import Unwalled
from stanbounce.warmup.jobs import Explore, RunJobs
from stanbounce.warmup.starts import first_stream


class WarmupDraws:
    """It stands between warm-up and its jobs, and saves each round in which all of the run's chains moved.

    Scouts run as chains do. A chain is known by the increment of its random stream, which never changes.
    """

    def __init__(
        self,
        run_jobs: RunJobs,
        workers: Workers,
        info: RunInfo,
        columns: Integers,
        seeds: Sequence[np.random.SeedSequence],
    ) -> None:
        self._run_jobs, self._workers, self._info, self._columns = run_jobs, workers, info, columns
        self._increments = [first_stream(seed)[2:].tobytes() for seed in seeds]
        self._seeds = np.random.SeedSequence(info.seed, spawn_key=(3,)).generate_state(info.chains).tolist()
        self._parts, self._iterations = [np.empty((0, info.chains, info.width))], 0

    def __call__(self, jobs: Sequence[Any]) -> list[Any]:
        results = self._run_jobs(jobs)
        moves = {
            result.state.stream[2:].tobytes(): result
            for job, result in zip(jobs, results, strict=True)
            if isinstance(own := job.job if isinstance(job, Unwalled) else job, Explore) and own.adaptation
        }
        if moves.keys() == set(self._increments) and len({len(s.stats) for s in moves.values()}) == 1:
            self._save([moves[increment] for increment in self._increments], isinstance(jobs[0], Unwalled))
        return results

    def table(self) -> Floats:
        """(draw, chain, column), as in the run's own table."""
        return np.concatenate(self._parts)

    def _save(self, segments: list[Segment], unwalled: bool) -> None:
        thin, first = self._info.thin, sum(map(len, self._parts))
        kept = slice(-self._iterations % thin, None, thin)
        stats = [list(STATS).index(name) for name in self._info.stats]
        self._iterations += len(segments[0].stats)
        jobs = [
            partial(_rows, s.points[kept], s.stats[kept, stats], self._columns, seed, first, unwalled)
            for s, seed in zip(segments, self._seeds, strict=True)
        ]
        if len(segments[0].stats[kept]):
            self._parts.append(np.stack(self._workers.run(jobs), axis=1))


def _rows(
    points: Floats, stats: Floats, columns: Integers, seed: int, first: int, unwalled: bool, handle: Any
) -> Floats:
    own: Handle = handle.inner if unwalled else handle
    rows = np.hstack([stats, own.outputs(points, columns, seed, first).values])
    if own.log_jacobian is not None:
        rows[:, LP] += own.log_jacobian(points)
    return rows
