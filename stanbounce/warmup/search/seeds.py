"""Seeds: places where the density may exceed the mixture's. `floor` is the least log density of interest."""

import numpy as np

from stanbounce.compilation.decorators import Floats
from stanbounce.geometry.mixture import Component
from stanbounce.warmup.chains import capacity
from stanbounce.warmup.search.coverage import DIRECTIONS, Coverage, Places, lengths, unit_rows
from stanbounce.warmup.search.summits import PROBES

# Of the seeds on a line, in standard deviations. A narrow mode shows only from close by, so the first lines
# have the second set too.
DISTANCES, MORE_DISTANCES = np.array([3.0, 4.5, 7.0]), np.array([3.75, 5.3, 6.1, 8.2, 9.6, 11.5])


def first_seeds(view: Coverage, extreme: Floats, centre: Places, top: float, floor: float) -> Places:
    """At a wide probe, the gradient of the excess points along a tail, whatever the dimension.

    A tail that narrows the other coordinates has no share there. It shows as the flattest direction at the
    centre.
    """
    most, dimension = capacity(view.dimension), view.dimension
    pairs = min(PROBES, most) // 2
    wide = np.geomspace(1.3, 6, pairs)[:, None] * view.rng.standard_normal((pairs, dimension))
    seeds = view.look(np.vstack([extreme, np.stack([wide, -wide], axis=1).reshape(-1, dimension)]))
    slopes = np.nan_to_num(seeds.positions - seeds.gradients, posinf=0.0, neginf=0.0).clip(-1e100, 1e100)
    best = np.argsort((top - seeds.excess) / seeds.distances)[: min(6, pairs // 4)]
    # A probe in many dimensions is in many tails at once, if single coordinates have them.
    outward = (slopes * np.sign(seeds.positions)).clip(0, DISTANCES[-1])
    axes = np.argsort(-lengths(outward.T))[: min(DIRECTIONS, pairs // 4 * 2)]
    lines = np.vstack([axes[:, None] == np.arange(dimension), unit_rows(slopes[best] + 1e-9)])
    if curvature := view.curvature(centre.positions[0], centre.gradients[0], 0.02):
        lines = np.vstack([lines, curvature[1][:1]])
    starts = [*_along(lines, DISTANCES), *_along(lines[: DIRECTIONS // 2], MORE_DISTANCES)]
    starts.append(seeds.positions[best])
    for part in starts if most < PROBES else [np.vstack(starts)]:
        seeds = seeds.joined(view.ridges(view.components[view.mode], part, floor))
        seeds = seeds.at(np.argsort(-seeds.excess)[: 2 * most])
    return seeds


def beyond(view: Coverage, component: Component, floor: float) -> Places:
    """Along its widest direction, and along the one that leads outwards."""
    shape = component.shape
    lines = np.vstack(
        [shape.directions[np.argsort(-shape.stretch)[:1]], shape.apply(component.centre + 1e-9)]
    )
    return view.ridges(component, np.vstack(_along(unit_rows(lines), DISTANCES / 2)), floor)


def in_gaps(view: Coverage) -> Places:
    """Draws from each component, widened."""
    own = [component for component in view.components if component.mode == view.mode]
    shape = len(own), -(-min(2 * PROBES, capacity(view.dimension)) // len(own)), view.dimension
    draws = view.rng.standard_normal(shape) * (1 + 1.2 / np.sqrt(view.dimension))
    return view.look(np.vstack([component.place(rows) for component, rows in zip(own, draws, strict=True)]))


def _along(lines: Floats, distances: Floats) -> list[Floats]:
    return [side * distance * lines for distance in distances for side in (1, -1)]
