"""A target that is made from another, and leaves to it whatever it does not change."""

from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from stanbounce.compilation.decorators import Floats, Integers
from stanbounce.targets.base import Handle, Init, Outputs, Target


class TargetView(Target):
    def __init__(self, inner: Target) -> None:
        self.inner, self.concurrent = inner, inner.concurrent
        self.name, self.dimension, self.variables = inner.name, inner.dimension, inner.variables

    @property
    def work(self) -> int:
        return self.inner.work

    def read_init(self, source: Any) -> Init:
        return self.inner.read_init(source)

    def coordinates(self, name: str) -> Integers:
        return self.inner.coordinates(name)


class HandleView(Handle):
    def __init__(self, inner: Handle) -> None:
        self.inner, self.halt, self.native = inner, inner.halt, inner.native
        self.may_stall = inner.may_stall

    @property
    def fatal_error(self) -> BaseException | None:  # type: ignore[override]
        return self.inner.fatal_error

    @fatal_error.setter
    def fatal_error(self, error: BaseException | None) -> None:
        self.inner.fatal_error = error

    @property
    def last_rejection(self) -> str:
        return self.inner.last_rejection

    @last_rejection.setter
    def last_rejection(self, reason: str) -> None:
        self.inner.last_rejection = reason

    def directly(self) -> AbstractContextManager[object]:
        return self.inner.directly()

    def initial_point(self, rng: np.random.Generator, init: Init | None, shrink: float = 1.0) -> Floats:
        return self.inner.initial_point(rng, init, shrink)

    def suspect_data(self) -> str:
        return self.inner.suspect_data()

    def outputs(
        self, points: Floats, columns: Integers, seed: int, first_draw: int, room: Floats | None = None
    ) -> Outputs:
        return self.inner.outputs(points, columns, seed, first_draw, room)
