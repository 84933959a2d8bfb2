"""Finding the bulk and its shape: rounds of growing length, with a new fit after each.

Exploration uses the target surrogate whatever is to run later, because it needs no centre and so works while
the fit is still poor.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from stanbounce.dynamics.chain import LP, ChainState, Segment, Steering
from stanbounce.dynamics.kernel import Kernel
from stanbounce.geometry.whitening import Whitening
from stanbounce.warmup.chains import Chain, agreeing_groups, capacity, thinning_for
from stanbounce.warmup.jobs import Explore, RunJobs
from stanbounce.warmup.probing import Outline
from stanbounce.warmup.stages.assessment import Region, assess
from stanbounce.warmup.stages.fallback import try_linear
from stanbounce.warmup.stages.hopping import give_hops
from stanbounce.warmup.stages.shortcut import take_shortcuts
from stanbounce.warmup.stages.structure import AGEING, LATE_AGE, Seeker
from stanbounce.warmup.tuning import LONGEST_STEP, MAX_STEPS, ROUND_GAIN, SMOOTH_AIM, STEP_JITTER, TIME_JITTER

FIRST_ROUND = 10
GAUSSIAN_FIRST_ROUND = 40  # From a nearly Gaussian mode, fits to fewer draws would add time and little else.
MAX_ITERATIONS = 1500
WINDOW = 0.75  # The share of a chain's draws, the latest, that a fit uses.
PATIENCE = 3  # Rounds that a chain may spend where there is almost no probability.
# The log probability, and more for each dimension, by which a region must trail for no error of a fit to
# explain it.
NEGLIGIBLE, NEGLIGIBLE_EACH = 20.0, 0.1
LATE_NEGLIGIBLE, LATE = 10.0, 100  # The first of those, once the fits have had so many iterations.
TRAP_DISCREPANCY = 1.0  # A region as Gaussian as this is a local mode, and not a slope.
LAST_ROUND = 1.5  # It may be this much longer than planned, so that no stub is left over.
HALVINGS = 3  # Of an unstable step. Steering soon does the rest.
# Long trajectories are wasted under a fit that is about to change, so their limit grows slowly from this.
FIRST_STEPS, AGE_PER_STEP, ITERATIONS_PER_STEP = 8, 3, 10
TIME_TO_MEET = 200  # Iterations that chains get to find each other, before they are left apart.
SCOUTS, SCOUT_ITERATIONS = 2, 160  # Chains that explore around one point, and for how long.


class Exploration:
    def __init__(
        self, chains: list[Chain], run_jobs: RunJobs, outline: Outline, structured: bool, free: bool = False
    ) -> None:
        self.chains, self.run_jobs, self.outline = chains, run_jobs, outline
        self.structured = structured  # Whether it may use a latent map.
        self.free = free  # Whether the dynamics are all warm-up's to choose, so that its trials count.
        self.scouting = False  # Whether the chains are another exploration's scouts.
        self.iterations = 0
        self.age = 0  # Iterations since the chains last showed that they were still travelling.
        self.next_look = AGEING * FIRST_ROUND  # The iterations after which travelling chains look again.
        self.moved_chains = 0
        self.trapped: set[Chain] = set()  # Moved out of what looked like a local mode.
        self.shown_the_way: dict[Chain, int] = {}  # The hubs of the map in which each last tried a shortcut.
        self.regions: list[Region] = []

    def run(
        self,
        iterations: int | None,
        most: int = MAX_ITERATIONS,
        first: int = FIRST_ROUND,
        until: Callable[[], bool] = lambda: False,
    ) -> None:
        """Explore for that many iterations, or with none given, until every region has settled."""
        limit = most if iterations is None else iterations
        length = first
        while self.iterations < limit and not (iterations is None and self.settled):
            left = limit - self.iterations
            if left < LAST_ROUND * length:
                self._round(left)  # Thinning may leave a few iterations over, too few for a round.
                return
            self._round(length)
            if until():
                return
            if not any(chain.rounds_behind for chain in self.chains):
                length = max(FIRST_ROUND, self.age // FIRST_ROUND * FIRST_ROUND)

    def adopt(self, segments: Sequence[Segment]) -> None:
        """Learn from draws of another kernel. The age is such that the next round's window keeps them."""
        for chain, segment in zip(self.chains, segments, strict=True):
            chain.points, chain.gradients = segment.points, segment.point_gradients
            chain.lp = segment.stats[:, LP]
        self.age = math.ceil(len(segments[0].stats) / WINDOW) + LATE_AGE
        self._assess(len(segments[0].stats), 1)
        for region in self.regions:
            region.settled = False

    def scout(
        self, start: ChainState, whitening: Whitening, is_home: Callable[[Chain], bool] = lambda _: False
    ) -> list[Region]:
        """What a few chains of their own find from there, unless all come home. The first chain pays."""
        streams = (start.stream + np.uint64(2 * i) for i in range(SCOUTS))
        scouts = [Chain(replace(start, stream=stream, evaluations=0), whitening) for stream in streams]
        scouting = Exploration(scouts, self.run_jobs, self.outline, self.structured)
        scouting.scouting = True
        scouting.run(None, SCOUT_ITERATIONS, until=lambda: all(map(is_home, scouts)))
        payer, spent = self.chains[0], sum(scout.state.evaluations for scout in scouts)
        payer.state = replace(payer.state, evaluations=payer.state.evaluations + spent)
        return scouting.regions

    @property
    def settled(self) -> bool:
        together = len(self.regions) == 1 or self.iterations >= TIME_TO_MEET
        return together and self.age > FIRST_ROUND and all(region.settled for region in self.regions)

    def notes(self) -> list[str]:
        if len(self.trapped) <= len(self.chains) / 2:
            return []
        return [
            f"{len(self.trapped)} of {len(self.chains)} chains found local modes with almost no "
            "probability, and warm-up moved them to the best mode found. With so many modes a better one "
            "may have been missed. Give inits near where the parameters should be, or this fit if its own "
            "are plausible."
        ]

    def _round(self, length: int) -> None:
        thin = thinning_for(length, len(self.chains[0].state.point))
        self._take_shortcuts()
        self._advance(length - length % thin, thin)
        self._assess(length // thin, thin)
        for region in self.regions if self.free else ():
            try_linear(region, self.age, self._kernel, self.outline.work, self.run_jobs)
            give_hops(region, self.age, self.run_jobs)

    def _assess(self, fresh: int, thin: int) -> None:
        seeker, self.regions = Seeker(self.age, self.outline, self.run_jobs, self.scouting), []
        for group in agreeing_groups(self.chains):
            looks = seeker.looks(group) if self.structured else []
            self.regions.append(assess(group, fresh, thin, looks, self.outline.work))
        self._rescue_stragglers()

    def _take_shortcuts(self) -> None:
        """Early on, whenever a chain has a latent map of a new form."""
        forms = {chain: len(outer.given) for chain in self.chains if (outer := chain.whitening.outer)}
        new = [chain for chain, form in forms.items() if self.shown_the_way.get(chain) != form]
        self.shown_the_way.update(forms)
        early = self.iterations and self.age < LATE_AGE
        if early and not self.scouting and take_shortcuts(new, self.run_jobs):
            self.age = 0
            for chain in self.chains:
                chain.probed_at = 0
                chain.forget()

    def _advance(self, length: int, thin: int) -> None:
        steering = Steering(min(1.0, ROUND_GAIN / length), SMOOTH_AIM, LONGEST_STEP)
        kernels: dict[tuple[int, float, float], Kernel] = {}  # Shared, so that each is prepared once.
        jobs = []
        for chain in self.chains:
            if (key := (id(chain.whitening), chain.step_size, chain.travel_time)) not in kernels:
                kernels[key] = self._kernel(chain)
            jobs.append(Explore(kernels[key], chain.state, length // thin, thin, steering))
        segments = self.run_jobs(jobs)
        self.iterations += length
        pairs = list(zip(self.chains, segments, strict=True))
        travelling = sum(chain.gained(segment) for chain, segment in pairs) >= len(pairs) / 2
        self.age = length if travelling and self.iterations < MAX_ITERATIONS / 2 else self.age + length
        if travelling and self.iterations >= self.next_look:  # What hid the structure may be behind them.
            self.next_look = AGEING * self.iterations
            for chain in self.chains:
                chain.probed_at = 0
        window = min(capacity(len(self.chains[0].state.point)), max(length, int(WINDOW * self.age)) // thin)
        for chain, segment in pairs:
            chain.remember(segment, window, thin)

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
            max_halvings=HALVINGS,
            max_steps=min(
                MAX_STEPS, FIRST_STEPS + self.age // AGE_PER_STEP + self.iterations // ITERATIONS_PER_STEP
            ),
            hops=chain.hops,
        )

    def _rescue_stragglers(self) -> None:
        """Move a chain that stays where there is almost no probability to a draw of the leading group.

        Chains in modes of comparable probability are left apart, for R-hat to report.
        """
        masses = [0.0]
        if len(self.regions) > 1:
            masses = [
                float(np.mean([chain.log_mass() for chain in region.chains])) for region in self.regions
            ]
        leading = self.regions[int(np.argmax(masses))]
        leaders = leading.chains
        margin = NEGLIGIBLE if self.age < LATE else min(NEGLIGIBLE, LATE_NEGLIGIBLE + leading.discrepancy**2)
        floor = max(masses) - margin - NEGLIGIBLE_EACH * len(leaders[0].state.point)
        for region, mass in zip(self.regions, masses, strict=True):
            for chain in region.chains:
                chain.rounds_behind = chain.rounds_behind + 1 if mass < floor else 0
                if chain.rounds_behind >= PATIENCE:
                    chain.join(leaders[self.moved_chains % len(leaders)], self.moved_chains)
                    self.moved_chains += 1
                    if region.settled or region.discrepancy < TRAP_DISCREPANCY:
                        self.trapped.add(chain)
            region.settled &= mass >= floor
        # A chain that was moved now belongs with the leaders, whose draws it holds.
        for region in self.regions:
            if region.chains is not leaders:
                moved = [chain for chain in region.chains if chain.whitening is not region.whitening]
                region.chains = [chain for chain in region.chains if chain not in moved]
                leaders += moved
                leading.settled &= not moved
        self.regions = [region for region in self.regions if region.chains]
