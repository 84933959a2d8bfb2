"""Looking for hierarchical structure, which a latent map can take out before any other is fitted."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from stanbounce.compilation.decorators import Floats
from stanbounce.dynamics.chain import ChainState
from stanbounce.geometry.map import Cloud, LatentMap
from stanbounce.geometry.registry import fit_conditionals, fit_tabulated
from stanbounce.geometry.selection import Candidate
from stanbounce.geometry.whitening import Whitening
from stanbounce.targets.base import Handle
from stanbounce.warmup.chains import Chain, cloud_of
from stanbounce.warmup.jobs import Job, RunJobs
from stanbounce.warmup.probing import Outline, Prober

# Iterations in the bulk, after which a poor fit and a middling one prompt a look.
FIRST_AGE, LATE_AGE = 10, 80
POOR_MISFIT, MIDDLING_MISFIT = 0.6, 0.1
AGEING = 4  # An inexact map, or a failure, is tried again once the draws are this many times as old.
SCOUTS_FIRST_AGE = 40  # Most of them come home before that.
TABULATING_AGE = 60
TABULATED_MISFIT = 2.5  # If every other map leaves more, a table may repay its many evaluations.
MENDED_MISFIT = 0.3  # With less, the maps inside an inexact one have done what another could.
EXACT_MISFIT = 0.01  # Of the latent values. Better draws would not improve such a map.
DRAWS = 200  # Enough to place a Laplace approximation,
FEWEST_DRAWS, MOST_NUMBERS = 24, 2_000_000  # or fewer, where so many would take much memory.


@dataclass(frozen=True)
class Structure:
    state: ChainState
    found: Whitening  # Its maps are rivals, and there may be none.


@dataclass(frozen=True)
class FindStructure(Job):
    state: ChainState
    points: Floats
    gradients: Floats
    outline: Outline
    tabulates: bool

    result = Structure

    def __call__(self, handle: Handle) -> Structure:
        prober = Prober(handle, self.points.shape[1])
        cloud, density = Cloud(self.points, self.gradients), prober.density(self.outline)
        found = [fit_tabulated(cloud, density)] if self.tabulates else fit_conditionals(cloud, density)
        return Structure(prober.charge(self.state), Whitening.of(*found))


@dataclass
class Seeker:
    """The looks of one round. Each is given a group of chains, and the best fit without a new latent map."""

    age: int
    outline: Outline
    run_jobs: RunJobs
    for_scouts: bool
    _found: tuple[LatentMap, ...] | None = None

    def looks(self, chains: list[Chain]) -> list[Callable[[Candidate], Sequence[LatentMap]]]:
        if self.for_scouts:
            return [partial(self._conditionals, chains)] if self.age >= SCOUTS_FIRST_AGE else []
        return [partial(self._conditionals, chains), partial(self._table, chains)]

    def _conditionals(self, chains: list[Chain], best: Candidate) -> tuple[LatentMap, ...]:
        """Early on, chains are apart only because they are still arriving, so they share what one finds."""
        if not _is_due(chains, self.age, best):
            return ()
        if self._found is None or self.age >= LATE_AGE:
            self._found = self._find(chains, tabulates=False)
        for chain in chains:
            chain.probed_at = self.age
        return self._found

    def _table(self, chains: list[Chain], best: Candidate) -> tuple[LatentMap, ...]:
        if self.age < max(TABULATING_AGE, AGEING * chains[0].tabulated_at) or best.misfit <= TABULATED_MISFIT:
            return ()
        # What a map leaves that is exact at most draws is a wall, which a table could not follow either.
        if (outer := best.whitening.outer) and np.median((_errors(chains, outer) ** 2).sum(1)) < EXACT_MISFIT:
            return ()
        for chain in chains:
            chain.tabulated_at = self.age
        return self._find(chains, tabulates=True)

    def _find(self, chains: list[Chain], tabulates: bool) -> tuple[LatentMap, ...]:
        most = max(FEWEST_DRAWS, min(DRAWS, MOST_NUMBERS // len(self.outline.owners)))
        job = FindStructure(chains[0].state, *cloud_of(chains).thinned(most), self.outline, tabulates)
        (structure,) = self.run_jobs([job])
        chains[0].state = structure.state
        return structure.found.maps


def _is_due(chains: list[Chain], age: int, best: Candidate) -> bool:
    if age < max(FIRST_AGE, AGEING * chains[0].probed_at):
        return False
    misfit = math.inf if best.layout and best.layout.funnel else best.misfit
    if not (current := best.whitening.outer):
        return misfit > (MIDDLING_MISFIT if age >= LATE_AGE else POOR_MISFIT)
    return bool(misfit > MENDED_MISFIT and _errors(chains, current).var(0).sum() > EXACT_MISFIT)


def _errors(chains: list[Chain], outer: LatentMap) -> Floats:
    """(draw, latent value), at the latest draws."""
    points, gradients = cloud_of(chains, FIRST_AGE)
    found = outer.undo(points, -gradients)
    return (found.positions - found.gradients)[:, outer.latent]
