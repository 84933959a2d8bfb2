"""A target together with a surrogate that the user supplied."""

from typing import Any

import numpy as np

from stanbounce.compiled import Floats, Integers
from stanbounce.errors import OptionError
from stanbounce.targets.base import Handle, Init, Outputs, Target


class GuidedTarget(Target):
    def __init__(self, target: Target, surrogate: Target) -> None:
        ours, theirs = _parameters(target), _parameters(surrogate)
        if ours != theirs or target.dimension != surrogate.dimension:
            raise OptionError(
                "The surrogate must declare the same parameters as the target, in the same order. "
                f"The target has {ours} ({target.dimension} unconstrained), and the surrogate has {theirs} "
                f"({surrogate.dimension})."
            )
        self.target, self.surrogate = target, surrogate
        self.name, self.dimension, self.variables = target.name, target.dimension, target.variables
        self.concurrent, self.walls = target.concurrent and surrogate.concurrent, target.walls

    def open(self) -> Handle:
        return _GuidedHandle(self.target.open(), self.surrogate.open())

    def read_init(self, source: Any) -> Init:
        return self.target.read_init(source)

    def coordinates(self, name: str) -> Integers:
        return self.target.coordinates(name)


def _parameters(target: Target) -> str:
    declared = [variable for variable in target.variables if variable.block == "parameters"]
    return ", ".join(f"{v.name}{list(v.shape) if v.shape else ''}" for v in declared) or "none"


class _GuidedHandle(Handle):
    surrogate: Handle

    def __init__(self, handle: Handle, surrogate: Handle) -> None:
        self._handle, self.surrogate, self.native = handle, surrogate, handle.native
        self.halt = surrogate.halt = handle.halt

    @property
    def fatal_error(self) -> BaseException | None:  # type: ignore[override]
        return self._handle.fatal_error or self.surrogate.fatal_error

    @property
    def last_rejection(self) -> str:
        return self._handle.last_rejection

    @last_rejection.setter
    def last_rejection(self, reason: str) -> None:
        self._handle.last_rejection = reason

    def initial_point(self, rng: np.random.Generator, init: Init | None) -> Floats:
        return self._handle.initial_point(rng, init)

    def outputs(self, points: Floats, columns: Integers, seed: int, first_draw: int) -> Outputs:
        return self._handle.outputs(points, columns, seed, first_draw)
