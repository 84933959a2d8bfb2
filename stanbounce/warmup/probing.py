"""Evaluating the model at points of warm-up's own choosing, where no chain need ever go."""

import math
import time
from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from stanbounce.compilation.decorators import Floats, Integers, as_floats
from stanbounce.dynamics.chain import ChainState, open_stream
from stanbounce.dynamics.potential import (
    Potential,
    Tally,
    evaluate_rows,
    new_phase,
    new_potential,
    raise_if_stopped,
)
from stanbounce.geometry.map import Density
from stanbounce.geometry.whitening import Whitening
from stanbounce.targets.base import Handle, Target
from stanbounce.warmup.jobs import Job

# A search may spend this many CPU seconds in the model, beyond this multiple of the usual time.
SPARE_SECONDS, SLOWDOWN = 0.2, 4.0
STRIDE = 0.5  # On the way to a far point of a model that may stall, unless a coordinate's spread is more.


@dataclass(frozen=True)
class Outline:
    """What a job needs to know of the target beyond its handle."""

    owners: Integers  # The number of each coordinate's parameter, among `parameter_names`.
    work: int

    @classmethod
    def of(cls, target: Target) -> "Outline":
        owners = np.zeros(target.dimension, np.int64)
        for number, name in enumerate(parameter_names(target)):
            owners[target.coordinates(name)] = number
        return cls(owners, target.work)


def parameter_names(target: Target) -> list[str]:
    return [variable.name for variable in target.variables if variable.block == "parameters"]


@lru_cache(maxsize=1)
def unit_whitening(dimension: int) -> Whitening:
    """Shared by a run's many jobs, so that its form for compiled code is built once."""
    return Whitening.unit(dimension)


