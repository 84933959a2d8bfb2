"""Following a tail that bends away from its line, or is wider or narrower than the core across it.

Each stride goes along the tail's crest, Newton's method finds the crest again, and the curvature there gives
its shape and its new heading. A stride that loses the crest is halved. Each place gets a component, like
beads on a string, if draws from it show uncovered mass. A tail ends where it runs into another mode: beads
there would have that mode's trajectories run under this one's maps.
"""

import math
from typing import NamedTuple

import numpy as np

from stanbounce.compilation.decorators import Floats
from stanbounce.warmup.stages.tails.view import COVERED, LEAST_MASS, Seen, View

# Distances from the centre, in standard deviations. No stride inwards aims within the first, or ends within
# the second. A bead adds much variance from the third, and is credited with no more beyond the fourth.
CORE, INNER_CORE, FAR, FURTHEST = 2.5, 2.0, 6.2, 30.0
STRIDE, STRIDE_SHARE = 1.3, 0.27  # The longer of this and that share of the distance,
SHORTEST = 0.1  # or down to this share of that.
MOST_STRIDES = 16  # In each sense.
WIDTH = 0.7  # Of a bead along the crest, in strides, so that neighbours overlap.
NEWTON_STEPS, HESSIANS = 2, 3  # With the last bead's curvature, and then with the place's own.
SHARES = np.array([[1.0], [0.4], [0.1]])  # Of a Newton step, which are all tried at once.
SETTLED = 0.5  # The rise that one more would promise.
SURPRISE = 3.0  # A fall by this much more than was foreseen shows that the crest was lost.
FLATTEST = 1e-3  # The least curvature across the crest.
DRAWS = 8  # From a bead, to weigh it.
FADED, PRECIOUS = 0.1 * LEAST_MASS, 10 * LEAST_MASS  # Of a bead: the tail has ended, or is worth halving for.
# A step towards the crest that ends no more than this above the last one needs no check for rounding. The
# bead's own draws get one.
TRUSTED_RISE = 2.0


class _Crest(NamedTuple):
    position: Floats
    height: float
    gradient: Floats  # Of the potential.
    spread: Floats  # The covariance across the crest.
    heading: Floats  # A unit vector along it.
    settled: bool

    @property
    def distance(self) -> float:
        return float(np.sqrt(self.position @ self.position))

    @property
    def stride(self) -> float:
        return max(STRIDE, STRIDE_SHARE * self.distance)


def follow(view: View, direction: Floats, start: Floats, level: float, rng: np.random.Generator) -> None:
    """Outwards and inwards from a position in the tail. `level` is the excess at typical draws."""
    if view.full or not (origin := _settled(view, view.look(start[None]), direction, -np.inf)):
        return
    if view.lies_in_another_mode(origin.position, level):
        return
    mass = _add_bead(view, origin, origin.stride, level, rng)
    if mass > FADED:
        _walk(view, origin, mass, level, rng)
    _walk(view, origin._replace(heading=-origin.heading), mass, level, rng)


def _walk(view: View, crest: _Crest, mass: float, level: float, rng: np.random.Generator) -> None:
    stride = crest.stride
    for _ in range(MOST_STRIDES):
        ahead = crest.position + stride * crest.heading
        if view.full or ahead @ ahead < min(CORE, crest.distance) ** 2:
            return
        found = _next(view, crest, ahead)
        foreseen = crest.height - stride * max(0.0, float(crest.gradient @ crest.heading)) - 0.5 * stride**2
        lost = not (found and found.settled and found.height > foreseen - SURPRISE)
        if lost and mass > PRECIOUS and stride > 2 * SHORTEST * crest.stride:
            stride /= 2
            continue
        if not found or found.distance < min(INNER_CORE, crest.distance):
            return
        if view.lies_in_another_mode(found.position, level):
            return
        mass, rising = _add_bead(view, found, stride, level, rng), found.height > crest.height
        if mass < FADED and not rising:
            return
        crest, stride = found, min(1.5 * stride, found.stride)


def _next(view: View, last: _Crest, ahead: Floats) -> _Crest | None:
    trusted = last.height + TRUSTED_RISE
    seen = view.look(ahead[None], trusted)
    for _ in range(NEWTON_STEPS):
        if not _promise(seen, last.spread) > SETTLED:
            break
        seen = _climbed(view, seen, last.spread, trusted)
    # Across the radius, and not the heading, which could curl round or turn down a flank.
    return _settled(view, seen, np.sign(last.heading @ ahead) * ahead / np.sqrt(ahead @ ahead), trusted)


def _settled(view: View, seen: Seen, heading: Floats, trusted: float) -> _Crest | None:
    """The crest in the plane at right angles to `heading`."""
    along = np.outer(heading, heading)
    across, crest = np.eye(len(heading)) - along, None
    for _ in range(HESSIANS):
        if (hessian := view.hessian(seen, 0)) is None:
            break
        curvatures, axes = np.linalg.eigh(across @ hessian @ across + along)
        spread = across @ (axes / np.maximum(np.abs(curvatures), FLATTEST)) @ axes.T @ across
        before = seen.heights[0]
        if _promise(seen, spread) > SETTLED / 10:
            seen = _climbed(view, seen, spread, trusted)
        lean, settled = heading - spread @ hessian @ heading, _promise(seen, spread) < SETTLED
        if not math.isfinite(length := math.sqrt(lean @ lean)):  # The curvature is near overflow.
            break
        crest = _Crest(seen.positions[0], seen.heights[0], seen.gradients[0], spread, lean / length, settled)
        if settled or not seen.heights[0] > before:
            break
    return crest


def _promise(seen: Seen, spread: Floats) -> float:
    return 0.5 * seen.gradients[0] @ spread @ seen.gradients[0]


def _climbed(view: View, seen: Seen, spread: Floats, trusted: float) -> Seen:
    trials = view.look(seen.positions - SHARES * (seen.gradients @ spread), max(trusted, seen.heights[0]))
    if not trials.heights.max() > seen.heights[0]:
        return seen
    best = [int(trials.heights.argmax())]
    return Seen(trials.positions[best], trials.heights[best], trials.gradients[best], [])


def _add_bead(view: View, crest: _Crest, stride: float, level: float, rng: np.random.Generator) -> float:
    """Returns the mass there, covered or not, and counting more where it adds to the variance."""
    variances, axes = np.linalg.eigh(
        crest.spread + (WIDTH * stride) ** 2 * np.outer(crest.heading, crest.heading)
    )
    shape = crest.position, axes.T, np.sqrt(np.abs(variances))
    unit = view.component(0.0, *shape)
    drawn = view.look(unit.place(rng.standard_normal((DRAWS, view.dimension))))
    masses = np.exp(drawn.heights - level - unit.log_density(drawn.positions)) * unit.weight
    missed = np.nan_to_num(masses * (1 - COVERED * np.exp(level - view.excess(drawn))).clip(0))
    worth = max(1.0, (min(crest.distance, FURTHEST) / FAR) ** 2)
    if worth * missed.mean() > LEAST_MASS / 2:
        view.components.append(view.component(np.median(masses) / view.share, *shape))
    return worth * float(masses.mean())
