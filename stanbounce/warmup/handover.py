"""What every kind of warm-up is given, and what it hands over."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stanbounce.dynamics.chain import ChainState, Segment
from stanbounce.dynamics.kernel import Kernel
from stanbounce.geometry.whitening import Whitening
from stanbounce.targets.base import Init, Target
from stanbounce.warmup.jobs import RunJobs
from stanbounce.warmup.request import Request
from stanbounce.warmup.stages.approach import Approach, first_stream


@dataclass(frozen=True)
class Task:
    target: Target
    request: Request
    inits: Sequence[Init | None]  # One for each chain, as are the seeds.
    seeds: Sequence[np.random.SeedSequence]
    run_jobs: RunJobs
    starts: Sequence[tuple[ChainState, Whitening]] = ()  # From an earlier run, in place of the approach.
    shrink: float = 1.0  # The radius of random starts, as a multiple of the usual one.

    def start_chains(self, climb: bool) -> list[Segment]:
        """Give each chain a point with a density, and if it may `climb`, one near the bulk."""
        if self.starts:
            nothing = np.empty((0, self.target.dimension))
            return [Segment(state, nothing, nothing, nothing) for state, _ in self.starts]
        chains = enumerate(zip(self.seeds, self.inits, strict=True))
        return self.run_jobs(
            [Approach(i, first_stream(seed), climb, init, self.shrink) for i, (seed, init) in chains]
        )


@dataclass(frozen=True)
class Tuned:
    """What sampling starts from. Chains that agreed share one kernel."""

    kernels: list[Kernel]
    states: list[ChainState]
    iterations: int
    notes: list[str]
    outcome: str = ""  # What became of an earlier run's tuning.
    provisional: bool = False  # Whether it expects good draws of one kernel, and could learn from bad ones.