class Prober:
    """An error that would stop a run means here only that the point has no density."""

    def __init__(self, handle: Handle, dimension: int) -> None:
        self.handle, self.phase = handle, new_phase(dimension)
        self.potential = new_potential(handle, unit_whitening(dimension))
        self.most_evaluations, self.seconds_left, self.usual_seconds = math.inf, math.inf, 0.0
        self._way: tuple[Floats, Floats, float] | None = None
        self._helpers: dict[Handle, Prober] = {}

    def limit(self, evaluations: float, typical: Floats, floor: float = -math.inf) -> None:
        """Set a budget, beside the time that typical points take. Once that is spent, no point has a density.

        Where the model may stall, nor has one that lies beyond a log density of `floor`.
        """
        self.usual_seconds = min(self._tried(typical[0])[1], self._tried(typical[-1])[1])
        self.most_evaluations, self.seconds_left = evaluations, SPARE_SECONDS
        if self.handle.may_stall:
            self._way = typical[0], np.maximum(typical.std(0), STRIDE), floor

    @property
    def is_spent(self) -> bool:
        return self.evaluations >= self.most_evaluations or self.seconds_left <= 0

    def timed(self, work: Any, *arguments: Any) -> Any:
        before, started, result = self.evaluations, time.thread_time(), work(*arguments)
        credit = SLOWDOWN * self.usual_seconds * (self.evaluations - before)
        self.seconds_left += credit - (time.thread_time() - started)
        self.forgive()
        return result

    def approach(self, point: Floats) -> Floats:
        """The point, or the last quick one on the way to it. A running evaluation cannot be abandoned."""
        if self._way is None:
            return point
        (reached, strides, floor), step = self._way, 1.0
        home, distance = reached, float(np.abs((point - reached) / strides).max())
        while step < distance:
            log_density, seconds = self._tried(place := home + step / distance * (point - home))
            stalls = seconds > SLOWDOWN * self.usual_seconds + SPARE_SECONDS / 20
            if stalls or log_density < floor or step > 1e4 or self.seconds_left <= 0:
                return reached
            reached, step = place, max(step + 1, 1.25 * step)
        return point

    def _tried(self, point: Floats) -> tuple[float, float]:
        """Its log density, or NaN if it has none, and the seconds that took."""
        started, found, rows = time.thread_time(), np.full(1, np.nan), as_floats(point)[None]
        self.timed(evaluate_rows, self.potential, self.phase, rows, found, np.empty(rows.shape))
        return float(found[0]), time.thread_time() - started

    @property
    def evaluations(self) -> int:
        return int(self.potential.tally[Tally.EVALUATIONS])

    def potential_under(self, whitening: Whitening) -> Potential:
        """Its evaluations are counted with these."""
        return new_potential(self.handle, whitening)._replace(tally=self.potential.tally)

    def __call__(self, points: Floats) -> tuple[Floats, Floats]:
        """The log density and its gradient at each row: minus infinity and NaN where there is none."""
        rows = as_floats(points).reshape(-1, points.shape[-1])
        log_densities, gradients = np.full(len(rows), -np.inf), np.full(rows.shape, np.nan)
        if len(rows) > 2 and self.handle.spread and self.seconds_left > 0 and not self._way:
            spent = self.handle.spread(partial(self._fill_part, (rows, log_densities, gradients)), len(rows))
            self.potential.tally[Tally.EVALUATIONS] += sum(spent)
        else:
            self._fill(rows, log_densities, gradients)
        return log_densities.reshape(points.shape[:-1]), gradients.reshape(points.shape)

    def _fill(self, rows: Floats, log_densities: Floats, gradients: Floats) -> None:
        done, at_once = 0, len(rows) if self.seconds_left == math.inf else 1 if self.handle.may_stall else 16
        while done < len(rows) and self.seconds_left > 0:
            part, point = slice(done, done + at_once), rows[done]
            arrays = rows[part], log_densities[part], gradients[part]
            quick = np.isfinite(point).all() and self.approach(point) is point if self._way else True
            done += self.timed(evaluate_rows, self.potential, self.phase, *arrays) if quick else 1

    def _fill_part(self, arrays: tuple[Floats, Floats, Floats], part: slice, handle: Handle) -> int:
        """On the thread that has this handle. Returns the evaluations that are still to be counted."""
        if handle is self.handle:
            self._fill(*(array[part] for array in arrays))
            return 0
        if handle not in self._helpers:
            self._helpers[handle] = Prober(handle, arrays[0].shape[1])
        before = (helper := self._helpers[handle]).evaluations
        helper.seconds_left, helper.usual_seconds = self.seconds_left, self.usual_seconds
        helper._fill(*(array[part] for array in arrays))
        return helper.evaluations - before

    def density(self, outline: Outline) -> Density:
        variables = [np.flatnonzero(outline.owners == owner) for owner in np.unique(outline.owners)]
        return Density(lambda points: self(points)[1], variables, outline.work, self.handle.may_stall)

    def forgive(self) -> None:
        if isinstance(self.handle.fatal_error, Exception) and not self.handle.halt[0]:
            self.handle.fatal_error, self.potential.tally[Tally.STOPPED] = None, 0
        raise_if_stopped(self.potential, self.handle)


@dataclass(frozen=True)
class Probing(Job):
    """A job whose chain pays for the evaluations. The chain's random stream is untouched."""

    state: ChainState

    @abstractmethod
    def probe(self, prober: Prober, rng: np.random.Generator) -> Any:
        """A `result`, whose `state` is still to be charged."""

    def __call__(self, handle: Handle) -> Any:
        prober, stream = Prober(handle, len(self.state.point)), self.state.stream
        with np.errstate(all="ignore"):
            found = self.probe(prober, open_stream(stream + np.uint64(2)))
        prober.forgive()
        spent = self.state.evaluations + prober.evaluations
        return replace(found, state=replace(found.state, stream=stream, evaluations=spent))


@dataclass(frozen=True)
class Evaluated:
    state: ChainState
    log_densities: Floats
    gradients: Floats


@dataclass(frozen=True)
class Evaluate(Probing):
    points: Floats

    result = Evaluated

    def probe(self, prober: Prober, rng: np.random.Generator) -> Evaluated:
        return Evaluated(self.state, *prober(self.points))
