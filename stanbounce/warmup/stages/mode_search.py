"""Looking for a mode that every chain missed.

R-hat shows a second mode only if a chain is in it, and four chains all pick the same one of two equal modes
in one run out of eight. A few more climbs from random starts cost little and make that rare.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from stanbounce.compilation.decorators import Floats
from stanbounce.dynamics.chain import LP, STATS, ChainState, Segment, open_stream
from stanbounce.dynamics.potential import Phase, Tally, evaluate_at, new_phase, raise_if_stopped
from stanbounce.geometry.gaussian import laplace
from stanbounce.targets.base import Handle
from stanbounce.warmup.chains import Chain
from stanbounce.warmup.jobs import Job, RunJobs
from stanbounce.warmup.stages.approach import MAX_HESSIAN, Scout
from stanbounce.warmup.stages.lbfgs import climb

STARTS = 8  # Among all chains.
EVALUATIONS_PER_START = 50  # Once climbs have cost this much on average, no more are begun.
LONGEST_CLIMB = 80  # Iterations.
OUTLYING = 2.0  # Standard deviations from the draws' median, in some coordinate.
DISTINCT = 4.0  # Standard deviations between two modes.
LEAST_SHARE = 0.05  # Of the probability, for a mode to be reported.


@dataclass(frozen=True)
class Search(Job):
    """The segment has no points, or else another mode and the chain's own, with their log masses as `lp`.

    It leaves the chain and its random stream as they were.
    """

    state: ChainState
    median: Floats
    spread: Floats
    starts: int

    def __call__(self, handle: Handle) -> Segment:
        rng, dimension = open_stream(self.state.stream), len(self.median)
        scout, found = Scout(handle, dimension, rng), None
        tally = scout.potential.tally
        for _ in range(self.starts):
            if found or tally[Tally.EVALUATIONS] > EVALUATIONS_PER_START * (self.starts - 1):
                break
            other = new_phase(dimension)
            if evaluate_at(scout.potential, other, handle.initial_point(rng, None)):
                found = self._rival(scout, other)
            raise_if_stopped(scout.potential, handle)
        points, masses = found or (np.empty((0, dimension)), [])
        stats = np.zeros((len(points), len(STATS)))
        stats[:, LP] = masses
        state = replace(self.state, evaluations=self.state.evaluations + int(tally[Tally.EVALUATIONS]))
        return Segment(state, points, np.empty((0, dimension)), stats)

    def _rival(self, scout: Scout, other: Phase) -> tuple[Floats, list[float]] | None:
        """Both ends must be nearly Gaussian modes, which the neck of a funnel is not."""
        scale, own = np.ones(len(self.median)), new_phase(len(self.median))
        arrived = climb(scout.potential, other, scale, 0.1, LONGEST_CLIMB)
        if not arrived or np.all(np.abs(other.point - self.median) < OUTLYING * self.spread):
            return None
        if other.log_density[0] < self.state.log_density - 20 - len(scale):
            return None
        evaluate_at(scout.potential, own, self.state.point)
        fits = []
        for phase, rough in ((other, scale), (own, self.spread.copy())):
            if not (probes := scout.finish(phase, rough)):
                return None
            fits.append(laplace(phase.point, phase.point_gradient, probes))
        if np.linalg.norm(fits[1].to_positions(other.point)) < DISTINCT:
            return None
        masses = [
            phase.log_density[0] + fit.log_volume() for phase, fit in zip((other, own), fits, strict=True)
        ]
        return np.array([other.point, own.point]), masses


def missed_modes(chains: list[Chain], run_jobs: RunJobs) -> list[str]:
    """A note if there is a mode that these agreeing chains have visited far too seldom."""
    if len(chains[0].state.point) > MAX_HESSIAN:
        return []
    draws = np.concatenate([chain.points for chain in chains])
    low, median, high = np.quantile(draws, [0.16, 0.5, 0.84], axis=0)
    spread, starts = (high - low) / 2 + 1e-300, math.ceil(STARTS / len(chains))
    segments = run_jobs([Search(chain.state, median, spread, starts) for chain in chains])
    shares = []
    for chain, segment in zip(chains, segments, strict=True):
        chain.state = segment.state
        if len(segment.points):
            share = 1 / (1 + np.exp(np.diff(segment.stats[:, LP])[0]))
            to_other, to_own = (np.linalg.norm((draws - mode) / spread, axis=1) for mode in segment.points)
            if share > LEAST_SHARE and np.mean(to_other < to_own) < share / 5:
                shares.append(share)
    if not shares:
        return []
    return [
        f"Warm-up found another mode, with roughly {max(shares):.0%} of the probability of the two, which "
        "the chains hardly visited. The draws may leave it out. If it only swaps labels, as in a mixture, "
        "order the parameters; otherwise run more chains, or give inits."
    ]
