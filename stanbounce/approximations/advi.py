"""Automatic differentiation variational inference (Kucukelbir and others, 2017), with Stan's schedule."""

import math
from collections import deque
from collections.abc import Iterator
from itertools import count, islice
from typing import NamedTuple

import numpy as np

from stanbounce.approximations.density import Density
from stanbounce.errors import SamplingError
from stanbounce.results.draws import Floats

_ETAS = (100.0, 10.0, 1.0, 0.1, 0.01)
_REDRAWS = 10  # For each draw that a gradient needs.


class Settings(NamedTuple):
    """Under Stan's names."""

    algorithm: str = "meanfield"
    iter: int = 10_000
    grad_samples: int = 1
    elbo_samples: int = 100
    tol_rel_obj: float = 0.01
    eval_elbo: int = 100


class Gaussian(NamedTuple):
    mean: Floats
    spread: Floats  # The log standard deviations, or the covariance's Cholesky factor.

    def points(self, noise: Floats) -> Floats:
        return self.mean + (noise * np.exp(self.spread) if self.spread.ndim == 1 else noise @ self.spread.T)

    def entropy(self) -> float:
        logs = self.spread if self.spread.ndim == 1 else np.log(np.abs(self.spread.diagonal()))
        return float(logs.sum()) + len(logs) * (1 + math.log(math.tau)) / 2


class Advi:
    def __init__(self, density: Density, start: Floats, settings: Settings, rng: np.random.Generator) -> None:
        self._density, self._settings, self._rng = density, settings, rng
        density.keep_constants(start)
        is_full = settings.algorithm == "fullrank"
        self._first = Gaussian(start, np.eye(len(start)) if is_full else np.zeros(len(start)))

    def choose_eta(self, iterations: int) -> float:
        """The first scale of the steps that gains on the start, and does better than the next."""
        at_start, before = self._elbo(self._first), (-math.inf, 0.0)
        for eta in _ETAS:
            elbo = self._elbo(next(islice(self._ascent(eta, trial=True), iterations - 1, None)))
            if before[0] > max(elbo, at_start):
                break
            before = elbo, eta
        if not before[0] > at_start:
            raise SamplingError(f"All proposed step-sizes failed. {self._density.last_rejection}".strip())
        return before[1]

    def fit(self, eta: float) -> tuple[Gaussian, list[float], bool]:
        """The Gaussian, the ELBO whenever it was estimated, and whether that settled."""
        settings, elbos = self._settings, [0.0]
        changes: deque[float] = deque(maxlen=max(settings.iter // (10 * settings.eval_elbo), 2))
        for number, gaussian in enumerate(islice(self._ascent(eta, trial=False), settings.iter), 1):
            if number % settings.eval_elbo == 0:
                elbos.append(self._elbo(gaussian))
                changes.append(abs(1 - np.divide(elbos[-2], elbos[-1])))
                if (
                    min(sum(changes) / len(changes), sorted(changes)[len(changes) // 2])
                    < settings.tol_rel_obj
                ):
                    return gaussian, elbos[1:], True
        return gaussian, elbos[1:], False

    def _elbo(self, gaussian: Gaussian) -> float:
        noise = self._rng.standard_normal((self._settings.elbo_samples, len(gaussian.mean)))
        lps = self._density.at_rows(gaussian.points(noise))
        lps = lps[np.isfinite(lps)]
        return lps.mean() + gaussian.entropy() if 2 * len(lps) > len(noise) else -math.inf

    def _ascent(self, eta: float, trial: bool) -> Iterator[Gaussian]:
        gaussian, squares = self._first, None
        for number in count(1):
            if (gradient := self._gradient(gaussian)) is None and not trial:
                raise SamplingError(
                    f"ADVI strayed to where there is no density. {self._density.last_rejection}"
                )
            gradient = gradient or [np.zeros_like(part) for part in gaussian]
            new = [part**2 for part in gradient]
            squares = [0.9 * a + 0.1 * b for a, b in zip(squares or new, new, strict=True)]
            parts = zip(gaussian, gradient, squares, strict=True)
            gaussian = Gaussian(*(x + eta / number**0.5 * g / (1 + np.sqrt(s)) for x, g, s in parts))
            yield gaussian

    def _gradient(self, gaussian: Gaussian) -> list[Floats] | None:
        """Of the ELBO, in the mean and the spread."""
        wanted, spread = self._settings.grad_samples, gaussian.spread
        noises = (self._rng.standard_normal(len(spread)) for _ in range(wanted * (1 + _REDRAWS)))
        values = ((noise, self._density(gaussian.points(noise))) for noise in noises)
        kept = list(islice(((noise, v.gradient) for noise, v in values if math.isfinite(v.lp)), wanted))
        if len(kept) < wanted:
            return None
        noise, gradients = map(np.array, zip(*kept, strict=True))
        if spread.ndim == 1:
            return [gradients.mean(axis=0), (gradients * noise).mean(axis=0) * np.exp(spread) + 1]
        return [
            gradients.mean(axis=0),
            np.tril(gradients.T @ noise) / wanted + np.diag(1 / spread.diagonal()),
        ]
