"""Covering the mass beyond a mode's core with Gaussian components, by iterated Laplace approximation.

Seeds are places where the density exceeds the mixture's. The curvature at the best seed gives a component,
which is kept if draws from it show uncovered mass. Its ends give new seeds, so a bent tail is followed.
"""

from dataclasses import dataclass, replace

import numpy as np

from stanbounce.compilation.decorators import Floats
from stanbounce.dynamics.chain import ChainState
from stanbounce.geometry.low_rank import LowRank
from stanbounce.geometry.mixture import Component, locate
from stanbounce.geometry.whitening import Whitening
from stanbounce.warmup.assessment import SMALL_SPREAD
from stanbounce.warmup.candidates.trajectories import NEARLY_GAUSSIAN
from stanbounce.warmup.chains import capacity
from stanbounce.warmup.probing import Prober, Probing
from stanbounce.warmup.search.coverage import DIRECTIONS, Coverage, Places, lengths
from stanbounce.warmup.search.rounding import is_beyond_rounding
from stanbounce.warmup.search.seeds import DISTANCES, beyond, first_seeds, in_gaps
from stanbounce.warmup.search.summits import LEAST_SHARE, FittedMode

COVERED = 2.5  # Within this ratio of the density to the mixture's, a chain neither misses a place nor sticks.
# The components that are tried at a seed: the greatest width, as a share of the seed's distance, and the
# longest Newton step, in widths. The first suits a tail that bends, and the last one that is Gaussian.
TRUST = ((0.25, 1.0), (0.5, 1.5), (8.0, 30.0))
TESTS = 12  # Draws from each of those.
LEAST_WEIGHT = 0.02  # Of a component, beside the core's. Too much only wastes a few evaluations.
IDLE_SEEDS = 2  # In a row that need nothing, which end a round. Twice as many once there is a tail.
MAX_COMPONENTS = 40  # Every transition finds its density under each of them.


@dataclass(frozen=True)
class Tails:
    state: ChainState
    components: tuple[Component, ...]  # All of them, with the new ones last.
    complete: bool  # Whether they cover all that was found,
    place: Floats  # and if not, a point that is left.


@dataclass(frozen=True)
class FindTails(Probing):
    whitenings: tuple[Whitening, ...]
    components: tuple[Component, ...]
    number: int
    mode: FittedMode
    budget: int

    result = Tails

    def probe(self, prober: Prober, rng: np.random.Generator) -> Tails:
        prober.limit(self.budget, self.mode.draws, self.mode.lp.min() - 50 - 10 * len(self.state.point))
        view = Coverage(prober, self.whitenings, self.components, self.number, rng)
        complete, place = _Search(view, self.mode).run()
        return Tails(self.state, tuple(view.components), complete, view.whitening.to_points(place))


