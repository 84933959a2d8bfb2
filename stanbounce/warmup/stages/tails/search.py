"""Choosing the lines to scan.

Wide probes are ranked by how far the density exceeds the mixture's. At the best of them, the gradient of that
excess points along the tail, whatever the dimension.
"""

from dataclasses import dataclass

import numpy as np

from stanbounce.compilation.decorators import Floats
from stanbounce.dynamics.chain import ChainState, open_stream
from stanbounce.geometry.mixture import Component
from stanbounce.geometry.whitening import Whitening
from stanbounce.targets.base import Handle
from stanbounce.warmup.jobs import Job
from stanbounce.warmup.probing import Prober
from stanbounce.warmup.stages.tails.following import follow
from stanbounce.warmup.stages.tails.patching import patch
from stanbounce.warmup.stages.tails.scan import Scan
from stanbounce.warmup.stages.tails.view import COVERED, MAX_HESSIAN, View

PROBE_PAIRS, PROBE_SPREADS = 32, (2.0, 3.0, 4.0, 6.0)  # Opposite points, and their spreads, used in turn.
REACH = 6.0  # Where a line is tried before it is scanned, in standard deviations.
PROMISING = np.log(COVERED) + 2  # An axis is scanned if the excess is this much higher there.
TURNS = 2  # Corrections of a line's direction, which shed the parts of it that lead nowhere.
QUIET_LINES, QUIET_AXES = 3, 4  # The search ends when this many in a row have needed nothing.
SAME_LINE = 0.95  # The cosine beyond which a line has been scanned already.
FOLLOWED_TAILS = 4  # Each costs some Hessians.
EXACT = 0.06  # The discrepancy above which a core may curve away from every line, as a ridge does.
MOST_FOLLOWED = 1.0  # The discrepancy beyond which importance weights are mostly noise.


@dataclass(frozen=True)
class Lookout:
    state: ChainState
    components: tuple[Component, ...]  # All of them, with the new ones last.
    # Of the line that is worst covered: the share of the probability that is still missed, whether the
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

    result = Lookout

    def __call__(self, handle: Handle) -> Lookout:
        rng, prober = open_stream(self.state.stream), Prober(handle, self.draws.shape[1])
        view = View(prober, self.whitenings, self.components, self.mode)
        level = self.log_mass - np.log(view.share)
        with np.errstate(all="ignore"):
            follows = view.dimension <= MAX_HESSIAN and self.discrepancy < MOST_FOLLOWED
            scans = _Lines(view, self.draws, level, FOLLOWED_TAILS * follows, rng).search()
            if follows and (self.discrepancy > EXACT or len(view.components) > len(self.components)):
                patch(view, level, 2 * self.discrepancy, rng)
            worst = max(scans, key=lambda scan: scan.endless + scan.missed().sum(), default=None)
            found = 0.0, False, np.zeros(view.dimension)
            if worst:
                ends = view.whitening.to_points(worst.foot + np.outer([-1, 1], worst.direction))
                found = float(view.share * worst.missed().sum()), bool(worst.endless), ends[1] - ends[0]
        return Lookout(prober.charge(self.state, rng), tuple(view.components), *found)


class _Lines:
    def __init__(
        self, view: View, draws: Floats, level: float, follows: int, rng: np.random.Generator
    ) -> None:
        self.view, self.draws, self.level, self.rng = view, draws, level, rng
        self.follows = follows  # Tails that may still be followed.
        self.scans: list[Scan] = []

    def search(self) -> list[Scan]:
        view = self.view
        spreads = np.resize(PROBE_SPREADS, PROBE_PAIRS)[:, None]
        wide = spreads * self.rng.standard_normal((PROBE_PAIRS, view.dimension))
        probes, quiet = view.look(np.vstack([wide, -wide])), 0
        # An excess that is large for its distance is nearer to where the mass is.
        worth = 1 / np.sqrt(1 + (probes.positions**2).sum(1))
        while (
            quiet < QUIET_LINES
            and (scores := np.nan_to_num(worth * (view.excess(probes) - self.level))).max() > 0
        ):
            worth[best := scores.argmax()] = 0.0
            quiet = 0 if self._scan(self._turned(view.slope(probes)[best])) else quiet + 1

        # A probe in many dimensions is in many tails at once, if single coordinates have them.
        outward = (np.nan_to_num(view.slope(probes)) * np.sign(probes.positions)).clip(0, REACH)
        quiet = 0
        for axis in np.argsort(-(outward**2).mean(0)):
            direction = np.eye(1, view.dimension, axis)[0]
            quiet = 0 if self._is_promising(direction) and self._scan(direction) else quiet + 1
            if quiet == QUIET_AXES:
                break
        return self.scans

    def _foot(self, direction: Floats) -> Floats:
        anchor = self.view.whitening.to_positions(self.draws[self.rng.integers(len(self.draws))])
        return anchor - (anchor @ direction) * direction

    def _turned(self, direction: Floats) -> Floats:
        direction = direction / np.linalg.norm(direction)
        for _ in range(TURNS):
            ends = self.view.look(np.outer([REACH, -REACH], direction))
            better = self.view.excess(ends).argmax()
            slope = self.view.slope(ends)[better] * (1 - 2 * better)
            if slope @ direction > 1:
                direction = slope / np.linalg.norm(slope)
        return direction

    def _is_promising(self, direction: Floats) -> bool:
        excess = self.view.excess(
            self.view.look(self._foot(direction) + np.outer([0, REACH, -REACH], direction))
        )
        return bool(excess[1:].max() > excess[0] + PROMISING)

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
