"""Splitting a region whose chains pass between two modes so rarely that one fit suits neither."""

from dataclasses import replace

import numpy as np

from stanbounce.geometry.map import Cloud
from stanbounce.geometry.selection import Candidate, refit
from stanbounce.warmup.chains import cloud_of
from stanbounce.warmup.stages.approach import MAX_HESSIAN
from stanbounce.warmup.stages.assessment import Region
from stanbounce.warmup.stages.dynamics_choice import NEARLY_GAUSSIAN
from stanbounce.warmup.stages.exploration import Exploration
from stanbounce.warmup.stages.frames import free_coordinates
from stanbounce.warmup.stages.mode_search import Landmark

SLOW = 20.0  # An autocorrelation time, in transitions, that may come from passing between modes.
STRETCH = 20  # Draws whose mean shows which mode a chain was in.
# The shares of the region's draws that both new fits may explain, and neither. The latter lie on the way
# from one to the other, where the search for tails will cover them.
OVERLAP, LEFT_OUT = 0.03, 0.1
SHARE_LEFT = 0.25  # Of the region's discrepancy, that an end may have if it is not nearly Gaussian.
TRIES = 2  # At each end, since the scouts may cross over too.


def split_slow_region(exploration: Exploration) -> None:
    """Only if scouts find each end far closer to Gaussian, and the two cover what the chains have seen."""
    *others, region = sorted(exploration.regions, key=lambda region: region.slowest_time)
    if not region.slowest_time > SLOW or len(region.chains[0].lp) < 2 * STRETCH:
        return
    if len(free_coordinates(region.whitening)) > MAX_HESSIAN:  # Scouts would not settle.
        return
    parts: list[Region] = []
    for stretch in _ends(region):
        if (part := _settled_from(stretch, region, exploration, TRIES * len(parts))) is None:
            return
        parts.append(part)
    explained = np.array([_explained(region, part) for part in parts])
    new = [part for part in parts if not any(_explained(part, other).mean() > 0.5 for other in others)]
    covered = explained.all(0).mean() < OVERLAP and explained.any(0).mean() > 1 - LEFT_OUT
    if covered and 0 < len(new) <= len(region.chains):
        for turn, chain in enumerate(region.chains):
            chain.join(new[turn % len(new)].chains[0], turn)
        others += [replace(part, chains=region.chains[i :: len(new)]) for i, part in enumerate(new)]
        exploration.regions = others


def _ends(region: Region) -> list[slice]:
    """The two stretches of draws that are furthest apart, in the coordinate that moves most slowly."""
    positions = region.whitening.to_positions(cloud_of(region.chains).points)
    positions = (positions - positions.mean(0)) / (positions.std(0) + 1e-300)
    means = positions[: len(positions) // STRETCH * STRETCH].reshape(-1, STRETCH, positions.shape[1]).mean(1)
    along = np.nan_to_num(means[:, np.nan_to_num(means.var(0)).argmax()])
    return [slice(end * STRETCH, (end + 1) * STRETCH) for end in (along.argmin(), along.argmax())]


def _settled_from(stretch: slice, region: Region, exploration: Exploration, turn: int) -> Region | None:
    cloud = Cloud(*(values[stretch] for values in cloud_of(region.chains)))
    whitening = refit(cloud, Candidate(region.whitening, np.inf, None), may_warp=False).whitening
    state, lp = region.chains[0].state, _lp(region)[stretch]
    start = replace(
        state, point=cloud.points[-1], point_gradient=cloud.gradients[-1], log_density=float(lp[-1])
    )
    allowed = max(NEARLY_GAUSSIAN, SHARE_LEFT * region.discrepancy)
    for attempt in range(turn + 1, turn + 1 + TRIES):
        found = exploration.scout(replace(start, stream=state.stream + np.uint64(attempt << 8)), whitening)
        if len(found) == 1 and found[0].discrepancy < allowed:
            return found[0]
    return None


def _lp(region: Region) -> np.ndarray:
    return np.concatenate([chain.lp for chain in region.chains])


def _explained(region: Region, by: Region) -> np.ndarray:
    """Whether the fit of `by` accounts for each draw."""
    landmark = Landmark.of(by.whitening, cloud_of(by.chains).points, _lp(by))
    return landmark.explains(cloud_of(region.chains).points, _lp(region))
