"""Finding tails that bend away from every straight line before it has shown them.

From each of many starts, a few steps at right angles to its direction climb to the crest. The fit makes the
posterior about standard normal there, so the first step is the gradient itself.
"""

import numpy as np

from stanbounce.compilation.decorators import Floats
from stanbounce.warmup.stages.tails.view import COVERED, LEAST_MASS, Seen, View, unit_rows

PLACES = (2.8, 4.5)  # Of the starts on a line, in standard deviations.
STEPS = 3
LOWEST = np.log(LEAST_MASS)  # The log density, relative to the centre's, of a crest that is worth following,
BARE = np.log(COVERED) + 1  # if it is this far above the mixture's.
HOPE = 2.0  # A climb may gain this many times what its next step promises,
LEAST_GAIN = 0.3  # and ends when that is less than this.
SHORTEST, LONGEST = 0.01, 10.0  # Of a step, as a multiple of the gradient.


def starts_on(lines: Floats) -> Floats:
    return np.concatenate([side * place * lines for place in PLACES for side in (1, -1)])


def find_crests(view: View, starts: Floats, level: float) -> tuple[Floats, Seen | None]:
    """The crests that the core does not cover, and their starts' directions. `level` is the usual excess."""
    directions = unit_rows(starts)
    positions, heights, gradients, _ = view.look(starts, trusted=np.inf)
    pulls, lengths = _across(gradients, directions), np.ones(len(starts))
    for _ in range(STEPS):
        gains = 0.5 * lengths * np.vecdot(pulls, pulls)
        rows = np.flatnonzero((gains > LEAST_GAIN) & (heights + HOPE * gains > level + LOWEST))
        if not len(rows):
            break
        trial = view.look(positions[rows] - lengths[rows, None] * pulls[rows], trusted=np.inf)
        after, rose = _across(trial.gradients, directions[rows]), trial.heights > heights[rows]
        lengths[rows] = (lengths[rows] * _secant(pulls[rows], after, rose)).clip(SHORTEST, LONGEST)
        rows = rows[rose]
        positions[rows], heights[rows], pulls[rows] = trial.positions[rose], trial.heights[rose], after[rose]
    core = view.log_mass - 0.5 * np.vecdot(positions, positions)
    kept = heights > np.maximum(level + LOWEST, core + BARE)
    return directions[kept], view.look(positions[kept]) if kept.any() else None


def _across(gradients: Floats, directions: Floats) -> Floats:
    return gradients - np.vecdot(gradients, directions)[:, None] * directions


def _secant(before: Floats, after: Floats, rose: np.ndarray) -> Floats:
    """How many times as long each step should have been. One that fell was too long, whatever its slope."""
    factors = np.vecdot(before, before) / np.vecdot(before, before - after)
    return np.where(rose, np.where(factors > 0, factors, np.inf), np.fmin(np.fmax(factors, 0.1), 0.5))
