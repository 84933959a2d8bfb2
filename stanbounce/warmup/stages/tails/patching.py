"""Filling the gaps between components, by importance sampling from the mixture itself.

A draw at which the density far exceeds the mixture's gets a component from the curvature there. Draws from
that component then look further out.
"""

import numpy as np

from stanbounce.warmup.stages.tails.view import COVERED, LEAST_MASS, Seen, View

DRAWS, FEWEST_EACH = 128, 12  # In a round, and from each component.
MOST_ROUNDS, PATCHES_PER_ROUND = 6, 2
WIDENING = 1.2  # Draws are wider than their component by this, over the square root of the dimension.
LONGEST_MOVE = 1.5  # From the draw to its component's centre, in that component's widths.


def patch(view: View, level: float, tolerance: float, rng: np.random.Generator) -> None:
    """`level` is the excess at typical draws, and `tolerance` how much more than that is noise."""
    dimension, fresh = view.dimension, [c for c in view.components if c.mode == view.mode]
    wider = 1 + WIDENING / np.sqrt(dimension)
    for _ in range(MOST_ROUNDS):
        standard = rng.standard_normal((len(fresh), max(FEWEST_EACH, DRAWS // len(fresh)), dimension))
        seen = view.look(np.vstack([c.place(wider * own) for c, own in zip(fresh, standard, strict=True)]))
        # The density of the draws, times their number, on the scale of the mixture's.
        each = [c.centre + (seen.positions - c.centre) / wider for c in fresh]
        logs = [c.log_density(own) - np.log(c.weight) for c, own in zip(fresh, each, strict=True)]
        drawn = np.logaddexp.reduce(logs, axis=0) - dimension * np.log(wider) + np.log(standard.shape[1])
        masses, before = np.exp(seen.heights - level - drawn), len(view.components)
        for _ in range(PATCHES_PER_ROUND):
            missed = masses * (1 - COVERED * np.exp(level + tolerance - view.excess(seen))).clip(0)
            if view.full or not np.nansum(missed) > LEAST_MASS:
                break
            _add(view, seen, int(np.nanargmax(missed)), float(np.nansum(missed)) / view.share)
        if not (fresh := view.components[before:]):
            return


def _add(view: View, seen: Seen, row: int, mass: float) -> None:
    if (hessian := view.hessian(seen, row)) is None:
        return
    curvatures, axes = np.linalg.eigh(hessian)
    # Where the density is flat or convex, the distance from the core sets the width.
    widest = max(1.0, np.linalg.norm(seen.positions[row]) / 2)
    widths = np.maximum(np.abs(curvatures), widest**-2) ** -0.5
    move = -widths * (seen.gradients[row] @ axes)
    move *= min(1.0, LONGEST_MOVE * np.sqrt(view.dimension) / np.linalg.norm(move))
    view.components.append(view.component(mass, seen.positions[row] + axes @ (widths * move), axes.T, widths))
