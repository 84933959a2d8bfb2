"""Covering the mass beyond a mode's core with Gaussian components, by iterated Laplace approximation.

Seeds are places where the density exceeds the mixture's. The curvature at the best seed gives a component,
which is kept if draws from it show uncovered mass. Its ends give new seeds, so a bent tail is followed.
"""

from dataclasses import dataclass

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
from stanbounce.warmup.search.coverage import DIRECTIONS, Coverage, Places, unit_rows
from stanbounce.warmup.search.rounding import is_beyond_rounding
from stanbounce.warmup.search.summits import LEAST_SHARE, PROBES, FittedMode

COVERED = 2.5  # Within this ratio of the density to the mixture's, a chain neither misses a place nor sticks.
DISTANCES = np.array([3.0, 4.5, 7.0])  # Of the seeds on a line, in standard deviations.
# The components that are tried at a seed: the greatest width, as a share of the seed's distance, and the
# longest Newton step, in widths. The first suits a tail that bends, and the last one that is Gaussian.
TRUST = ((0.25, 1.0), (0.5, 1.5), (8.0, 30.0))
TESTS = 12  # Draws from each of those.
# Of a component, beside the core's. Too much only wastes a few evaluations, and too little makes chains
# stick.
LEAST_WEIGHT = 0.02
MAX_COMPONENTS = 40


@dataclass(frozen=True)
class Tails:
    state: ChainState
    components: tuple[Component, ...]  # All of them, with the new ones last.
    missed: float  # The probability that was found and could not be covered,
    place: Floats  # and a point there.


@dataclass(frozen=True)
class FindTails(Probing):
    whitenings: tuple[Whitening, ...]
    components: tuple[Component, ...]
    number: int
    mode: FittedMode
    budget: int
    patience: int  # Seeds in a row that may need nothing.

    result = Tails

    def probe(self, prober: Prober, rng: np.random.Generator) -> Tails:
        prober.limit(self.budget, self.mode.draws, self.mode.lp.min() - 50 - 10 * len(self.state.point))
        search = _Search(Coverage(prober, self.whitenings, self.components, self.number), self.mode, rng)
        missed, place = search.run(self.patience)
        return Tails(self.state, tuple(search.view.components), missed, self.mode.whitening.to_points(place))


