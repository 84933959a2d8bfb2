"""What each Gibbs sampler offers to a run, and the jobs that make its scans."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from stanbounce.compilation.decorators import Floats, Integers
from stanbounce.dynamics.chain import open_stream, save_stream
from stanbounce.gibbs.tuning import Stage
from stanbounce.run.execution.sampling import Stretch
from stanbounce.stan.variables import Block, Variable
from stanbounce.targets.base import HaltedError, Outputs

STATS = {  # `lp`, and then the fields of a `Scan`.
    "lp": "float64",
    "accept_stat": "float64",
    "n_evaluations": "int64",
    "n_bounces": "int64",
    "energy_error": "float64",
    "divergent": "bool",
    "travel_time": "float64",
}


class Scan(NamedTuple):
    """The statistics of one scan."""

    accept_stat: float
    n_evaluations: int
    n_bounces: int
    energy_error: float
    divergent: bool
    travel_time: float = 0.0


@dataclass(kw_only=True)
class State:
    """All that a chain needs to go on. Each sampler adds its unknowns. Checkpoints store fields by name."""

    stream: NDArray[np.uint64]
    scans: int = 0
    evaluations: int = 0


_State = TypeVar("_State", bound=State)


class Sampler(ABC, Generic[_State]):
    """A model with its data and its choice of moves. It can be pickled, to reach another process."""

    name: ClassVar[str]
    state_type: type[_State]
    variables: tuple[Variable, ...]
    dimension: int
    concurrent = True  # Whether a scan spends most of its time without the GIL.
    notes: tuple[str, ...] = ()
    has_travel_time = False  # Whether its scans choose their own.
    halt: Integers  # As in a `Handle`.

    def open(self) -> Self:
        """A copy for one thread to scan with. It shares the data, and may cache working space."""
        own = copy.copy(self)
        own.halt = np.zeros(1, np.int64)
        return own

    @abstractmethod
    def start(self, rng: np.random.Generator) -> _State: ...

    @abstractmethod
    def scan(self, state: _State, stage: Stage, rng: np.random.Generator) -> Scan:
        """Update every unknown once. Draws must take 64 bits each, as a saved stream has no spare half."""

    @abstractmethod
    def draw(self, state: _State) -> tuple[float, Floats]:
        """The log density up to a constant, and the columns of the variables."""

    @abstractmethod
    def describe(self, state: _State) -> dict[str, Any]:
        """What runs, and its tuning."""

    @abstractmethod
    def stored(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """The settings for JSON, and the data as arrays."""

    @classmethod
    @abstractmethod
    def from_stored(cls, settings: Mapping[str, Any], arrays: Mapping[str, Any]) -> Self: ...


def real_variable(name: str, *shape: int, block: Block = "parameters") -> Variable:
    return Variable(name, block, "real", shape, math.prod(shape))


def scanned(start: _State, count: int, warmup: int, sampler: Sampler[_State]) -> _State:
    """A job: the state after `count` more scans."""
    state, rng = copy.deepcopy(start), open_stream(start.stream)
    for _ in range(count):
        _scan(sampler, state, warmup, rng)
    return replace(state, stream=save_stream(rng))


def drawn(
    start: _State, draws: int, thin: int, columns: Integers, warmup: int, sampler: Sampler[_State]
) -> Stretch:
    """A job: the next draws of one chain."""
    state, rng = copy.deepcopy(start), open_stream(start.stream)
    stats, values = np.empty((draws, len(STATS))), np.empty((draws, len(columns)))
    for row in range(draws):
        scans = [_scan(sampler, state, warmup, rng) for _ in range(thin)]
        lp, everything = sampler.draw(state)
        stats[row], values[row] = (lp, *_combined(scans)), everything[columns]
    return Stretch(replace(state, stream=save_stream(rng)), stats, Outputs(values, 0, ""))


def _scan(sampler: Sampler[_State], state: _State, warmup: int, rng: np.random.Generator) -> Scan:
    scan = sampler.scan(state, Stage.of(state.scans, warmup), rng)
    if sampler.halt[0]:
        raise HaltedError
    state.scans += 1
    state.evaluations += int(scan.n_evaluations)
    return scan


def _combined(scans: Sequence[Scan]) -> Scan:
    """The statistics of a thinned draw: counts and times add up."""
    if len(scans) == 1:
        return scans[0]
    acceptance, evaluations, bounces, _, divergences, travel_time = map(sum, zip(*scans, strict=True))
    error = scans[-1].energy_error
    return Scan(acceptance / len(scans), evaluations, bounces, error, divergences > 0, travel_time)
