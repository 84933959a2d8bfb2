"""Laplace approximations, in the model's coordinates or inside a latent map, where funnels have no neck."""

import numpy as np

from stanbounce.compilation.decorators import Floats, Integers
from stanbounce.dynamics.potential import Phase
from stanbounce.geometry.diagonal import Diagonal
from stanbounce.geometry.gaussian import laplace
from stanbounce.geometry.low_rank import LowRank
from stanbounce.geometry.map import Cloud, LatentMap
from stanbounce.geometry.whitening import Whitening
from stanbounce.warmup.probing import Prober, unit_whitening

MAX_HESSIAN = 128  # The most dimensions in which the curvature is probed along each coordinate.
PROBE_LENGTH = 1e-3  # Of a finite difference, in units of a coordinate's rough scale.


def frame_of(outer: LatentMap | None, dimension: int) -> Whitening:
    """The map alone."""
    return Whitening.of(*unit_whitening(dimension).maps, outer) if outer else unit_whitening(dimension)


def free_coordinates(whitening: Whitening) -> Integers:
    """Those that its latent map, if it has one, does not whiten."""
    return whitening.outer.given.astype(np.int64) if whitening.outer else np.arange(len(whitening.scale))


def fit_at(
    prober: Prober, frame: Whitening, phase: Phase, scale: Floats, rng: np.random.Generator
) -> Whitening:
    """From the curvature in the free coordinates. Among many, random probes give the scales alone."""
    free, dimension = free_coordinates(frame), len(scale)
    many, own = len(free) > MAX_HESSIAN, scale[free]
    for _ in range(3 if many else 1):
        moves = rng.choice([-1.0, 1.0], (6, len(free))) if many else np.eye(len(free))
        positions = np.tile(phase.position, (len(moves), 1))
        positions[:, free] += PROBE_LENGTH * own * moves
        points = frame.to_points(positions) if frame.outer else positions
        gradients = -frame.whiten(points, prober(points)[1]).gradients
        fit = laplace(
            phase.position[free], -phase.gradient[free], Cloud(positions[:, free], gradients[:, free])
        )
        own = fit.scale
    if not frame.outer:
        return fit
    scale, directions = np.ones(dimension), np.zeros((fit.rank, dimension))
    scale[free], directions[:, free] = fit.scale, fit.stretch.directions
    return Whitening.of(
        LowRank(directions, fit.stretch.stretch), Diagonal(phase.position.copy(), scale), frame.outer
    )


def falls_as_fitted(prober: Prober, fit: Whitening, top: float, rng: np.random.Generator) -> bool:
    """Whether the density falls as it should from a mode of height `top`, unlike in a funnel's neck."""
    positions = rng.standard_normal((3, len(fit.scale)))
    errors = top - prober(fit.to_points(positions))[0] - 0.5 * np.vecdot(positions, positions)
    return bool(np.abs(errors).max() <= 5 + len(fit.scale) / 8)
