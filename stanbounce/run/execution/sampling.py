"""The job that makes a chain's next draws, whole or in legs."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from stanbounce.compilation.decorators import Floats, Integers
from stanbounce.dynamics.chain import ChainState, Segment, advance
from stanbounce.dynamics.kernel import Kernel
from stanbounce.run.execution.workers import UNFINISHED
from stanbounce.targets.base import Handle, Outputs

_LONG_ROUND = 50  # Iterations, beside which one more gradient costs little.
# As shares of a round. No thread waits for longer than the last leg.
_LEG_ENDS = (0.0, 0.38, 0.66, 0.84, 0.94, 0.982, 1.0)


class Stretch(NamedTuple):
    state: Any
    stats: Floats
    outputs: Outputs


@dataclass(frozen=True)
class SamplingJob:
    """The next draws of one chain, with their outputs."""

    kernel: Kernel
    state: ChainState
    first_draw: int
    draws: int
    thin: int
    columns: Integers
    seed: int
    goal: int  # The draws that the run is to end with.
    room: Floats | None = None  # Where the outputs are wanted, if the job shares the driver's memory.
    made: Segment | None = None  # These very draws, if warm-up has made them.

    def __call__(self, handle: Handle) -> Stretch:
        return self.finished(handle, self.part(handle, self.state, 0, self.draws))

    def part(self, handle: Handle, state: ChainState, first: int, end: int) -> Stretch:
        segment = self.made or advance(
            handle, self.kernel, state, end - first, self.thin, done=self.first_draw + first
        )
        room = None if self.room is None else self.room[first:end]
        outputs = handle.outputs(segment.points, self.columns, self.seed, self.first_draw + first, room)
        return Stretch(segment.state, segment.stats, outputs)

    def finished(self, handle: Handle, stretch: Stretch) -> Stretch:
        """A refit reads the last gradient, and a run may be stopped after any round."""
        wanted = self.first_draw + self.draws >= self.goal or self.draws * self.thin >= _LONG_ROUND
        return stretch._replace(state=stretch.state.with_gradient(handle)) if wanted else stretch


class InLegs:
    """The same job, which gives way to the other chains after each of some ever shorter legs."""

    def __init__(self, job: SamplingJob) -> None:
        self.job, self.done = job, list[Stretch]()
        self.room = np.empty((job.draws, len(job.columns))) if job.room is None else job.room
        self.legs = list(pairwise(sorted({round(share * job.draws) for share in _LEG_ENDS})))

    def __call__(self, handle: Handle) -> Any:
        state = self.done[-1].state if self.done else self.job.state
        first, end = self.legs[len(self.done)]
        self.done.append(self.job.part(handle, state, first, end))
        self.room[first:end] = self.done[-1].outputs.values  # NumPy does not copy an array onto itself.
        if len(self.done) < len(self.legs):
            return UNFINISHED
        states, stats, outputs = zip(*self.done, strict=True)
        _, n_failed, failures = zip(*outputs, strict=True)
        joined = Outputs(self.room, sum(n_failed), next(filter(None, failures), ""))
        return self.job.finished(handle, Stretch(states[-1], np.concatenate(stats), joined))
