"""Trying the registered maps that have no stage of their own, inside the fit that exploration ended with."""

from dataclasses import dataclass, replace

import numpy as np

from stanbounce.compilation.decorators import Floats
from stanbounce.dynamics.chain import ChainState
from stanbounce.geometry.draws import discrepancy
from stanbounce.geometry.map import Map
from stanbounce.geometry.registry import MAPS, PLACED
from stanbounce.geometry.whitening import Whitening
from stanbounce.targets.base import Handle
from stanbounce.warmup.jobs import Job, RunJobs
from stanbounce.warmup.probing import Outline, Prober
from stanbounce.warmup.stages.assessment import Region
from stanbounce.warmup.stages.structure import Structure

WORTHWHILE = 0.7  # A map stays if it leaves no more than this share of the misfit on held-out draws.


@dataclass(frozen=True)
class TryMaps(Job):
    state: ChainState
    whitening: Whitening
    points: Floats
    gradients: Floats
    outline: Outline

    result = Structure

    def __call__(self, handle: Handle) -> Structure:
        prober, whitening = Prober(handle, self.points.shape[1]), self.whitening
        for kind in _untried():

            def gradient(positions: Floats, outer: Whitening = whitening) -> Floats:
                points = outer.to_points(positions)
                return -outer.whiten(points, prober(points)[1]).gradients

            halves = zip(np.array_split(self.points, 2), np.array_split(self.gradients, 2), strict=True)
            seen, unseen = (whitening.whiten(*half) for half in halves)
            found = MAPS[kind](seen.cloud, prober.density(self.outline)._replace(gradient=gradient))
            if found and found.undo(unseen.positions, unseen.gradients).misfit < WORTHWHILE * unseen.misfit:
                whitening = Whitening.of(found, *whitening.maps)
        return Structure(prober.charge(self.state), whitening)


def _untried() -> list[type[Map]]:
    return [kind for kind in MAPS if kind not in PLACED]


def with_further_maps(region: Region, outline: Outline, run_jobs: RunJobs) -> Region:
    if region.fenced or not _untried():
        return region
    leader, cloud = region.chains[0], region.cloud
    (tried,) = run_jobs([TryMaps(leader.state, region.whitening, *cloud, outline)])
    leader.state = tried.state
    if len(tried.found.maps) == len(region.whitening.maps):
        return region
    lp = np.array([chain.lp for chain in region.chains])
    return replace(region, whitening=tried.found, discrepancy=discrepancy(tried.found.whiten(*cloud), lp))
