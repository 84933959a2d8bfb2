"""Giving hops to a region in which a few coordinates mix far more slowly than the rest.

Such coordinates are often in two minds, as the scales of rival predictors are under a horseshoe prior. The
valley between is too shallow for them to be modes of their own, and too deep for most trajectories.
"""

from dataclasses import dataclass, replace

import numpy as np

from stanbounce.compilation.decorators import Floats, Integers
from stanbounce.dynamics.chain import ChainState, open_stream
from stanbounce.dynamics.hops import NO_HOPS, Hops
from stanbounce.geometry.clusters import fit_clusters
from stanbounce.geometry.whitening import Whitening
from stanbounce.targets.base import Handle
from stanbounce.warmup.jobs import Job, RunJobs
from stanbounce.warmup.mixing import CLEAR_DECAY, DRAWS_PER_LAG, autocorrelation
from stanbounce.warmup.probing import Prober
from stanbounce.warmup.stages.assessment import Region
from stanbounce.warmup.tuning import travel_time_for

SLOW = 8.0  # An autocorrelation time, in transitions.
FIRST_AGE = 160  # Iterations in the bulk. Before that, slow mixing is mostly the fault of an early fit.
WELL_FITTED = 0.8  # A discrepancy that leaves no room for a valley.
FEWEST_DRAWS, MOST_DRAWS = 240, 2000
MOST_KEPT, MOST_SLOW, MOST_COORDINATES = 7, 10, 12
NEARLY_AS_SLOW = 0.3  # The share of the highest autocorrelation from which a coordinate is slow too.
COMPANION = 0.04  # The share of a coordinate's variance that the slow ones must explain, beyond luck.
DRAWS_PER_CLUSTER, MOST_CLUSTERS = 80, 8
STEPS_PER_HOP, FEWEST_HOPS, MOST_HOPS = 3, 2, 12
TRIED = 128  # Hops, to see how far they move.
WORTHWHILE = 2.0  # For each evaluation, they must move this many times as far as the trajectories do.


@dataclass(frozen=True)
class HopTrial:
    state: ChainState
    jumps: Floats  # The mean squared move of each coordinate that hops.


@dataclass(frozen=True)
class TryHops(Job):
    """The chain stays where it is."""

    state: ChainState
    whitening: Whitening
    hops: Hops
    positions: Floats
    heights: Floats  # Their log densities.

    result = HopTrial

    def __call__(self, handle: Handle) -> HopTrial:
        rng, prober = open_stream(self.state.stream), Prober(handle, self.positions.shape[1])
        with np.errstate(all="ignore"):
            proposed, log_ratios = self.hops.proposals(self.positions, rng)
            points = self.whitening.to_points(proposed)
            log_densities, gradients = prober(points)
            heights = log_densities + self.whitening.whiten(points, gradients).log_jacobian
            chances = np.nan_to_num(np.exp(np.minimum(heights - self.heights + log_ratios, 0.0)))
        moves = (proposed - self.positions)[:, self.hops.coordinates]
        return HopTrial(prober.charge(self.state, rng), chances @ np.nan_to_num(moves**2) / len(moves))


def give_hops(region: Region, age: int, run_jobs: RunJobs) -> None:
    """They are fitted afresh each time, since they go with the whitening."""
    chains, leader = region.chains, region.chains[0]
    earlier, lp = leader.hops, np.array([chain.lp for chain in chains])
    time = max(region.slowest_time, leader.time_without_hops if earlier.count else 0.0)
    hops, travel_time = NO_HOPS, leader.travel_time
    known = age >= FIRST_AGE and lp.size >= FEWEST_DRAWS
    if known and SLOW < time < np.inf and WELL_FITTED < region.discrepancy < np.inf:
        positions, _, log_jacobian = region.whitening.whiten(*region.cloud)
        if np.isfinite(positions).all() and positions.std(0).all():
            slow = _slow(positions.reshape(*lp.shape, -1), earlier.coordinates[:MOST_KEPT])
            hops = _tried(region, slow, positions, lp.ravel() + log_jacobian, time, run_jobs)
            if hops.count:  # Trajectories need no longer cross them.
                positions[:, hops.coordinates] = 0.0
                travel_time = travel_time_for(region.whitening, positions)
    for chain in chains:
        chain.hops, chain.time_without_hops, chain.travel_time = hops, time, travel_time


def _slow(positions: Floats, earlier: Integers) -> Integers:
    """The slowest first, but after any that hopped before and so may no longer look slow."""
    series, lag = (positions - positions.mean((0, 1))) / positions.std((0, 1)), 1
    while autocorrelation(series, lag).max() > CLEAR_DECAY and DRAWS_PER_LAG * lag < series.shape[1]:
        lag *= 2
    found = autocorrelation(series, max(1, lag // 2))
    order = np.argsort(-found)[:MOST_SLOW]
    slow = [*earlier.tolist(), order[0], *order[found[order] > NEARLY_AS_SLOW * found.max()].tolist()]
    return np.array(list(dict.fromkeys(slow))[:MOST_SLOW])


def _with_companions(slow: Integers, positions: Floats) -> Integers:
    """A hop would seldom be accepted if it left behind what moves with the slow coordinates."""
    deviations = (positions - positions.mean(0)) / positions.std(0)
    explained = ((np.linalg.qr(deviations[:, slow])[0].T @ deviations) ** 2).sum(0) / len(positions)
    explained[slow] = 0.0
    best = np.argsort(-explained)[: MOST_COORDINATES - len(slow)]
    return np.append(slow, best[explained[best] > COMPANION + 3 * len(slow) / len(positions)])


def _tried(
    region: Region, slow: Integers, positions: Floats, heights: Floats, time: float, run_jobs: RunJobs
) -> Hops:
    leader, coordinates = region.chains[0], _with_companions(slow, positions)
    fitted = positions[:: -(-len(positions) // MOST_DRAWS), coordinates]
    steps = max(1.0, leader.travel_time / leader.step_size)
    hops = Hops(1, coordinates, *fit_clusters(fitted, min(MOST_CLUSTERS, len(fitted) // DRAWS_PER_CLUSTER)))
    rows = slice(None, None, -(-len(positions) // TRIED))
    (trial,) = run_jobs([TryHops(leader.state, region.whitening, hops, positions[rows], heights[rows])])
    leader.state = trial.state
    # A mean squared move of `m` variances gives an autocorrelation time of about `4 / m`.
    rate = float((trial.jumps / fitted.var(0))[: len(slow)].mean()) / 4
    if not rate * time * steps > WORTHWHILE:
        return NO_HOPS
    return replace(hops, count=int(np.clip(steps / STEPS_PER_HOP, FEWEST_HOPS, MOST_HOPS)))
