"""Fitting the Gaussian that serves as both the metric and the surrogate.

The fit minimises the Fisher divergence, which for whitened positions `z` and gradients `g` is
`sum(Var z + Var g)` up to a constant. A diagonal variance is then `sqrt(Var x / Var g)`, and a full
covariance solves `C Cov(g) C = Cov(x)`. For a Gaussian posterior this is exact from a few points, wherever
those lie.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stanbounce.compilation.decorators import Floats
from stanbounce.geometry.whitening import Whitening

FULL_SEARCH = 48  # Up to this dimension, every direction is a candidate for stretching.
MAX_RANK = 256
RIDGE = 1e-11
LEAST_GAIN = 0.01  # A direction must remove this share of the misfit that remains, to be worth its time.


class Cloud(NamedTuple):
    """Points and the gradients of the log density there. Draws of one chain lie together, in order."""

    points: Floats
    gradients: Floats


class _Directions(NamedTuple):
    vectors: Floats  # (rank, dimension), the most useful first
    variance: Floats


def misfit(whitening: Whitening, cloud: Cloud) -> float:
    """`sum(Var(z - g))`, which is zero when the covariance is a Gaussian posterior's."""
    positions, gradients, _ = whitening.whiten(*cloud)
    return float((positions - gradients).var(0).sum())


def centred(whitening: Whitening, cloud: Cloud) -> Whitening:
    """The same covariance `C`, centred at `mean x + C mean g`."""
    position = whitening.to_positions(cloud.points.mean(0)) - whitening.to_gradients(cloud.gradients.mean(0))
    return replace(whitening, centre=whitening.to_points(position))


def fit_gaussian(cloud: Cloud, previous: Whitening, metric: str = "low-rank") -> tuple[Whitening, float]:
    """Fit the kind of metric that is named, and estimate its `misfit` on new points.

    A low-rank fit keeps as many directions as help on held-out points, which may be none or all.
    """
    dimension = cloud.points.shape[1]
    if metric == "unit":
        unit = Whitening.diagonal(cloud.points.mean(0), np.ones(dimension))
        return unit, misfit(unit, cloud)
    scale = _balanced_scale(cloud.points, cloud.gradients, previous.scale)
    best = Whitening.diagonal(previous.centre, scale)
    if metric == "dense":
        best = _stretched(best, _directions(*_standardised(cloud, scale), dimension), dimension)
    if metric != "low-rank" or len(cloud.points) < 8 or dimension == 1:
        return centred(best, cloud), misfit(best, cloud)
    width = search_width(previous)
    best, loss = add_directions(cloud, best, width)
    if best.rank and dimension > FULL_SEARCH:
        # A strong direction distorts the scale of every coordinate that it touches.
        ratio = _balanced_scale(best.to_positions(cloud.points), best.to_gradients(cloud.gradients), 1.0)
        other, other_loss = add_directions(cloud, Whitening.diagonal(best.centre, scale * ratio), width)
        if other_loss < loss:
            best, loss = other, other_loss
    return centred(best, cloud), loss


def with_fences(cloud: Cloud) -> Cloud:
    """Add to the gradients the push of the places where the model rejects, which they do not show.

    With that push, each gradient has mean 0 and covariance -1 with its own coordinate.
    """
    x, g = (values - values.mean(0) for values in cloud)
    missing = np.clip(1 + (x * g).mean(0), 0, 1)
    return Cloud(cloud.points, g - missing * x / (x.var(0) + 1e-300))


def search_width(previous: Whitening) -> int:
    """How many directions to consider, given how many the last fit kept."""
    dimension = len(previous.scale)
    return dimension if dimension <= FULL_SEARCH else min(dimension, MAX_RANK, 2 * previous.rank + 12)


def laplace(point: Floats, gradient: Floats, probes: Cloud) -> Whitening:
    """A first fit, from differences of gradients around one point."""
    moves, changes = probes.points - point, probes.gradients - gradient
    linear = 1 / np.maximum(np.abs(gradient), 1.0)  # The scale where no curvature shows.
    with np.errstate(all="ignore"):
        if len(moves) != len(point):
            return Whitening.diagonal(
                point, _usable((np.mean(moves**2, 0) / np.mean(changes**2, 0)) ** 0.25, linear)
            )
        hessian = np.nan_to_num(-changes / np.diag(moves)[:, None], posinf=0.0, neginf=0.0)
        scale = _usable(np.abs(np.diag(hessian)) ** -0.5, linear)
        hessian = hessian * scale * scale[:, None]
    unknown = np.flatnonzero(np.diag(hessian) == 0)  # Flat there, or the probe was rejected.
    hessian[unknown, unknown] = 1.0
    values, vectors = np.linalg.eigh(0.5 * (hessian + hessian.T))
    # Where the point is no mode, small curvatures mean nothing.
    floor = max(1e-8, -values[0])
    stretch = np.maximum(np.abs(values), floor) ** -0.5
    kept = np.abs(np.log(stretch)) > (0.0 if len(point) <= FULL_SEARCH else 0.3)
    return Whitening(point, scale, vectors.T[kept], stretch[kept])


