"""Falling back on a linear metric, as Stan has, where the other maps leave the posterior far from Gaussian.

The misfit is an average, but there the step is set by the stiffest places, and a map can lower the one while
it shortens the other. So a short run decides.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from stanbounce.dynamics.chain import DIVERGENT, Steering
from stanbounce.dynamics.hops import NO_HOPS
from stanbounce.dynamics.kernel import Kernel
from stanbounce.geometry.selection import Candidate, evaluation_cost, refit
from stanbounce.geometry.warp.transform import Warp
from stanbounce.geometry.whitening import Whitening
from stanbounce.warmup.chains import Chain, steered_step
from stanbounce.warmup.jobs import RunJobs
from stanbounce.warmup.pilot import Pilot
from stanbounce.warmup.stages.assessment import Region
from stanbounce.warmup.tuning import LONGEST_STEP, ROUND_GAIN, SMOOTH_AIM, travel_time_for

FAR_FROM_GAUSSIAN = 5.0  # A discrepancy.
FIRST_AGE, AGEING = 160, 3  # Iterations in the bulk before a trial, and their growth before another.
TRIAL = 30  # Transitions.
SAVING = 0.85  # A trajectory under the linear metric must take no more than this share of the time.


def try_linear(
    region: Region, age: int, kernel_of: Callable[[Chain], Kernel], work: int, run_jobs: RunJobs
) -> None:
    """If it wins, the region's chains keep to linear fits from then on."""
    leader, old = region.chains[0], region.whitening
    due = age >= max(FIRST_AGE, AGEING * leader.raced_at) and FAR_FROM_GAUSSIAN < region.discrepancy < np.inf
    # A short run need not go down a funnel, where only the warp would do.
    if not (due and (old.outer or old.part(Warp))) or (leader.layout and leader.layout.funnel):
        return
    cloud, unit = region.cloud, Whitening.unit(len(old.scale))
    linear = refit(cloud, Candidate(unit, np.inf, None), may_warp=False).whitening
    time = travel_time_for(linear, linear.to_positions(cloud.points))
    pilot = Pilot([chain.state for chain in region.chains], run_jobs)
    kernel = replace(kernel_of(leader), whitening=linear, travel_time=time, hops=NO_HOPS)
    seen = pilot.run(kernel, TRIAL, Steering(ROUND_GAIN / TRIAL, SMOOTH_AIM, LONGEST_STEP))
    step = float(np.exp(np.mean([np.log(steered_step(stats)) for stats in seen.stats])))
    before = evaluation_cost(old, work) * leader.travel_time / leader.step_size
    wins = evaluation_cost(linear, work) * time / step < SAVING * before
    wins &= not seen.stats[:, TRIAL // 2 :, DIVERGENT].any()
    for chain, state in zip(region.chains, pilot.states, strict=True):
        chain.state, chain.raced_at = state, age
        if wins:
            chain.retune(linear, step, time)
            chain.linear = True
    if wins:
        region.whitening, region.settled = linear, False
