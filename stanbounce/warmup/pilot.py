"""Short runs of some chains, within the user's limit on warm-up."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from stanbounce.compilation.decorators import Floats
from stanbounce.dynamics.chain import ACCEPT_STAT, LP, STEP_SIZE, ChainState, Segment, StepAdaptation
from stanbounce.dynamics.kernel import Kernel
from stanbounce.warmup.chains import QUARTER_TURN, Chain, Tuning, capacity
from stanbounce.warmup.jobs import Explore, RunJobs
from stanbounce.warmup.probing import Evaluate, Outline
from stanbounce.warmup.task import Tuned

ACCEPTANCE = 0.85  # The mean `accept_stat` that the step size is adapted to.
GAIN = 6.0  # Of that adaptation, summed over a run. It can shrink a step a hundredfold.
PILOT = 60  # Transitions of each of four chains, from which mixing is measured.


class Seen(NamedTuple):
    points: Floats  # (chain, draw, dimension)
    gradients: Floats
    stats: Floats
    thin: int = 1  # Iterations for each of those draws.

    @property
    def lp(self) -> Floats:
        return self.stats[:, :, LP]

    def at(self, chains: Any, draws: slice) -> "Seen":
        return Seen(
            self.points[chains, draws], self.gradients[chains, draws], self.stats[chains, draws], self.thin
        )


def adaptation_for(length: int, longest: float = QUARTER_TURN) -> StepAdaptation:
    return StepAdaptation(min(1.0, GAIN / length), ACCEPTANCE, longest)


def adapted_step(stats: Floats) -> float:
    """From (..., draw, statistic). Adaptation lengthens a step slowly, so one hardly refused is stretched."""
    late = stats[..., stats.shape[-2] // 2 :, :]
    refused, step = max(1 - late[..., ACCEPT_STAT].mean(), 0.0), math.exp(np.log(late[..., STEP_SIZE]).mean())
    # Refusals grow as the square of the step.
    return max(step, min(step * math.sqrt((1 - ACCEPTANCE) / 5 / (refused + 3e-5)), QUARTER_TURN), 1e-12)


@dataclass
class Pilot:
    chains: list[Chain]
    run_jobs: RunJobs
    outline: Outline
    iterations: int = 0
    limit: int | None = None  # On `iterations`, if the user set one.

    @property
    def states(self) -> list[ChainState]:
        return [chain.state for chain in self.chains]

    @property
    def tuning(self) -> Tuning:
        return self.chains[0].tuning

    def retune(self, **changes: Any) -> None:
        tuning = self.tuning._replace(**changes)
        for chain in self.chains:
            chain.tuning = tuning

    def each(self, groups: Sequence[list[Chain]], work: Callable[["Pilot"], Any]) -> list[Any]:
        """`work` on each group. Their iterations count as if they ran side by side."""
        pilots = [replace(self, chains=group) for group in groups]
        results = list(map(work, pilots))
        self.iterations = max(pilot.iterations for pilot in pilots)
        return results

    def length(self, wanted: int) -> int:
        """The iterations that each chain can spare, for a run that wants so many of four chains."""
        wanted = math.ceil(wanted * max(1.0, 4 / len(self.chains)))
        return wanted if self.limit is None else max(0, min(wanted, self.limit - self.iterations))

    def ask(self, job: Callable[..., Any], *fields: Any) -> Any:
        """The result of one job, which the first chain pays for."""
        (found,) = self.run_jobs([job(self.chains[0].state, *fields)])
        self.chains[0].state = found.state
        return found

    def advance(
        self, kernels: Kernel | Sequence[Kernel], length: int, adaptation: StepAdaptation | None = None
    ) -> tuple[list[Segment], int]:
        """Also returns the thinning by which so many iterations fit in memory."""
        kernels = [kernels] * len(self.chains) if isinstance(kernels, Kernel) else kernels
        thin, adaptation = (
            math.ceil(length / capacity(len(kernels[0].blocks))),
            adaptation or StepAdaptation(),
        )
        pairs = zip(kernels, self.states, strict=True)
        segments = self.run_jobs([Explore(*pair, length // thin, thin, adaptation) for pair in pairs])
        for chain, segment in zip(self.chains, segments, strict=True):
            chain.state = segment.state
        self.iterations += length - length % thin
        return segments, thin

    def run(
        self, kernels: Kernel | Sequence[Kernel], length: int, adaptation: StepAdaptation | None = None
    ) -> Seen:
        segments, thin = self.advance(kernels, length, adaptation)
        points, gradients, stats = zip(
            *((s.points, s.point_gradients, s.stats) for s in segments), strict=True
        )
        return Seen(np.array(points), np.array(gradients), np.array(stats), thin)

    def relocate(self, points: Sequence[Floats] | Floats) -> bool:
        """Whether each has a density. A chain whose point has none stays where it is."""
        found = self.ask(Evaluate, np.array(points))
        for i in np.flatnonzero(np.isfinite(found.log_densities)).tolist():
            self.chains[i].move_to(points[i], found.gradients[i], found.log_densities[i])
        return bool(np.isfinite(found.log_densities).all())

    def finish(self, kernels: Kernel | Sequence[Kernel], notes: Sequence[str] = ()) -> Tuned:
        """Use up any iterations that the user asked for, and hand over."""
        kernels = [kernels] * len(self.chains) if isinstance(kernels, Kernel) else list(kernels)
        while self.limit is not None and self.iterations < self.limit:
            self.advance([replace(k, transitions_per_draw=1) for k in kernels], self.length(PILOT))
        states = [state.under(kernel.whitening) for state, kernel in zip(self.states, kernels, strict=True)]
        return Tuned(kernels, states, self.iterations, list(dict.fromkeys(notes)))