class _Search:
    def __init__(self, view: Coverage, mode: FittedMode) -> None:
        self.view, self.mode, self.share = view, mode, view.components[view.mode].weight
        # A test draw is a typical draw, carried as a jump would carry it. So errors of the core's fit cancel.
        self.typical, log_jacobian = locate(view.whitening, mode.draws)
        self.levels = mode.lp + log_jacobian + 0.5 * lengths(self.typical) ** 2
        self.centre = view.look(np.full((1, view.dimension), 1e-9), covered=False)
        top = self.centre.heights[0]
        self.top = top if np.isfinite(top) else mode.log_mass
        # Under a poor fit to many coordinates each has a tail, and trajectories reach the small ones. A rare
        # draw in a tail does not make the fit poor.
        usual = np.nan_to_num(np.diff(np.quantile(self.levels, [0.07, 0.93]))[0] / 2)
        spread = min(mode.spread, usual) * (view.dimension > DIRECTIONS)
        self.least = LEAST_SHARE * np.clip(spread / NEARLY_GAUSSIAN, 1, 3.5) ** 4

    def run(self) -> tuple[bool, Floats]:
        """First the seeds that stand highest above the mixture for their distance, and then the densest."""
        view, floor = self.view, self.top + np.log(self.least) - 3 * np.log(DISTANCES[-1])
        extreme = view.whitening.to_positions(self.mode.extreme)
        seeds = first_seeds(view, extreme, self.centre, self.top, floor)
        densest = found = False
        while True:
            failures, before = 0, len(view.components)
            while failures < IDLE_SEEDS * (1 + found) and not view.prober.is_spent:
                if not len((seeds := self._ranked(seeds, densest)).heights):
                    break
                seed, seeds = seeds.at([0]), seeds.at(slice(1, None))
                component, tests = self._component(seed)
                if component is None:
                    seeds = seeds.at(lengths(seeds.positions - seed.positions) > seed.distances / 5)
                    failures += 1
                elif len(view.components) >= MAX_COMPONENTS:
                    return False, component.centre
                else:
                    view.components.append(component)
                    seeds = seeds.joined(tests).under(component).joined(beyond(view, component, floor))
                    failures, found = 0, True
            if densest and len(view.components) == before:
                return True, np.zeros(view.dimension)
            if found or self.mode.spread > SMALL_SPREAD / 2:
                seeds = seeds.joined(in_gaps(view))
            densest = True

    def _ranked(self, seeds: Places, densest: bool) -> Places:
        """Those that are uncovered, and could hold enough if they filled a ball that reaches so far."""
        excess, distances = seeds.excess + np.log(self.share) - self.top, seeds.distances
        heights = seeds.heights - self.top - np.log(self.least)
        hopes = heights + (3 if densest else self.view.dimension + 2) * np.log(distances)
        rows = np.flatnonzero((excess > np.log(COVERED)) & (hopes > 0))
        return seeds.at(rows[np.argsort(-(hopes if densest else excess / distances)[rows])])

    def _component(self, seed: Places, step: float = 0.02) -> tuple[Component | None, Places]:
        """A component, if the uncovered mass near a seed is worth one, and its test draws."""
        view = self.view
        if not (tried := _approximations(view, seed.positions[0], seed.gradients[0], step)):
            return None, seed
        rows = view.rng.permutation(len(self.typical))[: min(TESTS, capacity(view.dimension) // 2)]
        tests = view.look(np.vstack([component.place(self.typical[rows]) for component in tried]))
        heights, excess = np.reshape([tests.heights, tests.excess], (2, len(tried), -1)) - self.levels[rows]
        volumes = np.array([[component.shape.log_volume()] for component in tried])
        masses = np.exp((heights + volumes + 0.5 * lengths(self.typical[rows]) ** 2).clip(max=100))
        usual, expected = np.median(masses, axis=1, keepdims=True), seed.heights[0] - self.top + volumes[0, 0]
        if step < 0.1 and expected > max(np.log(usual.max()) + 5, np.log(self.least)):
            return self._component(seed, 0.3)  # Between cliffs, the curvature at a point hides the width.
        missed = np.nan_to_num(masses * (1 - COVERED * np.exp(-excess) / self.share).clip(0))
        # The one that would cover most, with a weight that suits its usual draw.
        best = int(np.minimum(missed, COVERED * usual).mean(1).argmax())
        mass, tests = float(missed[best].mean()), tests.at(slice(best * len(rows), (best + 1) * len(rows)))
        worst = tests.positions[missed[best].argmax()]
        worth = np.clip(worst @ worst - view.dimension, 40, 900) / 40  # Far mass adds to the variance.
        needed = self.least / 2 / max(1.0, worth * LEAST_SHARE / self.least)
        if not self.share * mass > needed or is_beyond_rounding(
            view.prober, view.whitening, 0 * worst, worst
        ):
            return None, seed
        weight = self.share * float(np.clip(COVERED * mass, LEAST_WEIGHT, 10))
        return replace(tried[best], weight=weight), tests


def _approximations(view: Coverage, position: Floats, gradient: Floats, step: float) -> list[Component]:
    if (curvature := view.curvature(position, gradient, step)) is None:
        return []
    (values, axes), found = curvature, []
    distance, along = max(2.0, float(lengths(position))), axes @ gradient
    for widest, longest in TRUST:
        widths = np.maximum(np.abs(values), max(1.0, widest * distance) ** -2) ** -0.5
        move = gradient + (widths * (widths * along).clip(-longest, longest) - along) @ axes
        kept = np.abs(np.log(widths)) > 0.2
        found.append(Component(view.mode, 1.0, position - move, LowRank(axes[kept], widths[kept])))
    return found
