"""The review: the first draws of the frozen kernel, which are kept unless they contradict its fit.

Warm-up may never see a funnel's neck or a thin tail that these reach. Their number is fixed, so the verdict
does not depend on how many draws the run is to have.
"""

import math
from dataclasses import replace

import numpy as np

from stanbounce.dynamics.chain import DIVERGENT, LOG_RATIO, LP, Segment
from stanbounce.warmup.chains import capacity
from stanbounce.warmup.jobs import Explore
from stanbounce.warmup.pilot import Pilot
from stanbounce.warmup.probing import Evaluate
from stanbounce.warmup.score import slowest_time, tail_time
from stanbounce.warmup.search.rounding import IsBeyondRounding
from stanbounce.warmup.task import Tuned

REVIEWED = 250  # Draws of each chain.
RARE = 0.002  # The share of those that may diverge, or have far more density than the fit.
HIGH_RATIO = 40.0  # Of that density, for each delayed turn in a draw.
MOST_TAILS = 16  # Components. More show a fit that has not seen its tails, which the draws now have.
SLOWEST = 6.0  # An autocorrelation time, in draws.


def first_draws(pilot: Pilot, tuned: Tuned) -> list[Segment]:
    draws = min(REVIEWED, capacity(len(pilot.outline.owners)))
    return pilot.run_jobs(
        [Explore(*pair, draws, 1, None) for pair in zip(tuned.kernels, tuned.states, strict=True)]
    )


def contradiction(tuned: Tuned, segments: list[Segment]) -> str:
    """A few words, or none if the draws are as warm-up expected."""
    kernel, stats = tuned.kernels[0], np.array([segment.stats for segment in segments])
    ratios, most = stats[:, :, LOG_RATIO], max(2, RARE * stats[:, :, LP].size)
    if stats[:, :, DIVERGENT].sum() >= most:
        return "divergences"
    high = ratios > np.median(ratios) + math.log(HIGH_RATIO * kernel.transitions_per_draw)
    is_patchy = not kernel.clusters and len(kernel.components) > 1 + MOST_TAILS
    if is_patchy or (kernel.integrator == "delayed" and high.sum() >= most):
        return "missed probability"
    time = max(
        slowest_time(np.array([s.points for s in segments]), stats[:, :, LP]), tail_time(stats[:, :, [LP]])
    )
    return "slow mixing" if len(stats[0]) == REVIEWED and time > SLOWEST else ""


def adopt(pilot: Pilot, segments: list[Segment]) -> None:
    """Make them the chains' windows, unless a chain was lured to where its density is only rounding error."""
    for chain, segment in zip(pilot.chains, segments, strict=True):
        chain.state = replace(chain.state, stream=segment.state.stream, evaluations=segment.state.evaluations)
    ends = np.array(
        [
            [c.state.point, s.points[s.stats[:, LP].argmax()]]
            for c, s in zip(pilot.chains, segments, strict=True)
        ]
    )
    if pilot.ask(IsBeyondRounding, pilot.tuning.whitening, ends).found:
        return
    for chain, segment in zip(pilot.chains, segments, strict=True):
        found = pilot.ask(Evaluate, segment.points)
        known = np.maximum.accumulate(np.arange(len(segment.points)) * np.isfinite(found.log_densities))
        chain.remember(segment.points[known], found.gradients[known], found.log_densities[known], len(known))
        chain.move_to(chain.points[-1], chain.gradients[-1], chain.lp[-1])
