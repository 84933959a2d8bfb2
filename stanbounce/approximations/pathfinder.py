"""Pathfinder (Zhang, Carpenter, Gelman and Vehtari, 2022): the best Gaussians along the ways to a mode."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from stanbounce.approximations import importance
from stanbounce.approximations.density import Density, Value
from stanbounce.approximations.lbfgs import Iterate, Pair, Settings, ascend
from stanbounce.errors import SamplingError
from stanbounce.results.draws import Floats

DRAWS, ELBO_DRAWS = 1000, 25
ASCENT = Settings(iter=1000)


class Gaussian(NamedTuple):
    """`mean + scales * (u + basis (factor - I) basis' u)`, for a standard normal `u`."""

    mean: Floats
    scales: Floats
    basis: Floats
    factor: Floats

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Points, and the log density of each."""
        noise = rng.standard_normal((count, len(self.mean)))
        inside = noise @ self.basis
        points = self.mean + self.scales * (noise + (inside @ self.factor.T - inside) @ self.basis.T)
        volume = np.log(self.scales * math.sqrt(math.tau)).sum() + np.log(self.factor.diagonal()).sum()
        return points, -volume - 0.5 * (noise**2).sum(axis=1)


class Found(NamedTuple):
    points: Floats
    stats: Floats  # The approximation's log density, the posterior's, and the path's number.
    notes: list[str]


def find(
    density: Density,
    starts: Sequence[Value],
    rng: np.random.Generator,
    draws: int = DRAWS,  # From each path.
    resampled: int | None = DRAWS,
    settings: Settings = ASCENT,
    elbo_draws: int = ELBO_DRAWS,
) -> Found:
    parts = []
    density.keep_constants(starts[0].point)
    for number, start in enumerate(starts, 1):
        if best := _best(density, density(start.point), settings, elbo_draws, rng):
            points, log_q = best.draw(draws, rng)
            parts.append((points, np.column_stack([log_q, density.at_rows(points), np.full(draws, number)])))
    if not parts or not np.isfinite((stats := np.vstack([part[1] for part in parts]))[:, 1]).any():
        raise SamplingError(
            f"No path found a Gaussian all of whose draws have a density. {density.last_rejection}".strip()
        )
    weights, _ = importance.smoothed_weights(ratios := stats[:, 1] - stats[:, 0])
    kept = slice(None) if resampled is None else rng.choice(len(weights), resampled, p=weights)
    notes = [f"Only {len(parts)} of the {len(starts)} paths found a Gaussian."] * (len(parts) < len(starts))
    return Found(np.vstack([part[0] for part in parts])[kept], stats[kept], notes + importance.doubts(ratios))


def _best(
    density: Density, start: Value, settings: Settings, elbo_draws: int, rng: np.random.Generator
) -> Gaussian | None:
    best, highest = None, -math.inf
    for gaussian in _gaussians(ascend(density, start, settings), len(start.point)):
        points, log_q = gaussian.draw(elbo_draws, rng)
        if (elbo := float(np.mean(density.at_rows(points) - log_q))) > highest:
            best, highest = gaussian, elbo
    return best


def _gaussians(path: Iterator[Iterate], dimension: int) -> Iterator[Gaussian]:
    diagonal = np.ones(dimension)  # Of the inverse Hessian that the history updates.
    for value, history, _ in path:
        if history:
            step, fall = history[-1]
            along = fall @ (diagonal * fall)
            lost = along * (step / diagonal) ** 2 / (step @ (step / diagonal))
            updated = step @ fall / (along / diagonal + fall**2 - lost)
            diagonal = updated if ((updated > 0) & (updated < math.inf)).all() else diagonal
            with suppress(np.linalg.LinAlgError):
                yield local_gaussian(value, history, diagonal)


def local_gaussian(value: Value, history: Sequence[Pair], diagonal: Floats) -> Gaussian:
    """Its covariance is BFGS's inverse Hessian, `diag(diagonal) + outer inner outer'`."""
    steps, falls = map(np.array, zip(*history, strict=True))
    products, scales = steps @ falls.T, np.sqrt(diagonal)
    inverse = np.linalg.inv(np.triu(products))
    corner = inverse.T @ (np.diag(products.diagonal()) + (falls * diagonal) @ falls.T) @ inverse
    inner = np.block([[np.zeros_like(inverse), -inverse], [-inverse.T, corner]])
    outer = np.vstack([falls * diagonal, steps]).T
    basis, triangle = np.linalg.qr(outer / scales[:, None])
    factor = np.linalg.cholesky(np.eye(len(triangle)) + triangle @ inner @ triangle.T)
    mean = value.point + diagonal * value.gradient + outer @ (inner @ (value.gradient @ outer))
    return Gaussian(mean, scales, basis, factor)
