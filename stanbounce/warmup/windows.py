"""Windows of growing length. The leader makes the draws, and after each the candidates may displace it."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from stanbounce.compilation.decorators import Floats
from stanbounce.dynamics.chain import LP, N_EVALUATIONS
from stanbounce.dynamics.kernel import MAX_STEPS, Kernel
from stanbounce.geometry.clusters import Clusters
from stanbounce.warmup.assessment import assess, window_cloud
from stanbounce.warmup.baseline import challenge, nuts
from stanbounce.warmup.candidates.trajectories import NEARLY_GAUSSIAN, hmc
from stanbounce.warmup.candidates.transports import AGEING, Structure, best_map
from stanbounce.warmup.chains import NEGLIGIBLE, Chain, Tuning, agreeing_groups, capacity
from stanbounce.warmup.pilot import PILOT, Pilot, adaptation_for, adapted_step
from stanbounce.warmup.score import trial_of

FIRST_WINDOW = 10  # Iterations. From a nearly Gaussian mode it is four times as long.
MAX_ITERATIONS = 1000  # As in Stan's warm-up.
MATURE = 160  # Iterations in the bulk, after which slow mixing is not the fault of an early fit.
KEPT_SHARE = 0.75  # Of a chain's draws in the bulk, the latest, which a fit uses.
PATIENCE = 3  # Windows that a chain may spend in a negligible region, before it is moved.


def leader(tuning: Tuning) -> Kernel:
    """The baseline, unless another map fits better or the metric leaves the posterior close to Gaussian."""
    plain = all(map_.linear for map_ in tuning.whitening.maps) and tuning.spread > 1
    return nuts(tuning.whitening, tuning.step_size, clusters=tuning.clusters) if plain else hmc(tuning)


def _limited(tuning: Tuning, steps: int) -> Kernel:
    """A tree has room to double, and a trajectory to halve its steps."""
    kernel = leader(tuning)
    budget = min(MAX_STEPS, steps * 3 // 2 if kernel.no_u_turn else 8 * steps)
    return replace(kernel, max_steps=steps, draw_budget=budget)


class Windows:
    def __init__(self, pilot: Pilot, latent: bool, races: bool = False, scouting: bool = False) -> None:
        self.pilot, self.latent, self.races, self.scouting = pilot, latent, races, scouting
        self.groups = [pilot.chains]
        self.age = 0  # Iterations since the chains last showed that they were still travelling.
        self.trapped: set[Chain] = set()  # Moved out of what looked like a local mode.
        self.reflections: list[Floats] = []  # The signs that give mirror images which chains have left.
        self._moves = self._rose_at = self._length = 0

    def run(self, most: int, to_the_end: bool = False, until: Callable[[], bool] = lambda: False) -> None:
        """Until the pilot has made so many iterations, or short of that until every group has settled."""
        self._length = self._length or FIRST_WINDOW * (4 if self.pilot.tuning.spread == 0 else 1)
        while (left := most - self.pilot.iterations) > 0 and (to_the_end or not self.settled):
            is_last = left < 1.5 * self._length
            self._learn(*self._advance(left if is_last else self._length))
            if not any(chain.behind for chain in self.pilot.chains):
                self._length = max(FIRST_WINDOW, self.age // FIRST_WINDOW * FIRST_WINDOW)
            if is_last or until():
                return

    def start_again(self, tuning: Tuning, points: Floats) -> None:
        self.pilot.relocate(points)
        self.groups, self.age, self._length = [self.pilot.chains], 0, FIRST_WINDOW
        for chain in self.pilot.chains:
            chain.tuning, chain.behind = tuning, 0
            chain.forget()

    def go_on(self, iterations: int) -> None:
        """From windows that were replaced. The age is such that the next one keeps their draws."""
        self.age = MATURE + math.ceil(len(self.pilot.chains[0].lp) / KEPT_SHARE)
        self._length = iterations
        self.pilot.retune(looked_at=0, tabulated_at=0, raced_at=0)
        self._learn(len(self.pilot.chains[0].lp), 1, races=False)  # Those draws do not time a transition.
        self.run(self.pilot.iterations + iterations, to_the_end=True)

    def share(self, clusters: tuple[Clusters, ...]) -> None:
        """They hold for every group, whatever its fit."""
        for group in self.groups:
            replace(self.pilot, chains=group).retune(clusters=clusters)

    def _learn(self, fresh: int, thin: int, races: bool = True) -> None:
        """From the chains' windows, of which the last `fresh` draws are new."""
        shared: list[Structure] = []
        # Most scouts come home before they could need a latent map.
        kinds = 1 + self.latent * ((self.age >= 4 * FIRST_WINDOW) if self.scouting else 2)
        maps = partial(best_map, age=self.age, shared=shared, kinds=kinds)
        self.groups = agreeing_groups(self.pilot.chains)
        self.pilot.each(self.groups, lambda group: assess(group, fresh, thin, maps))
        self._rescue_stragglers()
        if self.races and races:  # A race is extra to the windows' iterations. Stragglers get none.
            self._race(replace(self.pilot, chains=max(self.groups, key=len)))

    def notes(self) -> list[str]:
        note = (
            f"{len(self.trapped)} of {len(self.pilot.chains)} chains found local modes with almost no "
            "probability, and warm-up moved them to the best mode found. With so many modes a better one "
            "may have been missed. Give inits near where the parameters should be, or this fit if its own "
            "are plausible."
        )
        return [note] * (len(self.trapped) > len(self.pilot.chains) / 2)

    @property
    def settled(self) -> bool:
        together = len(self.groups) == 1 or self.pilot.iterations > MATURE
        return together and self.age > FIRST_WINDOW and all(c.tuning.settled for c in self.pilot.chains)

    def _advance(self, length: int) -> tuple[int, int]:
        """Long trajectories are wasted under a fit that is about to change, so their limit grows slowly."""
        chains, iterations = self.pilot.chains, self.pilot.iterations
        steps = min(MAX_STEPS, FIRST_WINDOW + self.age // 3 + iterations // 10)
        shared = {id(chain.tuning): _limited(chain.tuning, steps) for chain in chains}
        kernels = [shared[id(chain.tuning)] for chain in chains]
        segments, thin = self.pilot.advance(kernels, length, adaptation_for(length))
        fresh, dimension = len(segments[0].stats), len(self.pilot.outline.owners)
        pairs = zip(chains, (segment.stats[fresh // 2 :, LP].mean() for segment in segments), strict=True)
        risen = sum(lp - c.lp.mean() > 5 + 4 * math.sqrt(dimension / 2) for c, lp in pairs if len(c.lp))
        travelling = risen >= len(chains) / 2
        self.age = length if travelling else self.age + length
        # What hid a structure may now be behind them.
        if forgets := travelling and self.pilot.iterations >= AGEING * max(self._rose_at, FIRST_WINDOW):
            self._rose_at = self.pilot.iterations
        window = min(capacity(dimension), max(length, int(KEPT_SHARE * self.age)) // thin)
        for chain in chains:
            segment = segments.pop(0)
            chain.remember(segment.points, segment.point_gradients, segment.stats[:, LP], window)
            chain.tuning = chain.tuning._replace(
                step_size=adapted_step(segment.stats),
                steps=max(1.0, segment.stats[:, N_EVALUATIONS].sum() / length),
                walled=min(1.0, segment.turned_back / length),
                looked_at=0 if forgets else chain.tuning.looked_at,
            )
        return fresh, thin

    def _race(self, group: Pilot) -> None:
        """A pilot need not go down a funnel, so the baseline is not tried against a warp of one."""
        tuning, kernel = group.tuning, leader(group.tuning)
        is_due = self.age >= AGEING * tuning.raced_at or self.pilot.iterations >= MAX_ITERATIONS
        if not (is_due and (self.age >= MATURE or tuning.settled)):
            return
        is_plain = kernel.no_u_turn or tuning.spread < NEARLY_GAUSSIAN
        is_funnel = tuning.layout and tuning.layout.funnel
        if is_plain or is_funnel or 2 * len(group.chains) <= len(self.pilot.chains):
            return
        best = challenge(group, trial_of(kernel, tuning), window_cloud(group))
        group.retune(raced_at=self.age)
        if best.kernel.no_u_turn:  # After the next window, the maps try again with more draws.
            won = Tuning(best.kernel.whitening, None, best.kernel.step_size, time=best.time, steps=best.steps)
            kept = {name: getattr(tuning, name) for name in ("settled", "tabulated_at", "clusters")}
            group.retune(**won._asdict() | kept)

    def _rescue_stragglers(self) -> None:
        """Move a chain that stays where there is almost no probability to a draw of the leading group.

        One that cannot move at all is in such a place, however high its density: the neck of a funnel, say.
        """
        masses = np.array([np.mean([c.log_mass() for c in g]) if self.groups[1:] else 0 for g in self.groups])
        masses = np.where([g[0].tuning.time < math.inf for g in self.groups], masses, -np.inf)
        leaders = self.groups[int(np.argmax(masses))]
        # A good fit's error in the mass is small.
        doubt = leaders[0].tuning.spread ** 2 if self.age > PILOT else math.inf
        margin = min(NEGLIGIBLE, NEGLIGIBLE / 2 + doubt)
        floor = max(masses) - margin - len(self.pilot.outline.owners) / 10
        for group, mass in zip(self.groups, masses, strict=True):
            for chain in list(group):
                chain.behind = chain.behind + 1 if mass < floor else 0
                if chain.behind >= PATIENCE:
                    at_rest = chain.tuning.settled or (chain.tuning.spread < 1 and self.age > self._length)
                    self.trapped |= {chain} if at_rest else set()
                    chain.join(leaders[self._moves % len(leaders)], self._moves)
                    self._moves += 1
                    leaders.append(group.pop(group.index(chain)))
                if mass < floor:
                    chain.tuning = chain.tuning._replace(settled=False)
        self.groups = [group for group in self.groups if group]
