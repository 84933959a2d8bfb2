"""Following a tail that bends away from its line, or is wider or narrower than the core across it.

At growing distances along the line, Newton's method finds the tail's crest, and the curvature there gives its
shape. Each such place gets a component, like beads on a string, if draws from it show uncovered mass.
"""

from typing import NamedTuple

import numpy as np

from stanbounce.compilation.decorators import Floats
from stanbounce.warmup.stages.tails.view import COVERED, LEAST_MASS, View

PLACES = np.array([2.0, 3.2, 4.6, 6.2, 8.2, 10.7, 14, 18, 23, 30])  # In standard deviations.
WIDTHS = 0.7 * np.gradient(PLACES)  # Of the beads along the line, so that they overlap.
NEWTON_STEPS = 2
FLATTEST = 1e-3  # The least curvature across the line.
DRAWS = 8  # From a bead, to weigh it.
FADED = 0.1 * LEAST_MASS  # The mass of a bead at which the tail has ended.
# A step towards the crest that ends no more than this above the last one needs no check for rounding. The
# bead's own draws get one.
TRUSTED_RISE = 2.0


class _Crest(NamedTuple):
    position: Floats
    height: float
    spread: Floats  # The covariance across the line.
    lean: Floats  # The crest's direction, scaled to advance 1 along the line.


def follow(view: View, direction: Floats, start: Floats, level: float, rng: np.random.Generator) -> None:
    """Outwards and inwards from a position in the tail. `level` is the excess at typical draws."""
    first = int(np.abs(PLACES - start @ direction).argmin())
    crest: _Crest | None = _Crest(start, -np.inf, np.zeros((len(start), len(start))), direction)
    origin = None
    for beads in (range(first, len(PLACES)), range(first - 1, -1, -1)):
        crest = origin or crest
        for bead in beads:
            if crest is None or view.full or not (crest := _next(view, direction, crest, PLACES[bead])):
                break
            origin = origin or crest
            if _add_bead(view, crest, bead, level, rng) < FADED and bead >= first:
                break


def _next(view: View, direction: Floats, last: _Crest, place: float) -> _Crest | None:
    position = last.position + (place - last.position @ direction) * last.lean
    trusted = last.height + TRUSTED_RISE
    seen = view.look(position[None], trusted)
    for _ in range(NEWTON_STEPS if last.spread.any() else 0):
        trial = view.look(seen.positions - seen.gradients @ last.spread, max(trusted, seen.heights[0]))
        seen = trial if trial.heights[0] > seen.heights[0] else seen
    if (hessian := view.hessian(seen, 0)) is None:
        return None
    along = np.outer(direction, direction)
    across = np.eye(len(direction)) - along
    curvatures, axes = np.linalg.eigh(across @ hessian @ across + along)
    spread = across @ (axes / np.maximum(np.abs(curvatures), FLATTEST)) @ axes.T @ across
    trial = view.look(seen.positions - seen.gradients @ spread, max(trusted, seen.heights[0]))
    seen = trial if trial.heights[0] > seen.heights[0] else seen
    return _Crest(seen.positions[0], seen.heights[0], spread, direction - spread @ hessian @ direction)


def _add_bead(view: View, crest: _Crest, bead: int, level: float, rng: np.random.Generator) -> float:
    """Returns the mass there, covered or not, and counting more where it adds to the variance."""
    variances, axes = np.linalg.eigh(crest.spread + WIDTHS[bead] ** 2 * np.outer(crest.lean, crest.lean))
    shape = crest.position, axes.T, np.sqrt(np.abs(variances))
    unit = view.component(0.0, *shape)
    drawn = view.look(unit.place(rng.standard_normal((DRAWS, view.dimension))))
    masses = np.exp(drawn.heights - level - unit.log_density(drawn.positions)) * unit.weight
    missed = np.nan_to_num(masses * (1 - COVERED * np.exp(level - view.excess(drawn))).clip(0))
    worth = max(1.0, (PLACES[bead] / PLACES[3]) ** 2)
    if worth * missed.mean() > LEAST_MASS / 2:
        view.components.append(view.component(np.median(masses) / view.share, *shape))
    return worth * float(masses.mean())
