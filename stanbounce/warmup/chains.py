"""The chains of a warm-up: their tuning, their recent draws, and which of them agree."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from stanbounce.compilation.decorators import Floats
from stanbounce.dynamics.chain import ChainState
from stanbounce.geometry.clusters import Clusters
from stanbounce.geometry.map import Cloud
from stanbounce.geometry.moments import row_mean, row_variance
from stanbounce.geometry.warp.parents import Layout
from stanbounce.geometry.whitening import Whitening

QUARTER_TURN = math.pi / 2  # The time that takes a standard Gaussian to an independent draw.
MAX_STORED, FEWEST_STORED = 500_000, 8  # Numbers in a chain's window, unless that is fewer draws than this.
NEGLIGIBLE = 20.0  # The log probability by which a region must trail, for no error of a fit to explain it.
FEW = 0.15  # The share of the coordinates in which two modes may differ, for hops to join them.
APART = 6.0  # Standard deviations between the means of chains that are not pooled.


class Tuning(NamedTuple):
    """What a group of chains runs its next window with, and what its last one showed."""

    whitening: Whitening = Whitening(())
    layout: Layout | None = None  # Of the whitening's warp.
    step_size: float = 1.0
    travel_time: float = QUARTER_TURN
    spread: float = math.inf  # The standard deviation of the log ratio of the density to the fit.
    time: float = math.inf  # The slowest autocorrelation time, in transitions.
    steps: float = 1.0  # The mean evaluations in a transition.
    walled: float = 0.0  # The steps in a transition that met a place with no density.
    clusters: tuple[Clusters, ...] = ()
    settled: bool = False
    # The age of the draws at the last look for a conditional map, for a table, and at the last race.
    looked_at: int = 0
    tabulated_at: int = 0
    raced_at: int = 0


@dataclass(eq=False)
class Chain:
    state: ChainState
    tuning: Tuning = field(default_factory=Tuning)
    points: Floats = field(init=False)
    gradients: Floats = field(init=False)
    lp: Floats = field(init=False)
    behind: int = 0  # Windows that it has spent where there is almost no probability.

    def __post_init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        self.points = self.gradients = np.empty((0, len(self.state.point)))
        self.lp = np.empty(0)

    def remember(self, points: Floats, gradients: Floats, lp: Floats, most: int) -> None:
        pairs = zip((self.points, self.gradients, self.lp), (points, gradients, lp), strict=True)
        kept = slice(max(0, len(self.lp) + len(lp) - most), None)
        self.points, self.gradients, self.lp = (
            np.concatenate([old[kept], new[-most:]]) for old, new in pairs
        )

    def move_to(self, point: Floats, gradient: Floats, log_density: float) -> None:
        """It keeps its random stream and its count of evaluations."""
        self.state = replace(self.state, point=point, point_gradient=gradient, log_density=float(log_density))

    def join(self, leader: "Chain", turn: int) -> None:
        """Take the leader's window and tuning, and move to one of its earlier draws."""
        draw = (len(leader.lp) // 2 + 3 * turn) % len(leader.lp)
        self.points, self.gradients, self.lp = leader.points, leader.gradients, leader.lp
        self.tuning, self.behind = leader.tuning, 0
        self.move_to(self.points[draw], self.gradients[draw], self.lp[draw])

    def log_mass(self) -> float:
        """The log of the probability near this chain, up to a constant that all chains share."""
        recent, whitening = slice(len(self.lp) // 2, None), self.tuning.whitening
        mass = np.mean(self.lp[recent] + whitening.locate(self.points[recent])[1]) + whitening.log_volume()
        return float(mass) if np.isfinite(mass) else -np.inf


def capacity(dimension: int) -> int:
    """How many draws a chain may remember."""
    return max(FEWEST_STORED, MAX_STORED // dimension)


def cloud_of(chains: Sequence[Chain], last: int = 0) -> Cloud:
    return Cloud(
        *map(np.concatenate, zip(*((c.points[-last:], c.gradients[-last:]) for c in chains), strict=True))
    )


def apart(one: Floats, other: Floats) -> Floats:
    """How far the means of two sets of draws are in each coordinate, against their spreads."""
    return np.abs(one.mean(0) - other.mean(0)) / (np.hypot(one.std(0), other.std(0)) + 1e-300)


def agreeing_groups(chains: Sequence[Chain]) -> list[list[Chain]]:
    """Chains that explore the same region. Each group starts with the chain that has the most probability."""
    if all(chain.tuning.whitening is chains[0].tuning.whitening for chain in chains):  # As in most windows.
        series = [np.column_stack([chain.lp, chain.points]) for chain in chains]
        means, variances = (np.array([moment(s) for s in series]) for moment in (row_mean, row_variance))
        overlap = (np.ptp(means, axis=0) < APART / 2 * row_mean(np.sqrt(variances))).all()
        if overlap and not any(_divided(chains[0], chain) for chain in chains[1:]):
            return [list(chains)]
    groups: list[list[Chain]] = []
    for chain in sorted(chains, key=Chain.log_mass, reverse=True):
        if group := next((g for g in groups if any(_agree(member, chain) for member in g)), None):
            group.append(chain)
        else:
            groups.append([chain])
    return groups


def _divided(one: Chain, other: Chain) -> bool:
    """Whether each has crossed its own range of some coordinate many times, and never entered the other's."""
    if len(one.lp) < 4 * APART:
        return False
    beside = (one.points.min(0) > other.points.max(0)) | (other.points.min(0) > one.points.max(0))
    sides = [chain.points[:, beside] > chain.points[:, beside].mean(0) for chain in (one, other)]
    return bool(np.any(np.minimum(*(np.diff(side, axis=0).sum(0) for side in sides)) > APART + 1))


def _agree(leader: Chain, other: Chain) -> bool:
    """A short run understates spreads, so each has a floor. Under a good fit, the whole distance counts."""
    dimension, fall = leader.points.shape[1], abs(leader.lp.mean() - other.lp.mean())
    if fall > APART * max(leader.lp.std(), math.sqrt(max(dimension, 4) / 2)) or _divided(leader, other):
        return False
    gaps = _squared_gaps(leader, other)
    if max(leader.tuning.spread, other.tuning.spread) < 1:
        return max(gaps.sum(), _squared_gaps(other, leader).sum()) < APART**2 + dimension
    return bool(gaps.max() < APART**2)


def _squared_gaps(one: Chain, other: Chain) -> Floats:
    ours, theirs = (one.tuning.whitening.to_positions(chain.points) for chain in (one, other))
    return ((ours.mean(0) - theirs.mean(0)) / np.maximum(ours.std(0), 1.0)) ** 2
