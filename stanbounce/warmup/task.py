"""What warm-up is given, and what it hands over."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from stanbounce.dynamics.chain import ChainState, Segment
from stanbounce.dynamics.kernel import Kernel
from stanbounce.dynamics.request import Request
from stanbounce.targets.base import Init, Target
from stanbounce.warmup.chains import Chain
from stanbounce.warmup.jobs import RunJobs


@dataclass(frozen=True)
class Task:
    target: Target
    request: Request
    inits: Sequence[Init | None]  # One for each chain, as are the seeds.
    seeds: Sequence[np.random.SeedSequence]
    run_jobs: RunJobs
    shrink: float = 1.0  # The radius of random starts, as a multiple of the usual one.
    chains: Sequence[Chain] = ()  # From an earlier run, in place of those starts.

    @property
    def is_placed(self) -> bool:
        """Whether inits say where the user wants the chains."""
        return any(init is not None for init in self.inits)


@dataclass(frozen=True)
class Tuned:
    """What sampling starts from. Chains that agreed share one kernel."""

    kernels: list[Kernel]
    states: list[ChainState]
    iterations: int
    notes: list[str]
    history: dict[str, str] = field(default_factory=dict)  # For `Fit.dynamics`.
    first_draws: Sequence[Segment] = ()  # From those states, if a review has made them already.
