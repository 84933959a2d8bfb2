"""The baseline: NUTS under a low-rank metric. It knows of no candidate."""

import math
from dataclasses import replace

import numpy as np

from stanbounce.dynamics.kernel import MAX_STEPS, Kernel
from stanbounce.dynamics.settings import LONGEST_TREE_STEP
from stanbounce.geometry.clusters import Clusters
from stanbounce.geometry.map import Cloud
from stanbounce.geometry.selection import Fitted, evaluation_cost, refit
from stanbounce.geometry.whitening import Whitening
from stanbounce.warmup.pilot import PILOT, Pilot
from stanbounce.warmup.score import CLEAR_WIN, Trial, adapted, measured, winner

STEP_JITTER = 0.1  # The share by which a step varies at random.
FEWEST_STEPS = 7  # That NUTS takes for an effective draw, even on a standard Gaussian.


def nuts(
    whitening: Whitening, step_size: float, budget: int = MAX_STEPS, clusters: tuple[Clusters, ...] = ()
) -> Kernel:
    return Kernel(
        surrogate="target",
        integrator="midpoint",
        inertia="single",
        blocks=np.zeros(len(whitening.scale), np.int64),
        metric="low-rank",
        whitening=whitening,
        step_size=min(step_size, LONGEST_TREE_STEP),
        travel_time=1.0,
        step_jitter=STEP_JITTER,
        no_u_turn=True,
        draw_budget=budget,
        clusters=clusters,
    )


def low_rank_metric(cloud: Cloud) -> Fitted:
    return refit(cloud, Fitted(Whitening.unit(cloud.points.shape[1]), math.inf, None), may_warp=False)


def _crossing(kernel: Kernel, cloud: Cloud, work: int) -> float:
    """The work of the steps that cross the draws where they are widest."""
    width = kernel.whitening.to_positions(cloud.points).std(0).max()
    return float(width / kernel.step_size * evaluation_cost(kernel.whitening, work))


def challenge(pilot: Pilot, leader: Trial, cloud: Cloud) -> Trial:
    """The leader, or the baseline if that beats it. It gets no pilot if one transition costs too much."""
    work = pilot.outline.work
    if leader.time * leader.steps < CLEAR_WIN * FEWEST_STEPS:
        return leader
    kernel = nuts(low_rank_metric(cloud).whitening, leader.kernel.step_size, clusters=leader.kernel.clusters)
    affordable = Trial(kernel, 1.0, 1.0).score(work) / (CLEAR_WIN * leader.score(work) + 1e-300)
    if affordable < FEWEST_STEPS:
        return leader
    # The race may cost as much as all that went before it.
    budget = int(
        min(2 * affordable, MAX_STEPS, np.mean([state.evaluations for state in pilot.states]) / PILOT)
    )
    first = adapted(pilot, replace(kernel, draw_budget=budget), PILOT // 4, LONGEST_TREE_STEP)
    if leader.time > PILOT / 4:  # A pilot is then too short to tell two times apart.
        own = adapted(pilot, replace(leader.kernel, draw_budget=2 * budget), PILOT // 2)
        if _crossing(first.kernel, cloud, work) < _crossing(own.kernel, cloud, work):
            return first._replace(time=leader.time)
    if first.steps > affordable * 2 / 3:
        return leader
    rival = measured(pilot, first.kernel, PILOT)
    if winner(leader, rival, work) is leader:
        return leader
    # The leader's window ran under its last fit, and perhaps with chains that had only just met.
    return winner(
        measured(
            pilot, adapted(pilot, replace(leader.kernel, draw_budget=2 * budget), PILOT // 4).kernel, PILOT
        ),
        rival,
        work,
    )
