"""The maps that may replace the low-rank metric: the warp, the conditional map and the table.

Each is judged by its Fisher divergence on held-out draws, which a window measures far better than a score.
"""

import math
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from stanbounce.compilation.decorators import Floats
from stanbounce.dynamics.chain import ChainState
from stanbounce.geometry.draws import Draws
from stanbounce.geometry.latent import fit_conditionals, fit_tabulated
from stanbounce.geometry.map import Cloud, LatentMap
from stanbounce.geometry.selection import Fitted, refit, with_structure
from stanbounce.geometry.whitening import Whitening
from stanbounce.warmup.chains import capacity, cloud_of
from stanbounce.warmup.pilot import PILOT, Pilot
from stanbounce.warmup.probing import Outline, Prober, Probing

# Fisher divergences: one that leaves next to nothing to learn, one that prompts an early look for a
# conditional map, and one that may repay a table's many evaluations.
SMALL_FISHER, POOR_FISHER, TABULATED_FISHER = 0.1, 0.6, 2.5
AGEING = 4  # A look or a race is repeated once the draws are this many times as old.
DENSE_WORK = 50_000  # What a gradient may as well cost, if cheap maps leave a large spread.
PLACING_DRAWS = 200  # From which a latent map is fitted.


@dataclass(frozen=True)
class Structure:
    state: ChainState
    found: Whitening  # Its maps are rivals, and there may be none.

    @property
    def maps(self) -> tuple[LatentMap, ...]:
        return cast(tuple[LatentMap, ...], self.found.maps)


@dataclass(frozen=True)
class FindStructure(Probing):
    points: Floats
    gradients: Floats
    outline: Outline
    tabulates: bool

    result = Structure

    def probe(self, prober: Prober, rng: np.random.Generator) -> Structure:
        cloud, density = Cloud(self.points, self.gradients), prober.density(self.outline)
        found = [fit_tabulated(cloud, density)] if self.tabulates else fit_conditionals(cloud, density)
        return Structure(self.state, Whitening.of(*found))


def best_map(
    group: Pilot, draws: Draws, old: Fitted, age: int, shared: list[Structure], kinds: int
) -> Fitted:
    """`kinds` counts the maps that may be tried, in the order above.

    Early on, chains are apart only because they are still arriving, so groups use what is `shared`.
    """

    def find(tabulates: bool) -> Structure:
        outline, dimension = group.outline, len(group.outline.owners)
        if late and group.tuning.spread**2 > dimension:
            outline = replace(outline, work=max(outline.work, DENSE_WORK))
        cloud = draws.cloud.thinned(min(PLACING_DRAWS, 4 * capacity(dimension)))
        return group.ask(FindStructure, *cloud, outline, tabulates)

    best, tuning, late = refit(draws, old, may_warp=True), group.tuning, age > PILOT
    if kinds > 1 and age >= max(10, AGEING * tuning.looked_at) and _wants_conditional(group, best, late):
        shared[:] = shared if shared and not late else [find(False)]
        best = with_structure(draws, best, shared[0].maps, group.outline.work)
        group.retune(looked_at=age)
    if kinds > 2 and age >= max(PILOT, AGEING * tuning.tabulated_at) and best.fisher > TABULATED_FISHER:
        # What a map leaves that is exact at most draws is a wall, which a table could not follow either.
        outer = best.whitening.outer
        if not (outer and np.median((_errors(group, outer) ** 2).sum(1)) < SMALL_FISHER**2):
            best = with_structure(draws, best, find(True).maps, group.outline.work)
            group.retune(tabulated_at=age)
    return best


def _wants_conditional(group: Pilot, best: Fitted, late: bool) -> bool:
    """One that is in use is fitted again only if it is inexact, even with the maps inside it."""
    fisher = math.inf if best.layout and best.layout.funnel else best.fisher
    if not (outer := best.whitening.outer):
        return fisher > (SMALL_FISHER if late else POOR_FISHER)
    return bool(fisher > POOR_FISHER / 2 and _errors(group, outer).var(0).sum() > SMALL_FISHER**2)


def _errors(group: Pilot, outer: LatentMap) -> Floats:
    """(draw, latent value), at the latest draws."""
    points, gradients = cloud_of(group.chains, 10)
    found = outer.undo(points, -gradients)
    return (found.positions - found.gradients)[:, outer.latent]
