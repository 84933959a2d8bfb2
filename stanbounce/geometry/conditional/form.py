"""Peeling a model down to one that is Gaussian and sparse in its scaled effects, given the parents."""

from typing import NamedTuple

import numpy as np

from stanbounce.geometry.conditional.bounded_scale import find_bounds, without_bounds
from stanbounce.geometry.conditional.bounds import Bounds
from stanbounce.geometry.conditional.curvature import Hessians, find_pattern
from stanbounce.geometry.conditional.frame import Frame
from stanbounce.geometry.conditional.local_scales import find_local_scales
from stanbounce.geometry.conditional.patterns import Matrix
from stanbounce.geometry.conditional.pin import SoftSum, find_soft_sum
from stanbounce.geometry.conditional.recursion import Recursion
from stanbounce.geometry.conditional.scaling import Scaling, find_scaling
from stanbounce.geometry.conditional.series import find_recursion
from stanbounce.geometry.conditional.tape import Recorder
from stanbounce.geometry.conditional.transform import Conditional
from stanbounce.geometry.map import Cloud, Density

PRIOR_ENTRIES_EACH, FREE_PRIOR_ENTRIES = 40, 10_000  # A denser prior is treated as an independent one.
PRIOR_SCALE = 0.1  # Of the probes of a prior. It is exactly quadratic, so they need only avoid overflow.


class Form(NamedTuple):
    bounds: Bounds
    recursion: Recursion
    soft_sum: SoftSum | None
    frame: Frame  # Of the model inside those three.
    parents: list[int]  # Those that the recursion and the scales read.
    cloud: Cloud  # Inside the bounds and the recursion.
    draws: Cloud  # In the frame, and with the gradients of the potential.
    recorder: Recorder


def find_form(cloud: Cloud, density: Density) -> Form | None:
    recorder = Recorder(dimension := cloud.points.shape[1])
    bounds = find_bounds(cloud, density)
    if len(bounds.members):
        cloud, density = without_bounds(bounds, cloud, density)
    recursion, parents = find_local_scales(cloud, density, recorder)
    if not len(recursion.members):
        soft_sum, frame, draws = _framed(cloud, density, recorder)
        recursion, parents = find_recursion(frame, draws.points, recorder)
    if len(recursion.members):
        step = Conditional.of_steps(dimension, recorder.tape(), recursion=recursion)
        cloud, density = _inside(step, cloud, density)
        soft_sum, frame, draws = _framed(cloud, density, recorder)
    if not all(np.isfinite(part).all() for part in draws):
        return None
    return Form(
        bounds, recursion, soft_sum, frame, [*parents, *frame.scaling.parents], cloud, draws, recorder
    )


def _inside(step: Conditional, cloud: Cloud, density: Density) -> tuple[Cloud, Density]:
    def gradient(positions: np.ndarray) -> np.ndarray:
        points = step.apply(positions)
        return -step.undo(points, -density.gradient(points)).gradients

    return step.undo(cloud.points, -cloud.gradients).cloud, density._replace(gradient=gradient)


def _framed(cloud: Cloud, density: Density, recorder: Recorder) -> tuple[SoftSum | None, Frame, Cloud]:
    if soft_sum := find_soft_sum(cloud, density):
        cloud, density = soft_sum.removed(cloud, density)
    scaling = find_scaling(cloud, density, recorder)
    frame = Frame(scaling, recorder.tape(), density, _prior(scaling))
    return soft_sum, frame, Cloud(*frame.of(cloud))


def _prior(scaling: Scaling) -> Matrix:
    """The precision of the non-centred effects."""
    diagonal, parts = scaling.priors.copy(), []
    for members, multiply in scaling.structured:
        every = np.arange(len(members))
        origin, scale = np.zeros(len(members)), np.full(len(members), PRIOR_SCALE)
        most = FREE_PRIOR_ENTRIES + PRIOR_ENTRIES_EACH * len(members)
        if (pattern := find_pattern(multiply, origin, every, scale, most)) is not None:
            hessians = Hessians(pattern, every, scale)
            entries = hessians.at(multiply, origin)
            entries[np.abs(entries) < 1e-7 * np.abs(entries).max()] = 0.0
            parts.append((members[hessians.rows], members[hessians.columns], entries))
            diagonal[members] = 0.0
    every = np.arange(len(diagonal))
    rows, columns, entries = map(np.concatenate, zip(*parts, (every, every, diagonal), strict=True))
    return Matrix(rows, columns, entries, len(diagonal)).pruned()
