"""Finding the bulk and its shape: rounds of growing length, with a new Gaussian fit after each.

Exploration uses the target surrogate whatever is to run later, because it needs no centre and so works while
the fit is still poor.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from stanbounce.dynamics.chain import STEP_SIZE, Segment, Steering
from stanbounce.dynamics.kernel import Kernel
from stanbounce.dynamics.whitening import Whitening
from stanbounce.warmup.chains import MAX_STORED, Chain, agreeing_groups, cloud_of
from stanbounce.warmup.gaussian import Cloud, centred, fit_gaussian, misfit
from stanbounce.warmup.jobs import Explore, RunJobs
from stanbounce.warmup.mixing import slowest_time, watched_series
from stanbounce.warmup.tuning import LONGEST_STEP, MAX_STEPS, STEP_JITTER, TIME_JITTER, K, travel_time_for
from stanbounce.warmup.warping import fit_warped

FIRST_ROUND = 10
GROWTH = 1.5
MAX_ITERATIONS = 2000
PATIENCE = 3  # Rounds that a chain may spend where there is almost no probability.


@dataclass
class Region:
    """Chains that agree, and what their draws show."""

    chains: list[Chain]
    whitening: Whitening
    misfit: float
    slowest_time: float  # In transitions.
    settled: bool


class Exploration:
    def __init__(self, chains: list[Chain], run_jobs: RunJobs) -> None:
        self.chains, self.run_jobs = chains, run_jobs
        self.iterations = 0
        self.age = 0  # Iterations since the chains last showed that they were still travelling.
        self.moved_chains = 0
        self.regions: list[Region] = []

    def run(self, iterations: int | None) -> None:
        """Explore for that many iterations, or with none given, until every region has settled."""
        limit = MAX_ITERATIONS if iterations is None else iterations
        length = float(FIRST_ROUND)
        while self.iterations < limit:
            left = limit - self.iterations
            self._round(left if left < 2 * length else int(length))
            if iterations is None and self.settled:
                return
            if not any(chain.rounds_behind for chain in self.chains):
                length = max(FIRST_ROUND, (GROWTH - 1) * self.age)

    @property
    def settled(self) -> bool:
        patient = len(self.regions) == 1 or self.iterations >= 200
        return patient and all(region.settled for region in self.regions)

    def _round(self, length: int) -> None:
        dimension = len(self.chains[0].state.point)
        capacity = max(40, MAX_STORED // dimension)
        thin = next(k for k in range(math.ceil(2 * length / capacity), length + 1) if length % k == 0)
        steering = Steering(min(1.0, 6 / length), K["aim"], LONGEST_STEP)
        jobs = [Explore(self._kernel(c), c.state, length // thin, thin, steering) for c in self.chains]
        self.iterations += length
        segments = self.run_jobs(jobs)
        travelling = np.mean([c.gained(s) for c, s in zip(self.chains, segments, strict=True)]) > 0.4
        if travelling and self.iterations < MAX_ITERATIONS / 2:
            self.age = 0
        self.age += length
        window = min(capacity, max(length, int(K["window"] * self.age)) // thin)
        for chain, segment in zip(self.chains, segments, strict=True):
            chain.remember(segment, window)
            chain.step_size = steered_step(segment)
        groups = agreeing_groups(self.chains)
        self.regions = [self._assess(group, length // thin, thin) for group in groups]
        self._rescue_stragglers()

    def _kernel(self, chain: Chain) -> Kernel:
        return Kernel(
            "target",
            "midpoint",
            "single",
            np.zeros(len(chain.state.point), np.int64),
            "low-rank",
            chain.whitening,
            chain.step_size,
            chain.travel_time,
            STEP_JITTER,
            TIME_JITTER,
            max_halvings=2,
            # Long trajectories are wasted under a fit that is about to change.
            max_steps=min(MAX_STEPS, 8 + self.age // 3 + self.iterations // 10),
        )

    def _assess(self, chains: list[Chain], fresh: int, thin: int) -> Region:
        """Fit a group's Gaussian, give it to its chains, and judge whether they have seen enough."""
        cloud, previous = cloud_of(chains), chains[0].whitening
        stride = math.ceil(len(cloud.points) / K["fit"])
        sparse = Cloud(cloud.points[::stride], cloud.gradients[::stride])
        whitening, loss = fit_gaussian(sparse, previous)
        linear_loss = loss
        if K["warp"] and len(cloud.points) >= 60 and loss > 0.03:
            warped, warped_loss = fit_warped(sparse, whitening)
            if warped_loss < 0.8 * loss:
                whitening, loss = warped, warped_loss
        previous_loss = misfit(previous, cloud_of(chains, fresh))
        if previous_loss < K["keep"] * loss and len(cloud.points) < 20 * len(previous.scale):
            whitening, loss = previous if previous.warp else centred(previous, cloud), previous_loss
        positions = whitening.to_positions(cloud.points).reshape(len(chains), -1, len(whitening.scale))
        time = thin * slowest_time(watched_series(positions, np.array([chain.lp for chain in chains])))
        step_size = float(np.exp(np.mean([np.log(chain.step_size) for chain in chains])))
        if previous_loss > 2 * loss:
            step_size = min(LONGEST_STEP, step_size * min(4.0, ((previous_loss + 1) / (loss + 1)) ** 0.5))
        travel_time = travel_time_for(whitening, positions)
        for chain in chains:
            chain.whitening, chain.step_size, chain.travel_time = whitening, step_size, travel_time
        effective = thin * len(cloud.points) / time
        needed = min(K["ess"], 50 + K["essm"] * loss) * math.sqrt(len(chains) / 4)
        steady = previous_loss < 1.5 * loss + 0.05
        if K["verbose"]:
            print(
                f"it {self.iterations} n{len(chains)} ev {sum(c.state.evaluations for c in self.chains)} lp {[round(c.lp.mean()) for c in chains]} mass {chains[0].log_mass():.1f} loss {previous_loss:.3g}->{loss:.3g} (lin {linear_loss:.3g}) hubs {whitening.warp.hubs if whitening.warp else None} rank {whitening.rank} h {step_size:.3g} T {travel_time:.3g} tau {time:.3g}"
            )
        return Region(
            chains, whitening, loss, time, self.age > FIRST_ROUND and steady and effective >= needed
        )

    def _rescue_stragglers(self) -> None:
        """Move a chain that stays where there is almost no probability to a draw of the leading group.

        Chains in modes of comparable probability are left apart, for R-hat to report.
        """
        leaders = max(self.regions, key=lambda region: _log_mass(region.chains)).chains
        margin = 20 + len(leaders[0].state.point) / 10
        for region in list(self.regions):
            behind = _log_mass(region.chains) < _log_mass(leaders) - margin
            for chain in region.chains:
                chain.rounds_behind = chain.rounds_behind + 1 if behind else 0
                region.settled &= not behind
                if chain.rounds_behind >= PATIENCE:
                    _join(chain, leaders[self.moved_chains % len(leaders)], self.moved_chains)
                    self.moved_chains += 1


def steered_step(segment: Segment) -> float:
    steps = segment.stats[len(segment.stats) // 2 :, STEP_SIZE]
    return max(float(np.exp(np.log(steps).mean())), 1e-12)


def _log_mass(chains: Sequence[Chain]) -> float:
    return float(np.mean([chain.log_mass() for chain in chains]))


def _join(chain: Chain, leader: Chain, turn: int) -> None:
    """Give a chain one of the leader's earlier draws. It keeps its own random stream and its count."""
    draw = (len(leader.lp) // 2 + 3 * turn) % len(leader.lp)
    chain.state = replace(
        chain.state,
        point=leader.points[draw],
        point_gradient=leader.gradients[draw],
        log_density=float(leader.lp[draw]),
    )
    chain.whitening, chain.step_size, chain.travel_time = (
        leader.whitening,
        leader.step_size,
        leader.travel_time,
    )
    chain.points, chain.gradients, chain.lp = leader.points, leader.gradients, leader.lp
    chain.rounds_behind = 0
