"""Climbing inside a latent map, where a funnel has no summit down its neck."""

import numpy as np

from stanbounce.compilation.decorators import Floats, Integers
from stanbounce.dynamics.potential import Phase
from stanbounce.geometry.diagonal import Diagonal
from stanbounce.geometry.gaussian import laplace
from stanbounce.geometry.map import Cloud, LatentMap
from stanbounce.geometry.stretch import Stretch
from stanbounce.geometry.whitening import Whitening
from stanbounce.warmup.probing import Prober, unit_whitening
from stanbounce.warmup.stages.approach import PROBE_LENGTH


def frame_of(outer: LatentMap | None, dimension: int) -> Whitening:
    """The map alone."""
    return Whitening.of(*unit_whitening(dimension).maps, outer) if outer else unit_whitening(dimension)


def free_coordinates(whitening: Whitening) -> Integers:
    """Those that its latent map, if it has one, does not whiten."""
    return whitening.outer.given.astype(np.int64) if whitening.outer else np.arange(len(whitening.scale))


def fit_at_summit(prober: Prober, frame: Whitening, phase: Phase, scale: Floats) -> Whitening:
    """From the curvature in the free coordinates, whose rough scales are known."""
    free, dimension = free_coordinates(frame), len(scale)
    positions = np.tile(phase.position, (len(free), 1))
    positions[np.arange(len(free)), free] += PROBE_LENGTH * scale[free]
    points = frame.to_points(positions)
    gradients = -frame.whiten(points, prober(points)[1]).gradients
    fit = laplace(phase.position[free], -phase.gradient[free], Cloud(positions[:, free], gradients[:, free]))
    scale, directions = np.ones(dimension), np.zeros((fit.rank, dimension))
    scale[free], directions[:, free] = fit.scale, fit.stretch.directions
    stretch = Stretch(directions, fit.stretch.stretch)
    return Whitening.of(stretch, Diagonal(phase.position.copy(), scale), frame.outer)