def _usable(scale: Floats, fallback: Floats | float) -> Floats:
    return np.where((scale > 1e-100) & (scale < 1e100), scale, fallback)


def _balanced_scale(points: Floats, gradients: Floats, fallback: Floats | float) -> Floats:
    """`(Var x / Var g)^(1/4)`. Where the gradient never changed, the spread of the points must do."""
    with np.errstate(all="ignore"):
        spread, gradient_spread = (points - points[0]).std(0), (gradients - gradients[0]).std(0)
        return _usable(np.sqrt(spread / gradient_spread), _usable(2 * spread, fallback))


def _standardised(cloud: Cloud, scale: Floats) -> tuple[Floats, Floats]:
    """Centred and scaled so that `x.T @ x` is a covariance."""
    size = np.sqrt(len(cloud.points))
    return (
        (cloud.points - cloud.points.mean(0)) / (scale * size),
        (cloud.gradients - cloud.gradients.mean(0)) * (scale / size),
    )


def _subspace(x: Floats, g: Floats, width: int) -> Floats:
    """Columns that span the extreme eigenvectors of `Cov x - Cov g`, without forming that matrix.

    Sampling noise cancels in the difference, along every direction that already fits.
    """
    basis = np.random.default_rng(0).standard_normal((x.shape[1], width))
    for _ in range(3):
        basis = np.linalg.qr(x.T @ (x @ basis) - g.T @ (g @ basis))[0]
    return basis


def _directions(x: Floats, g: Floats, width: int) -> _Directions:
    """The eigenpairs of the `C` that solves `C Cov(g) C = Cov(x)`, within a subspace of the given width."""
    basis = _subspace(x, g, width) if width < x.shape[1] else None
    if basis is not None:
        x, g = x @ basis, g @ basis
    x_cov, g_cov = x.T @ x, g.T @ g
    for cov in (x_cov, g_cov):
        cov.flat[:: width + 1] += RIDGE + 1e-14 * cov.trace()
    # With Cov x = L L' and Cov g = R R', and R' L = U S V', the solution is F F' for F = L V / sqrt(S).
    left, right = np.linalg.cholesky(x_cov), np.linalg.cholesky(g_cov)
    _, singular, turn = np.linalg.svd(right.T @ left)
    factor = left @ turn.T / np.sqrt(singular)
    variance, vectors = np.linalg.eigh(factor @ factor.T)
    variance = np.maximum(variance, 1e-14 * variance[-1])
    order = np.argsort(-np.abs(np.log(variance)))
    vectors = vectors[:, order] if basis is None else basis @ vectors[:, order]
    return _Directions(np.ascontiguousarray(vectors.T), variance[order])


def _stretched(diagonal: Whitening, found: _Directions, rank: int) -> Whitening:
    return replace(diagonal, directions=found.vectors[:rank], stretch=np.sqrt(found.variance[:rank]))


def add_directions(cloud: Cloud, diagonal: Whitening, width: int) -> tuple[Whitening, float]:
    """Add the number of directions that helps most when fitted on one half and judged on the other."""
    x, g = _standardised(cloud, diagonal.scale)
    middle = len(x) // 2
    halves = (x[:middle], g[:middle]), (x[middle:], g[middle:])
    gain = np.zeros(width)
    for (fit_x, fit_g), (held_x, held_g) in (halves, halves[::-1]):
        vectors, variance = _directions(fit_x - fit_x.mean(0), fit_g - fit_g.mean(0), width)
        x_var, g_var = ((held_x @ vectors.T) ** 2).sum(0), ((held_g @ vectors.T) ** 2).sum(0)
        gain += x_var * (1 - 1 / variance) + g_var * (1 - variance)
    losses = np.maximum(((x + g) ** 2).sum() - np.concatenate([[0.0], gain.cumsum()]), 0.0)
    rank = int(np.argmin(losses + LEAST_GAIN * losses.min() * np.arange(width + 1)))
    if rank == 0:
        return diagonal, float(losses[0])
    return _stretched(diagonal, _directions(x, g, width), rank), float(losses[rank])
