"""Evaluating the model at points of warm-up's own choosing, where no chain need ever go."""

from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np

from stanbounce.compilation.decorators import Floats, Integers, as_floats
from stanbounce.dynamics.chain import ChainState, save_stream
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


@dataclass(frozen=True)
class Outline:
    """What a job needs to know of the target beyond its handle."""

    owners: Integers  # The number of each coordinate's parameter, among `parameter_names`.
    work: int
    solves: bool

    @classmethod
    def of(cls, target: Target) -> "Outline":
        owners = np.zeros(target.dimension, np.int64)
        for number, name in enumerate(parameter_names(target)):
            owners[target.coordinates(name)] = number
        return cls(owners, target.work, target.solves)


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
        self._helpers: dict[Handle, Prober] = {}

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
        if len(rows) > 2 and self.handle.spread:
            spent = self.handle.spread(partial(self._fill_part, (rows, log_densities, gradients)), len(rows))
            self.potential.tally[Tally.EVALUATIONS] += sum(spent)
        else:
            self._fill(rows, log_densities, gradients)
        return log_densities.reshape(points.shape[:-1]), gradients.reshape(points.shape)

    def _fill(self, rows: Floats, log_densities: Floats, gradients: Floats) -> None:
        done = 0
        while done < len(rows):
            done += evaluate_rows(
                self.potential, self.phase, rows[done:], log_densities[done:], gradients[done:]
            )
            self.forgive()

    def _fill_part(self, arrays: tuple[Floats, Floats, Floats], part: slice, handle: Handle) -> int:
        """On the thread that has this handle. Returns the evaluations that are still to be counted."""
        if handle is self.handle:
            self._fill(*(array[part] for array in arrays))
            return 0
        if handle not in self._helpers:
            self._helpers[handle] = Prober(handle, arrays[0].shape[1])
        before = (helper := self._helpers[handle]).evaluations
        helper._fill(*(array[part] for array in arrays))
        return helper.evaluations - before

    def forgive(self) -> None:
        if isinstance(self.handle.fatal_error, Exception) and not self.handle.halt[0]:
            self.handle.fatal_error, self.potential.tally[Tally.STOPPED] = None, 0
        raise_if_stopped(self.potential, self.handle)

    def density(self, outline: Outline) -> Density:
        variables = [np.flatnonzero(outline.owners == owner) for owner in np.unique(outline.owners)]
        return Density(lambda points: self(points)[1], variables, outline.work)

    def charge(self, state: ChainState, rng: np.random.Generator | None = None) -> ChainState:
        """The state with these evaluations counted, and its random stream where `rng` is."""
        stream = state.stream if rng is None else save_stream(rng)
        return replace(state, evaluations=state.evaluations + self.evaluations, stream=stream)
