"""Short runs of all chains, within the user's limit on warm-up, and what they show of the posterior.

Every kind of dynamics is tuned this way, on chains that need no more grouping or refitting.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from stanbounce.compilation.decorators import Floats
from stanbounce.dynamics.chain import LP, STATS, ChainState, Segment, Steering, open_stream
from stanbounce.dynamics.kernel import Kernel
from stanbounce.dynamics.potential import Tally, evaluate_at, new_phase, new_potential, raise_if_stopped
from stanbounce.errors import SamplingError
from stanbounce.geometry.whitening import Whitening
from stanbounce.targets.base import Handle
from stanbounce.warmup.handover import Tuned
from stanbounce.warmup.jobs import Explore, Job, RunJobs
from stanbounce.warmup.mixing import slowest_time, watched_series

POOLED = 4  # Lengths are for this many chains. Fewer run for longer.
FEWEST_DRAWS = 4  # Of a chain, from which to estimate anything.


@dataclass(frozen=True)
class Relocate(Job):
    """Put a chain at a point. If that has no density, it stays where it is."""

    state: ChainState
    point: Floats
    may_stay: bool

    def __call__(self, handle: Handle) -> Segment:
        dimension = len(self.point)
        potential, phase = new_potential(handle, Whitening.unit(dimension)), new_phase(dimension)
        found = evaluate_at(potential, phase, self.point)
        raise_if_stopped(potential, handle)
        if not (found or self.may_stay):
            raise SamplingError(
                "Warm-up ended so near a bound that the posterior must pile up there, which exact events "
                "cannot follow. Use integrator='midpoint' or 'delayed'."
            )
        phase = phase if found else self.state.phase()
        state = self.state.moved_to(phase, open_stream(self.state.stream), potential.tally[Tally.EVALUATIONS])
        nothing = np.empty((0, dimension))
        return Segment(state, nothing, nothing, np.empty((0, len(STATS))))


class Seen(NamedTuple):
    points: Floats  # (chain, draw, dimension)
    gradients: Floats
    stats: Floats

    def slowest_time(self) -> float:
        """In draws."""
        return slowest_time(watched_series(self.points, self.stats[:, :, LP]))


@dataclass
class Pilot:
    states: list[ChainState]
    run_jobs: RunJobs
    iterations: int = 0
    limit: int | None = None  # On `iterations`, if the user set one.

    def length(self, wanted: int) -> int:
        """The draws that each chain can spare for a run that wants so many of `POOLED` chains."""
        wanted = math.ceil(wanted * max(1.0, POOLED / len(self.states)))
        return wanted if self.limit is None else max(0, min(wanted, self.limit - self.iterations))

    def run(
        self, kernels: Kernel | Sequence[Kernel], draws: int, steering: Steering | None = None, thin: int = 1
    ) -> Seen:
        kernels = [kernels] * len(self.states) if isinstance(kernels, Kernel) else kernels
        pairs = zip(kernels, self.states, strict=True)
        segments = self.run_jobs(
            [Explore(k, state, draws, thin, steering or Steering()) for k, state in pairs]
        )
        self.states = [segment.state for segment in segments]
        self.iterations += draws * thin
        parts = zip(*((s.points, s.point_gradients, s.stats) for s in segments), strict=True)
        return Seen(*map(np.array, parts))

    def relocate(self, points: Sequence[Floats], may_stay: bool) -> None:
        jobs = [Relocate(state, point, may_stay) for state, point in zip(self.states, points, strict=True)]
        self.states = [segment.state for segment in self.run_jobs(jobs)]

    def finish(self, kernels: Kernel | Sequence[Kernel], notes: Sequence[str] = ()) -> Tuned:
        """Use up any iterations that the user asked for, and hand over."""
        kernels = [kernels] * len(self.states) if isinstance(kernels, Kernel) else list(kernels)
        single = [replace(kernel, transitions_per_draw=1) for kernel in kernels]
        while self.limit is not None and self.iterations < self.limit:
            self.run(single, self.length(50))
        states = [state.under(kernel.whitening) for state, kernel in zip(self.states, kernels, strict=True)]
        return Tuned(kernels, states, self.iterations, list(notes))


def largest_deviation(positions: Floats) -> float:
    """The largest standard deviation in any direction, from (chain, draw, dimension).

    With few draws in many dimensions, the widest direction of a sample is mostly noise. So it is found in one
    half of the draws and measured in the other.
    """
    flat = positions.reshape(-1, positions.shape[-1])
    flat = flat - flat.mean(0)
    halves, variances = np.array_split(flat, 2), []
    for found_in, measured_in in (halves, halves[::-1]):
        direction = found_in.T @ np.random.default_rng(0).standard_normal(len(found_in))
        for _ in range(12):
            direction = found_in.T @ (found_in @ direction)
            direction /= np.linalg.norm(direction) or 1.0
        variances.append(np.mean((measured_in @ direction) ** 2))
    by_coordinate = (halves[0][:, halves[1].var(0).argmax()] ** 2).mean()
    return math.sqrt(max(np.mean(variances), by_coordinate, flat.var(0).mean()))
