"""The chains of a warm-up: their recent draws, and which of them agree."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from stanbounce.compilation.decorators import Floats
from stanbounce.dynamics.chain import ACCEPT_STAT, ENERGY_ERROR, LP, STEP_SIZE, ChainState, Segment
from stanbounce.dynamics.hops import NO_HOPS, Hops
from stanbounce.geometry.map import Cloud
from stanbounce.geometry.moments import row_mean, row_variance
from stanbounce.geometry.warp.hubs import Layout
from stanbounce.geometry.whitening import Whitening
from stanbounce.warmup.tuning import LONGEST_STEP, QUARTER_TURN

MAX_STORED = 500_000  # Numbers in one chain's window of points,
FEWEST_STORED = 64  # unless that is fewer draws than this.
APART = 6.0  # Chains whose means differ by this many standard deviations are not pooled.
LEAST_LP_SPREAD = 1.5  # A short run in few dimensions understates that of `lp`.
LEAST_RISE, RISE = 5.0, 4.0  # Of `lp` in a round, and in its standard deviations, that is no fluctuation.
# A step is lengthened to be refused this often, well short of the aim.
CATCH_UP_REFUSALS, MOST_CATCH_UP = 0.03, 30
CROSSINGS = 8  # Of its own mean, after which a chain's range is not just where a slow walk has got to.


@dataclass(eq=False)
class Chain:
    state: ChainState
    whitening: Whitening
    step_size: float = 1.0
    travel_time: float = QUARTER_TURN
    rounds_behind: int = 0
    turned_back: float = 0.0  # The share of the last round's trajectories that met a rejection.
    layout: Layout | None = None  # Of the whitening's warp.
    probed_at: int = 0  # The age of the draws when warm-up last looked for structure.
    tabulated_at: int = 0  # The same for a table,
    raced_at: int = 0  # and for a trial of a linear metric.
    linear: bool = False  # Whether that won.
    hops: Hops = NO_HOPS
    time_without_hops: float = 0.0  # The slowest autocorrelation time before it had any.
    points: Floats = field(init=False)
    gradients: Floats = field(init=False)
    lp: Floats = field(init=False)

    def __post_init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        self.points = self.gradients = np.empty((0, len(self.state.point)))
        self.lp = np.empty(0)

    def retune(self, whitening: Whitening, step_size: float, travel_time: float = QUARTER_TURN) -> None:
        """To a fit with no warp."""
        self.whitening, self.layout, self.step_size, self.travel_time = (
            whitening,
            None,
            step_size,
            travel_time,
        )

    def remember(self, segment: Segment, window: int, thin: int) -> None:
        """Take the segment's state and step size, and keep the last `window` draws."""
        self.state, self.step_size = segment.state, steered_step(segment.stats)
        self.turned_back = _turned_back(segment) if thin == 1 else self.turned_back
        kept = slice(max(0, len(self.lp) + len(segment.stats) - window), None)
        self.points = np.concatenate([self.points[kept], segment.points[-window:]])
        self.gradients = np.concatenate([self.gradients[kept], segment.point_gradients[-window:]])
        self.lp = np.concatenate([self.lp[kept], segment.stats[-window:, LP]])

    def gained(self, segment: Segment) -> bool:
        """Whether a new segment ends far above the remembered draws, as on the way in from a far start."""
        if not len(self.lp):
            return False
        rise = segment.stats[len(segment.stats) // 2 :, LP].mean() - self.lp.mean()
        return bool(rise > LEAST_RISE + RISE * np.sqrt(len(self.state.point) / 2))

    def log_mass(self) -> float:
        """The log of the probability near this chain, up to a constant that all chains share."""
        recent = slice(len(self.lp) // 2, None)
        log_jacobian = self.whitening.whiten(self.points[recent], self.gradients[recent]).log_jacobian
        mass = np.mean(self.lp[recent] + log_jacobian) + self.whitening.log_volume()
        return float(mass) if np.isfinite(mass) else -np.inf

    def join(self, leader: "Chain", turn: int) -> None:
        """Move to one of the leader's earlier draws, keeping this chain's random stream and its count."""
        draw = (len(leader.lp) // 2 + 3 * turn) % len(leader.lp)
        self.state = replace(
            self.state,
            point=leader.points[draw],
            point_gradient=leader.gradients[draw],
            log_density=float(leader.lp[draw]),
        )
        self.whitening, self.step_size, self.travel_time = (
            leader.whitening,
            leader.step_size,
            leader.travel_time,
        )
        self.points, self.gradients, self.lp = leader.points, leader.gradients, leader.lp
        self.layout, self.probed_at, self.rounds_behind = leader.layout, leader.probed_at, 0
        self.tabulated_at, self.raced_at, self.linear = leader.tabulated_at, leader.raced_at, leader.linear
        self.hops, self.time_without_hops = leader.hops, leader.time_without_hops


def capacity(dimension: int) -> int:
    """How many draws a chain may remember."""
    return max(FEWEST_STORED, MAX_STORED // dimension)


def thinning_for(length: int, dimension: int) -> int:
    """Transitions for each recorded draw, so that a round of this length fits in a chain's memory."""
    return math.ceil(length / capacity(dimension))


def steered_step(stats: Floats) -> float:
    """The step that steering settled on, or a longer one if it had not caught up.

    Steering shrinks a step quickly but lengthens it slowly. The energy error grows as the square of the step.
    """
    late = stats[len(stats) // 2 :]
    refused = 1 - float(late[:, ACCEPT_STAT].sum()) / len(late)
    catch_up = min(max(1.0, math.sqrt(CATCH_UP_REFUSALS / (max(refused, 0.0) + 1e-9))), MOST_CATCH_UP)
    step = math.exp(np.log(late[:, STEP_SIZE]).sum() / len(late))
    return max(step, min(step * catch_up, LONGEST_STEP), 1e-12)


def _turned_back(segment: Segment) -> float:
    """`accept_stat` is the share of steps that moved, times the Metropolis chance, and 0 after a halving."""
    accept, error = segment.stats[:, ACCEPT_STAT], segment.stats[:, ENERGY_ERROR]
    unrefined = (accept > 0) | (np.abs(error) < 1e-12)
    return np.count_nonzero(unrefined & (accept * np.exp(np.maximum(error, 0)) < 1 - 1e-9)) / len(accept)


def cloud_of(chains: Sequence[Chain], last: int | None = None) -> Cloud:
    start = -last if last else 0
    return Cloud(
        np.concatenate([chain.points[start:] for chain in chains]),
        np.concatenate([chain.gradients[start:] for chain in chains]),
    )


def agreeing_groups(chains: Sequence[Chain]) -> list[list[Chain]]:
    """Chains that explore the same region. Each group starts with the chain that has the most probability."""
    shared = all(chain.whitening is chains[0].whitening for chain in chains)
    if shared and _overlapping(chains) and not _any_divided(chains):
        return [list(chains)]
    groups: list[list[Chain]] = []
    for chain in sorted(chains, key=Chain.log_mass, reverse=True):
        for group in groups:
            if any(_agree(member, chain) for member in group):
                group.append(chain)
                break
        else:
            groups.append([chain])
    return groups


def _overlapping(chains: Sequence[Chain]) -> bool:
    """A cheap sign of agreement, which is all that most rounds need."""
    series = np.array([np.concatenate([chain.lp[:, None], chain.points], axis=1) for chain in chains])
    means, spreads = row_mean(series), np.sqrt(row_variance(series))
    return bool((means.max(0) - means.min(0) < 0.5 * APART * row_mean(spreads)).all())


def _any_divided(chains: Sequence[Chain]) -> bool:
    """From the first. None is if all have been on both sides of its mean."""
    above = np.array([chain.points for chain in chains]) > row_mean(chains[0].points)
    sides = row_mean(above.astype(np.float64))
    return not ((sides > 0) & (sides < 1)).all() and any(_divided(chains[0], chain) for chain in chains[1:])


def _divided(one: Chain, other: Chain) -> bool:
    """Whether each has crossed its own range of some coordinate many times, and never entered the other's."""
    if min(len(one.lp), len(other.lp)) < 4 * CROSSINGS:
        return False
    apart = (one.points.min(0) > other.points.max(0)) | (other.points.min(0) > one.points.max(0))
    if not apart.any():
        return False
    sides = [chain.points[:, apart] > chain.points[:, apart].mean(0) for chain in (one, other)]
    return bool(np.any(np.minimum(*(np.diff(side, axis=0).sum(0) for side in sides)) >= CROSSINGS))


def _agree(leader: Chain, other: Chain) -> bool:
    if _divided(leader, other):
        return False
    dimension = leader.points.shape[1]
    if abs(leader.lp.mean() - other.lp.mean()) > APART * max(
        leader.lp.std(), np.sqrt(dimension / 2), LEAST_LP_SPREAD
    ):
        return False
    ours, theirs = (leader.whitening.to_positions(chain.points) for chain in (leader, other))
    return bool(np.all(np.abs(ours.mean(0) - theirs.mean(0)) < APART * np.maximum(ours.std(0), 1.0)))