class _Search:
    def __init__(self, view: Coverage, mode: FittedMode, rng: np.random.Generator) -> None:
        self.view, self.rng, self.share = view, rng, view.components[view.mode].weight
        # A test draw is a typical draw, carried as a jump would carry it. So errors of the core's fit cancel.
        self.typical, log_jacobian = locate(view.whitening, mode.draws)
        self.levels = mode.lp + log_jacobian + 0.5 * np.vecdot(self.typical, self.typical)
        self.found, self.extreme = False, view.whitening.to_positions(mode.extreme)
        self.is_bent = mode.spread > SMALL_SPREAD / 2
        top = view.look(np.zeros((1, view.dimension)), covered=False).heights[0]
        self.top = top if np.isfinite(top) else mode.log_mass
        # Under a poor fit to many coordinates, each has a tail. Trajectories reach the small ones well enough.
        usual = np.nan_to_num(
            np.diff(np.quantile(self.levels, [0.07, 0.93]))[0] / 2
        )  # Not a rare draw's doing.
        spread = min(mode.spread, usual) * (view.dimension > DIRECTIONS)
        self.least = LEAST_SHARE * np.clip(spread / NEARLY_GAUSSIAN, 1, 3.5) ** 4
        self.floor = self.top + np.log(self.least) - 3 * np.log(DISTANCES[-1])

    def run(self, patience: int) -> tuple[float, Floats]:
        """First the seeds that stand highest above the mixture for their distance, and then the densest.

        Draws from the widened mixture show the gaps between components, for as long as they find any.
        """
        view, seeds, densest = self.view, self._first_seeds(patience), False
        while True:
            failures, before = 0, len(view.components)
            while failures < patience * (1 + self.found) and not view.prober.is_spent:
                excess = seeds.excess + np.log(self.share) - self.top
                seeds, excess = seeds.at(excess > np.log(COVERED)), excess[excess > np.log(COVERED)]
                distances = np.sqrt(1 + np.vecdot(seeds.positions, seeds.positions))
                ranks = seeds.heights + 3 * np.log(distances) - self.top if densest else excess / distances
                # However wide a tail, it has no more volume than a ball that reaches so far.
                ranks[
                    seeds.heights + (view.dimension + 2) * np.log(distances) < self.top + np.log(self.least)
                ] = -np.inf
                if not ranks.max(initial=-np.inf) > np.log(self.least):
                    break
                seed, seeds = seeds.at([ranks.argmax()]), seeds.at(np.arange(len(ranks)) != ranks.argmax())
                mass, component, tests = self._component(seed)
                if component is None:
                    offsets = seeds.positions - seed.positions
                    seeds = seeds.at(np.vecdot(offsets, offsets) > (distances[ranks.argmax()] / 5) ** 2)
                    failures += 1
                elif len(view.components) >= MAX_COMPONENTS:
                    return self.share * mass, component.centre
                else:
                    seeds, failures, self.found = self._added(component, seeds.joined(tests)), 0, True
            if densest and len(view.components) == before:
                return 0.0, np.zeros(view.dimension)
            seeds, densest = seeds.joined(self._gaps()) if self.found or self.is_bent else seeds, True

    def _gaps(self) -> Places:
        view = self.view
        own = [component for component in view.components if component.mode == view.mode]
        count = -(-min(2 * PROBES, capacity(view.dimension)) // len(own))
        wider = self.rng.standard_normal((len(own), count, view.dimension)) * (
            1 + 1.2 / np.sqrt(view.dimension)
        )
        return view.look(
            np.vstack([component.place(rows) for component, rows in zip(own, wider, strict=True)])
        )

    def _first_seeds(self, patience: int) -> Places:
        """At a wide probe, the gradient of the excess points along a tail, whatever the dimension."""
        view, count = self.view, min(PROBES * patience // 2, capacity(self.view.dimension)) // 2
        wide = np.geomspace(1.3, 6, count)[:, None] * self.rng.standard_normal((count, view.dimension))
        probes = view.look(
            np.vstack([self.extreme, np.stack([wide, -wide], axis=1).reshape(-1, view.dimension)])
        )
        slopes = np.nan_to_num(probes.positions - probes.gradients, posinf=0.0, neginf=0.0).clip(
            -1e100, 1e100
        )
        distances = np.sqrt(1 + np.vecdot(probes.positions, probes.positions))
        best = np.argsort(-(probes.excess - self.top) / distances)[: min(3 * patience, count // 4)]
        # A probe in many dimensions is in many tails at once, if single coordinates have them.
        outward = (slopes * np.sign(probes.positions)).clip(0, DISTANCES[-1])
        axes = np.argsort(-(outward**2).sum(0))[: min(DIRECTIONS * patience**2 // 4, count // 4 * 2)]
        lines = np.vstack([axes[:, None] == np.arange(view.dimension), unit_rows(slopes[best] + 1e-9)])
        # A narrow mode shows only from close by, so the first lines have more seeds.
        starts = [side * distance * lines for distance in DISTANCES for side in (1, -1)]
        starts += [
            side * d * lines[: 8 * (patience - 1)]
            for d in (3.75, 5.3, 6.1, 8.2, 9.6, 11.5)
            for side in (1, -1)
        ]
        starts.append(probes.positions[best])
        for part in starts if count < PROBES // 4 else [np.vstack(starts)]:
            found = view.ridges(view.components[view.mode], part, self.floor)
            probes = probes.joined(found)
            probes = probes.at(np.argsort(-probes.excess)[: 2 * capacity(view.dimension)])
        return probes

    def _component(self, seed: Places, step: float = 0.02) -> tuple[float, Component | None, Places]:
        """The uncovered mass near a seed, a component if that is worth one, and its test draws."""
        view, position, gradient = self.view, seed.positions[0], seed.gradients[0]
        if (curvature := view.curvature(position, gradient, step, self.rng)) is None:
            return 0.0, None, seed
        (values, axes), distance, tried = curvature, max(2.0, float(np.linalg.norm(position))), []
        for widest, longest in TRUST:
            widths = np.maximum(np.abs(values), max(1.0, widest * distance) ** -2) ** -0.5
            along = axes @ gradient
            centre = (
                position
                - (gradient - along @ axes)
                - (widths * (widths * along).clip(-longest, longest)) @ axes
            )
            kept = np.abs(np.log(widths)) > 0.2
            tried.append(
                Component(view.mode, 1.0, centre, LowRank(np.ascontiguousarray(axes[kept]), widths[kept]))
            )
        rows = self.rng.permutation(len(self.typical))[: min(TESTS, capacity(view.dimension) // 2)]
        tests = view.look(np.vstack([c.place(self.typical[rows]) for c in tried]))
        volumes = np.array([[c.shape.log_volume()] for c in tried])
        heights, excess = (
            own.reshape(len(tried), -1) - self.levels[rows] for own in (tests.heights, tests.excess)
        )
        masses = np.exp((heights + volumes + 0.5 * (self.typical[rows] ** 2).sum(1)).clip(max=100))
        missed = np.nan_to_num(masses * (1 - COVERED * np.exp(-excess) / self.share).clip(0))
        # The one that would cover most, with a weight that suits its usual draw.
        best = int(np.minimum(missed, COVERED * np.median(masses, axis=1, keepdims=True)).mean(1).argmax())
        expected = seed.heights[0] - self.top + volumes[0, 0]
        if step < 0.1 and np.log(np.median(masses, axis=1).max()) + 5 < expected > np.log(self.least):
            return self._component(
                seed, 0.3
            )  # Between cliffs, the curvature at a point says nothing of the width.
        chosen, mass = tried[best], float(missed[best].mean())
        tests = tests.at(slice(best * len(rows), (best + 1) * len(rows)))
        furthest = tests.positions[missed[best].argmax()]
        worth = np.clip(furthest @ furthest - view.dimension, 40, 900) / 40  # Far mass adds to the variance.
        if not self.share * mass > self.least / 2 / max(
            1.0, worth * LEAST_SHARE / self.least
        ) or is_beyond_rounding(view.prober, view.whitening, np.zeros(view.dimension), furthest):
            return 0.0, None, seed
        weight = self.share * float(np.clip(COVERED * mass, LEAST_WEIGHT, 10))
        return mass / (1 + mass), Component(view.mode, weight, chosen.centre, chosen.shape), tests

    def _added(self, component: Component, seeds: Places) -> Places:
        """The seeds under the new mixture, with more along the component's widest direction and outwards."""
        self.view.components.append(component)
        seeds = seeds._replace(covers=np.logaddexp(seeds.covers, component.log_density(seeds.positions)))
        shape = component.shape
        lines = np.vstack(
            [shape.directions[np.argsort(-shape.stretch)[:1]], shape.apply(component.centre + 1e-9)]
        )
        starts = np.vstack(
            [side * distance * unit_rows(lines) for distance in DISTANCES / 2 for side in (1, -1)]
        )
        return seeds.joined(self.view.ridges(component, starts, self.floor))
