"""Warm-up once more, after a run's first draws have contradicted its fit.

Those draws went where warm-up never did, such as down a funnel's neck. So they are made again, with their
gradients, and exploration goes on from them as if they had been its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from stanbounce.dynamics.chain import LP, ChainState, Segment, Steering
from stanbounce.dynamics.kernel import Kernel
from stanbounce.targets.base import Handle, Target
from stanbounce.warmup.acceptance import with_acceptance
from stanbounce.warmup.chains import Chain, capacity
from stanbounce.warmup.handover import Task, Tuned
from stanbounce.warmup.jobs import Explore, RunJobs
from stanbounce.warmup.probing import Outline, Prober
from stanbounce.warmup.request import Request
from stanbounce.warmup.rounding import is_beyond_rounding
from stanbounce.warmup.stages.exploration import Exploration
from stanbounce.warmup.stepped import freeze
from stanbounce.warmup.tuning import MAX_STEPS_PER_DRAW

EVIDENCE = 250  # Draws of each chain, evenly spaced.
FIRST_ROUND, MOST_ITERATIONS = 120, 400
# Whatever warm-up missed once is rare, so that it cannot time the visits to it. These make up for that.
MORE_TRANSITIONS, MORE_HALVINGS = 2, 2


@dataclass(frozen=True)
class Replay(Explore):
    """A chain that met a density of mere rounding error stays at its start, and shows no draws."""

    def __call__(self, handle: Handle) -> Segment:
        segment, whitening = super().__call__(handle), self.kernel.whitening
        prober = Prober(handle, len(self.state.point))
        ends = whitening.to_positions(
            np.array([self.state.point, segment.points[segment.stats[:, LP].argmax()]])
        )
        with np.errstate(all="ignore"):
            spoiled = is_beyond_rounding(prober, whitening, *ends)
        state = prober.charge(segment.state)
        if not spoiled:
            return replace(segment, state=state)
        state = replace(self.state, stream=state.stream, evaluations=state.evaluations)
        return Segment(state, segment.points[:0], segment.point_gradients[:0], segment.stats[:0])


def relearn(
    target: Target,
    run_jobs: RunJobs,
    kernel: Kernel,
    origins: Sequence[ChainState],
    iterations: int,
    request: Request,
) -> Tuned:
    """`kernel` took each chain from its origin through so many iterations."""
    thin = -(-iterations // min(EVIDENCE, capacity(target.dimension)))
    segments = run_jobs([Replay(kernel, state, iterations // thin, thin, Steering()) for state in origins])
    step_size = kernel.excursion_step if kernel.excursion_share else kernel.step_size
    chains = [Chain(s.state, kernel.whitening, step_size, kernel.travel_time) for s in segments]
    exploration = Exploration(chains, run_jobs, Outline.of(target), structured=True, free=True)
    with np.errstate(all="ignore"):
        if all(len(segment.stats) for segment in segments):
            exploration.adopt(segments)
        exploration.run(None, MOST_ITERATIONS, first=FIRST_ROUND)
        # The delayed step sticks wherever the fit is still too thin.
        task = Task(target, Request(surrogate="target"), [], [], run_jobs)
        tuned = freeze(task, exploration, may_jump=True, searches=False)
        tuned = with_acceptance(tuned, request, run_jobs)
    return replace(tuned, kernels=[_wary(tuned.kernels[0])] * len(chains), provisional=False)


def _wary(kernel: Kernel) -> Kernel:
    affordable = int(MAX_STEPS_PER_DRAW * kernel.step_size / kernel.travel_time)
    transitions = kernel.transitions_per_draw
    return replace(
        kernel,
        transitions_per_draw=max(transitions, min(MORE_TRANSITIONS * transitions, affordable)),
        max_halvings=kernel.max_halvings + MORE_HALVINGS,
    )
