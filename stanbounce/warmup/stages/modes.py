"""The modes that the chains will jump between: those that they found, and those that a search finds."""

import math
from dataclasses import dataclass, replace

import numpy as np

from stanbounce.warmup.chains import Chain, cloud_of
from stanbounce.warmup.stages.approach import MAX_HESSIAN
from stanbounce.warmup.stages.assessment import Region
from stanbounce.warmup.stages.dynamics_choice import NEARLY_GAUSSIAN
from stanbounce.warmup.stages.exploration import Exploration
from stanbounce.warmup.stages.frames import free_coordinates
from stanbounce.warmup.stages.mode_search import LEAST_SHARE, Landmark, Search, Summit
from stanbounce.warmup.tuning import QUARTER_TURN

SEARCHES = 4  # Jobs in a round, whatever the number of chains.
STARTS, ALLOWANCE = 2, 70  # For each job of the first round: its starts, and the evaluations that it may use.
# Once there is a second mode there may be many, so rounds of this size go on until one finds nothing.
MORE_STARTS, MORE_ALLOWANCE, MOST_ROUNDS = 6, 3000, 4
MAX_MODES = 8  # Every transition maps its point through each of them.
MATTERS = 0.01  # The share of the probability from which a mode has a say in the choice of dynamics.
JUDGED_DRAWS = 50  # Of each chain, for the mass of its mode.


@dataclass(frozen=True)
class Found:
    landmark: Landmark
    draws: np.ndarray  # Points that are typical of it.
    step_size: float = 1.0  # Of leapfrog.
    travel_time: float = QUARTER_TURN
    slowest_time: float = 1.0


@dataclass(frozen=True)
class Modes:
    found: list[Found]  # Those of the exploration's regions come first, in their order.
    complete: bool  # Whether the search ran until it found no more, or never had cause to.

    @property
    def shares(self) -> np.ndarray:
        masses = np.array([mode.landmark.log_mass for mode in self.found])
        return np.exp(masses - np.logaddexp.reduce(masses))

    def hardest(self, region: Region) -> Region:
        """The region, as slow and as far from Gaussian as any mode that matters: all share its dynamics."""
        others = [
            mode
            for mode, share in zip(self.found, self.shares, strict=True)
            if share > MATTERS and mode.landmark.whitening is not region.whitening
        ]
        return replace(
            region,
            discrepancy=max([region.discrepancy, *(mode.landmark.discrepancy for mode in others)]),
            slowest_time=max([region.slowest_time, *(mode.slowest_time for mode in others)]),
        )


def find_modes(exploration: Exploration, searches: bool, shrink: float = 1.0) -> Modes:
    chains, found = exploration.chains, [_of_region(region) for region in exploration.regions]
    leading = max(found, key=lambda mode: mode.landmark.log_mass).landmark
    if len(free_coordinates(leading.whitening)) > MAX_HESSIAN or not searches:
        return Modes(found, len(found) == 1)
    scatters = not exploration.outline.solves
    shrink = max(shrink, 1.0) if scatters else shrink  # A small radius may be there to spare a solver.
    for turn in range(MOST_ROUNDS):
        before, limits = len(found), (STARTS, ALLOWANCE) if len(found) == 1 else (MORE_STARTS, MORE_ALLOWANCE)
        known = tuple(sorted((mode.landmark for mode in found), key=lambda landmark: -landmark.log_mass))
        summits = []
        for first in range(0, SEARCHES, len(chains)):
            busy = list(enumerate(chains[: SEARCHES - first], SEARCHES * turn + first))
            results = exploration.run_jobs(
                [Search(chain.state, known, job, *limits, scatters, shrink) for job, chain in busy]
            )
            for (_, chain), result in zip(busy, results, strict=True):
                chain.state = result.state
                summits += result.found
        for summit in sorted(summits, key=lambda summit: -summit.landmark.log_mass):
            if len(found) <= MAX_MODES and not any(
                m.landmark.explains(summit.state.point, summit.state.log_density) for m in found
            ):
                found += _of_summit(summit, found, exploration)
        if len(found) == before or len(found) > MAX_MODES:
            break
    return Modes(found[: max(MAX_MODES, len(exploration.regions))], len(found) == before <= MAX_MODES)


def _of_region(region: Region) -> Found:
    points, leader = cloud_of(region.chains, JUDGED_DRAWS).points, region.chains[0]
    lp = np.concatenate([chain.lp[-JUDGED_DRAWS:] for chain in region.chains])
    landmark = Landmark.of(region.whitening, points, lp)
    return Found(landmark, points, leader.step_size, leader.travel_time, region.slowest_time)


def _of_summit(summit: Summit, known: list[Found], exploration: Exploration) -> list[Found]:
    """Nothing if scouts that start there come back to a known mode, as they do from the neck of a funnel."""
    landmark, state = summit.landmark, summit.state
    if landmark.discrepancy < NEARLY_GAUSSIAN:
        positions = np.random.default_rng(0).standard_normal((JUDGED_DRAWS, len(state.point)))
        return [Found(landmark, landmark.whitening.to_points(positions))]
    regions = exploration.scout(state, landmark.whitening, lambda scout: all(_explained(scout, known)))
    least = max(mode.landmark.log_mass for mode in known) + math.log(LEAST_SHARE)
    modes = [(_of_region(region), region.chains[0]) for region in regions]
    return [mode for mode, scout in modes if mode.landmark.log_mass > least and _is_apart(scout, known)][:1]


def _is_apart(scout: Chain, known: list[Found]) -> bool:
    return bool(_explained(scout, known).mean() < 0.5)


def _explained(scout: Chain, known: list[Found]) -> np.ndarray:
    """For each of its later draws, whether a known fit has enough density there."""
    points, lp = scout.points[-JUDGED_DRAWS:], scout.lp[-JUDGED_DRAWS:]
    return np.any([mode.landmark.explains(points, lp) for mode in known], axis=0)
