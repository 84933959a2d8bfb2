"""Choosing the lines to scan.

Wide probes are ranked by how far the density exceeds the mixture's. At the best of them, the gradient of that
excess points along the tail, whatever the dimension.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from stanbounce.compilation.decorators import Floats
from stanbounce.dynamics.chain import ChainState, open_stream
from stanbounce.geometry.mixture import Component
from stanbounce.geometry.whitening import Whitening
from stanbounce.targets.base import Handle
from stanbounce.warmup.jobs import Job
from stanbounce.warmup.probing import Prober
from stanbounce.warmup.stages.tails.crests import BARE, find_crests, starts_on
from stanbounce.warmup.stages.tails.following import follow
from stanbounce.warmup.stages.tails.patching import patch
from stanbounce.warmup.stages.tails.scan import Scan, unvisited
from stanbounce.warmup.stages.tails.view import COVERED, MAX_HESSIAN, Seen, View, unit_rows

PROBE_PAIRS, PROBE_SPREADS = 32, (2.0, 3.0, 4.0, 6.0)  # Opposite points, and their spreads, used in turn.
_SPREADS = np.resize(PROBE_SPREADS, PROBE_PAIRS)[:, None]
REACH = 6.0  # Where a line is tried before it is scanned, in standard deviations.
PROMISING = np.log(COVERED) + 2  # An axis is scanned if the excess is this much higher there.
TURNS = 2  # Corrections of a line's direction, which shed the parts of it that lead nowhere.
QUIET_LINES, QUIET_AXES = 3, 4  # The search ends when this many in a row have needed nothing.
SAME_LINE = 0.95  # The cosine beyond which a line has been scanned already.
REPORTED_SHARE = 0.01  # Of the probability, for a mode or a tail that the chains cannot reach to be reported.
PARALLEL_LINES = 12  # That measure such a tail.
CLIMBED_PROBES = 6
SAME_CREST = 0.5  # In standard deviations.
FOLLOWED_TAILS = 4  # Each costs some Hessians.
EXACT = 0.06  # The discrepancy above which a core may curve away from every line, as a ridge does.
MOST_FOLLOWED = 1.0  # The discrepancy beyond which importance weights are mostly noise.


@dataclass(frozen=True)
class Lookout:
    state: ChainState
    components: tuple[Component, ...]  # All of them, with the new ones last.
    # Of the direction that is worst covered: the share of the probability that is still missed, whether the
    # density fails to fall along it at all, and the change in the point along it.
    missed: float
    endless: bool
    move: Floats


@dataclass(frozen=True)
class LookOut(Job):
    """The chain stays where it is."""

    state: ChainState
    whitenings: tuple[Whitening, ...]
    components: tuple[Component, ...]
    mode: int
    draws: Floats  # Points that are typical of that mode.
    log_mass: float  # As its `Landmark` has them.
    discrepancy: float
    quiet_lines: int = QUIET_LINES  # A refit asks for fewer, where an earlier run has searched.

    result = Lookout

    def __call__(self, handle: Handle) -> Lookout:
        rng, prober = open_stream(self.state.stream), Prober(handle, self.draws.shape[1])
        view = View(prober, self.whitenings, self.components, self.mode, self.log_mass)
        level = self.log_mass - np.log(view.share)
        with np.errstate(all="ignore"):
            follows = view.dimension <= MAX_HESSIAN and self.discrepancy < MOST_FOLLOWED
            lines = _Lines(view, self.draws, level, FOLLOWED_TAILS * follows, rng)
            scans = lines.search(self.quiet_lines)
            if follows and (self.discrepancy > EXACT or len(view.components) > len(self.components)):
                patch(view, level, 2 * self.discrepancy, rng)
            worst = max(scans, key=lambda scan: scan.endless + scan.missed().sum(), default=None)
            found = 0.0, False, np.zeros(view.dimension)
            if worst and (worst.endless or worst.missed().any()):
                ends = view.whitening.to_points(worst.foot + np.outer([-1, 1], worst.direction))
                missed = lines.missed_along(worst)
                found = view.share * missed, bool(worst.endless), ends[1] - ends[0]
        return Lookout(prober.charge(self.state, rng), tuple(view.components), *found)


class _Lines:
    def __init__(
        self, view: View, draws: Floats, level: float, follows: int, rng: np.random.Generator
    ) -> None:
        self.view, self.draws, self.level, self.rng = view, draws, level, rng
        self.follows = follows  # Tails that may still be followed.
        self._bends = follows > 0
        self.scans: list[Scan] = []
        self._anchors = _typical_positions(view.whitening, draws, rng)

    def search(self, quiet_lines: int) -> list[Scan]:
        """Lines are tried as many at once as would end the search, and again if the mixture then grows."""
        wide = _SPREADS * self.rng.standard_normal((PROBE_PAIRS, self.view.dimension))
        probes = self.view.look(np.concatenate([wide, -wide]))
        self._search_slopes(probes, quiet_lines)
        self._search_axes(probes)
        if self._bends:
            self._search_crests(probes)
        return self.scans

    def missed_along(self, worst: Scan) -> float:
        """A share of the probability is a mean over parallel lines. The worst of many lines overstates it.

        The fit may fall short of places that the draws reach, and those are not missed.
        """
        if (share := float(worst.missed().sum())) < REPORTED_SHARE:
            return share
        scans = [Scan(self.view, self._foot(worst.direction), worst.direction) for _ in range(PARALLEL_LINES)]
        return unvisited(scans, self.view.whitening.to_positions(self.draws) @ worst.direction)

    def _search_slopes(self, probes: Seen, quiet_lines: int) -> None:
        view, untried, grown = self.view, np.ones(len(probes.positions)), True
        while grown:
            scores, grown = untried * self._scores(probes), False
            best = [i for i in np.argsort(-scores, kind="stable")[:quiet_lines] if scores[i] > 0]
            for i, direction in zip(best, self._turned(view.slope(probes)[best]), strict=True):
                untried[i] = 0.0
                if grown := self._scan(direction):
                    break

    def _search_axes(self, probes: Seen) -> None:
        """A probe in many dimensions is in many tails at once, if single coordinates have them."""
        outward = np.minimum(np.fmax(self.view.slope(probes) * np.sign(probes.positions), 0.0), REACH)
        left = np.argsort(-(outward * outward).sum(0))
        while len(axes := left[:QUIET_AXES]):
            directions = 1.0 * (axes[:, None] == np.arange(self.view.dimension))
            promising = np.flatnonzero(self._are_promising(directions))
            if (needy := next((i for i in promising if self._scan(directions[i])), None)) is None:
                return
            left = left[needy + 1 :]

    def _search_crests(self, probes: Seen) -> None:
        """From the axes, the lines that were scanned, and the probes that stand highest above the mixture."""
        view = self.view
        lines = np.vstack([np.eye(view.dimension), *(scan.direction for scan in self.scans)])
        best = np.argsort(-self._scores(probes), kind="stable")[:CLIMBED_PROBES]
        starts = np.vstack([starts_on(lines), probes.positions[best]])
        directions, crests = find_crests(view, starts, self.level)
        left = np.ones(len(directions), bool)
        for _ in range(FOLLOWED_TAILS):
            if crests is None or view.full:
                return
            left &= view.excess(crests) > self.level + BARE
            if not left.any():
                return
            highest = np.where(left, crests.heights, -np.inf).argmax()
            direction, crest = directions[highest], crests.positions[highest]
            left &= np.abs(crests.positions - crest).max(1) > SAME_CREST
            follow(view, direction, crest, self.level, self.rng)

    def _scores(self, probes: Seen) -> Floats:
        """An excess that is large for its distance is nearer to where the mass is."""
        distances = np.sqrt(1 + np.vecdot(probes.positions, probes.positions))
        return np.fmax((self.view.excess(probes) - self.level) / distances, 0.0)

    def _foot(self, direction: Floats) -> Floats:
        anchor = next(self._anchors)
        return anchor - (anchor @ direction) * direction

    def _turned(self, slopes: Floats) -> Floats:
        directions, turning = unit_rows(slopes), np.arange(len(slopes))
        for _ in range(TURNS):
            if not (count := len(turning)):
                break
            ends = self.view.look(REACH * np.concatenate([directions[turning], -directions[turning]]))
            excess, slopes = self.view.excess(ends), self.view.slope(ends)
            slopes = np.where((excess[:count] >= excess[count:])[:, None], slopes[:count], -slopes[count:])
            steep = np.vecdot(slopes, directions[turning]) > 1
            turning = turning[steep]
            directions[turning] = unit_rows(slopes[steep])
        return directions

    def _are_promising(self, directions: Floats) -> np.ndarray:
        feet = np.array([self._foot(direction) for direction in directions])
        seen = self.view.look(np.concatenate([feet, feet + REACH * directions, feet - REACH * directions]))
        middle, ahead, behind = self.view.excess(seen).reshape(3, -1)
        return np.maximum(ahead, behind) > middle + PROMISING

    def _scan(self, direction: Floats) -> bool:
        """Whether the line needed a component. One more is scanned when there is no room for any."""
        if not np.isfinite(direction).all() or any(
            abs(direction @ s.direction) > SAME_LINE for s in self.scans
        ):
            return False
        before = len(self.view.components)
        self.scans.append(scan := Scan(self.view, self._foot(direction), direction))
        for side in () if scan.endless else (-1, 1):
            if self.follows and (start := scan.departure(side)) is not None:
                follow(self.view, side * direction, start, self.level, self.rng)
                self.follows -= 1
            scan.cover(side)
        return len(self.view.components) > before


def _typical_positions(whitening: Whitening, draws: Floats, rng: np.random.Generator) -> Iterator[Floats]:
    while True:
        yield from whitening.to_positions(draws[rng.integers(len(draws), size=QUIET_LINES + QUIET_AXES)])
