"""Fitting a warped whitening: its linear part, the order of the two, and how far it may extrapolate."""

from dataclasses import replace

import numpy as np

from stanbounce.compilation.decorators import Floats, Integers
from stanbounce.geometry.diagonal import Diagonal
from stanbounce.geometry.gaussian import fit_gaussian
from stanbounce.geometry.low_rank import LowRank, fit_low_rank, search_width
from stanbounce.geometry.map import Cloud, Map
from stanbounce.geometry.moments import row_mean, row_variance
from stanbounce.geometry.warp.anchors import anchored
from stanbounce.geometry.warp.coefficients import Problem, fit_coefficients
from stanbounce.geometry.warp.parents import Layout, standardised
from stanbounce.geometry.warp.transform import Warp, features_of
from stanbounce.geometry.whitening import Whitening

MARGIN, LEAST_REACH = 0.5, 3.5  # In standard deviations of a parent.
WEAK, STRONG = 0.1, 0.3  # A parent's effect on scales: the sum of the squared slopes of their logarithms.
RIDGE = 1.0  # The same sum for the others' offsets, at which a parent leads along a ridge.
STEEP = 1.0  # The slope of one offset that makes it a ridge even in a funnel, where the sum can be large.
# An effect this many times the remaining Fisher divergence is a law of the model, and not just a trend.
TRUSTED = 1000
# A true pivot moves so many coordinates by so many of their narrowest widths.
PIVOT_MEMBERS, PIVOT_MOVE = 3, 3.0
ANCHOR_ALLOWANCE = 2.0  # An anchored fit may be this much worse on shallow draws, for its sake in the neck.
# The Fisher divergence on new points exceeds the fitted one by this, times coefficients over points.
OPTIMISM = 3.0


def fit_warped(
    cloud: Cloud, linear: Whitening, layout: Layout, start: Whitening | None = None
) -> tuple[Whitening, float]:
    """A warped whitening that builds on a linear fit to the same points, and its held-out Fisher divergence.

    Warping before the stretch lets correlated coordinates scale together. But in the neck of a funnel the
    stretch would then leak wide coordinates into narrow ones, so there the warp comes last. Such a
    fit can go on from `start`, whose layout must be the beginning of this one.
    """
    parents = np.array(layout.parents, np.int64)
    if layout.funnel:
        outer = (
            Whitening.diagonal(start.centre, start.scale) if start else _standardising(cloud, linear, parents)
        )
    else:
        outer = _linear_given_parents(cloud, linear, parents) if len(parents) else linear
    warped, gradients, _ = outer.whiten(*cloud)
    warp, loss = fit_coefficients(warped, gradients, layout, start.part(Warp) if start else None)
    if layout.funnel and np.isfinite(loss):
        guess, held = anchored(warp, outer, warped, layout)
        if held.any():
            exact, exact_loss = fit_coefficients(warped, gradients, layout, guess, held)
            if exact_loss < ANCHOR_ALLOWANCE * loss:
                warp, loss = exact, min(loss, exact_loss)
    maps: list[Map] = [_limit_growth(warp, warped[:, parents], layout, loss), *outer.maps]
    if layout.funnel and np.isfinite(loss):
        width = search_width(len(outer.scale), linear.rank)
        stretch, loss = fit_low_rank(warp.undo(warped, gradients).cloud, 1.0, width)
        maps.insert(0, stretch)
    coefficients = 3 + 4 * len(parents) + min(outer.rank, len(outer.scale) / 2)
    return Whitening.of(*maps), loss * (1 + OPTIMISM * coefficients / len(warped))


def with_true_pivots(cloud: Cloud, linear: Whitening, layout: Layout, trusted: tuple[int, ...]) -> Layout:
    """Keep a new pivot only if it moves some coordinates by much more than their width in the neck."""
    if set(layout.pivots) <= set(trusted):
        return layout
    warped, gradients, _ = _standardising(cloud, linear, np.array(layout.parents)).whiten(*cloud)
    problem = Problem(warped, layout)
    guess = problem.warp(problem.funnel_guess(warped, gradients))
    narrowest = np.exp((problem.features @ guess.log_scale).min(0))

    def matters(pivot: int) -> bool:
        moves = np.abs(guess.shift[1 + 2 * layout.parents.index(pivot)]) / narrowest
        return bool(np.sort(moves)[-PIVOT_MEMBERS:].mean() > PIVOT_MOVE)

    pivots = tuple(pivot for pivot in layout.pivots if pivot in trusted or matters(pivot))
    return layout._replace(pivots=pivots)


def _standardising(cloud: Cloud, linear: Whitening, parents: Integers) -> Whitening:
    scale = linear.scale.copy()
    scale[parents] = np.sqrt(row_variance(cloud.points[:, parents]))
    return Whitening.diagonal(row_mean(cloud.points), scale)


def _limit_growth(warp: Warp, parent_values: Floats, layout: Layout, loss: float) -> Warp:
    """Stop extrapolating a little beyond what was seen, on a side where a parent makes the scales grow.

    A prior or the data cap most scales, and one that is too large needs tiny steps. One that is too small is
    merely slow. A fit that explains nearly all of the parent's effect is trusted further. So is a ridge,
    however it widens: it would veer off where the warp stopped, and take the rest of its tail out of sight.
    """
    reach, seen = warp.reach.copy(), np.array([parent_values.min(0), parent_values.max(0)])
    for k, parent in enumerate(layout.parents):
        for side, sign in enumerate((-1, 1)):
            growth = (sign * warp.log_scale[1 + 2 * k] + warp.log_scale[2 + 2 * k]).mean()
            strength = (warp.log_scale[1 + 2 * k] ** 2).sum()
            lean = sign * warp.offset[1 + 2 * k] + warp.offset[2 + 2 * k]
            faint = not layout.funnel and strength < STRONG and lean @ lean < RIDGE
            doubtful = (growth > 0 and strength > WEAK) or faint
            trusted = strength >= TRUSTED * loss or np.abs(lean).max() > STEEP or parent in layout.pivots
            if doubtful and not trusted:
                reach[side, k] = sign * max(sign * seen[side, k] + MARGIN, LEAST_REACH)
    return replace(warp, reach=reach)


def _linear_given_parents(cloud: Cloud, linear: Whitening, parents: Integers) -> Whitening:
    """Standardises each parent by itself, and whitens what they do not explain of the other coordinates."""
    centre, scale = row_mean(cloud.points), np.sqrt(row_variance(cloud.points))
    rest = np.ones(len(scale), bool)
    rest[parents] = False
    if not rest.any():
        return Whitening.diagonal(centre, scale)
    basis = np.linalg.qr(features_of(standardised(cloud.points[:, parents])))[0]
    others = np.array(cloud)[..., rest]
    unexplained = Cloud(*(others - basis @ (basis.T @ others)))
    earlier = Whitening.of(linear.stretch, Diagonal(linear.centre[rest], linear.scale[rest]))  # For its rank.
    inner, _ = fit_gaussian(unexplained, earlier)
    directions = np.zeros((inner.rank, len(scale)))
    scale[rest], directions[:, rest] = inner.scale, inner.stretch.directions
    return Whitening.of(LowRank(directions, inner.stretch.stretch), Diagonal(centre, scale))
