"""Fitting the Gaussian that serves as both the metric and the surrogate.

The fit minimises the Fisher divergence, which for whitened positions `z` and gradients `g` is
`sum(Var z + Var g)` up to a constant. A diagonal variance is then `sqrt(Var x / Var g)`, and a full
covariance solves `C Cov(g) C = Cov(x)`. For a Gaussian posterior this is exact from a few points, wherever
those lie.
"""

import numpy as np

from stanbounce.compilation.decorators import Floats
from stanbounce.geometry.diagonal import Diagonal, balanced_scale, usable_scale
from stanbounce.geometry.low_rank import FULL_SEARCH, LowRank, fit_dense, fit_low_rank, search_width
from stanbounce.geometry.map import Cloud
from stanbounce.geometry.moments import row_mean
from stanbounce.geometry.whitening import Whitening

FEWEST_FOR_DIRECTIONS = 8  # Points, so that each half has a covariance.
LEAST_CURVATURE = 1e-8  # Of a Hessian with a unit diagonal. Finite differences resolve no less.
LEAST_LOG_STRETCH = 0.3  # In many dimensions, a first fit leaves out weaker directions than this.


def centred(whitening: Whitening, cloud: Cloud) -> Whitening:
    """The same covariance `C`, centred at `mean x + C mean g`."""
    mean = whitening.whiten(row_mean(cloud.points), row_mean(cloud.gradients))
    centre = whitening.to_points(mean.positions - mean.gradients)
    return Whitening.of(whitening.stretch, Diagonal(centre, whitening.scale))


def fit_gaussian(cloud: Cloud, previous: Whitening, metric: str = "low-rank") -> tuple[Whitening, float]:
    """Fit the kind of metric that is named, and estimate its Fisher divergence on new points.

    A low-rank fit keeps as many directions as help on held-out points, which may be none or all.
    """
    dimension = cloud.points.shape[1]
    if metric == "unit":
        unit = Whitening.diagonal(cloud.points.mean(0), np.ones(dimension))
        return unit, unit.whiten(*cloud).fisher
    scale = balanced_scale(cloud.points, cloud.gradients, previous.scale)
    if metric != "low-rank" or len(cloud.points) < FEWEST_FOR_DIRECTIONS or dimension == 1:
        stretch = fit_dense(cloud, scale) if metric == "dense" else None
        best = Whitening.of(stretch, Diagonal(previous.centre, scale))
        return centred(best, cloud), best.whiten(*cloud).fisher
    width = search_width(dimension, previous.rank)
    stretch, loss = fit_low_rank(cloud, scale, width)
    best = Whitening.of(stretch, Diagonal(previous.centre, scale))
    if stretch and dimension > FULL_SEARCH:
        # A strong direction distorts the scale of every coordinate that it touches.
        scale = scale * balanced_scale(*best.whiten(*cloud).cloud, 1.0)
        stretch, other_loss = fit_low_rank(cloud, scale, width)
        if other_loss < loss:
            best, loss = Whitening.of(stretch, Diagonal(previous.centre, scale)), other_loss
    return centred(best, cloud), loss


def with_fences(cloud: Cloud) -> Cloud:
    """Add to the gradients the push of the places where the model rejects, which they do not show.

    With that push, each gradient has mean 0 and covariance -1 with its own coordinate.
    """
    x, g = (values - values.mean(0) for values in cloud)
    missing = np.clip(1 + (x * g).mean(0), 0, 1)
    return Cloud(cloud.points, g - missing * x / (x.var(0) + 1e-300))


def laplace(point: Floats, gradient: Floats, probes: Cloud) -> Whitening:
    """A first fit, from differences of gradients around one point."""
    moves, changes = probes.points - point, probes.gradients - gradient
    linear = 1 / np.maximum(np.abs(gradient), 1.0)  # The scale where no curvature shows.
    with np.errstate(all="ignore"):
        if len(moves) != len(point):
            return Whitening.diagonal(
                point, usable_scale((np.mean(moves**2, 0) / np.mean(changes**2, 0)) ** 0.25, linear)
            )
        hessian = changes / -moves.diagonal()[:, None]
        hessian[~np.isfinite(hessian)] = 0.0
        scale = usable_scale(np.abs(hessian.diagonal()) ** -0.5, linear)
        hessian = hessian * scale * scale[:, None]
    unknown = hessian.diagonal() == 0  # Flat there, or the probe was rejected.
    hessian[unknown, unknown] = 1.0
    values, vectors = np.linalg.eigh(0.5 * (hessian + hessian.T))
    # Where the point is no mode, small curvatures mean nothing.
    floor = max(LEAST_CURVATURE, -values.min(initial=0.0))
    stretch = np.maximum(np.abs(values), floor) ** -0.5
    kept = np.abs(np.log(stretch)) > (0.0 if len(point) <= FULL_SEARCH else LEAST_LOG_STRETCH)
    return Whitening.of(LowRank(vectors.T[kept], stretch[kept]), Diagonal(point, scale))
