"""What the targets that are written in Python share: one vector of parameters, and no other outputs."""

from typing import Any

import numpy as np

from stanbounce.compilation.decorators import Floats, Integers
from stanbounce.errors import DataError, InitializationError, OptionError
from stanbounce.stan.data.inits import INIT_RADIUS
from stanbounce.stan.data.reading import read_values
from stanbounce.stan.variables import Variable
from stanbounce.targets.base import Handle, Init, Outputs, Target
from stanbounce.targets.matrix import read_floats
from stanbounce.targets.walls import to_walled


class VectorTarget(Target):
    def __init__(self, name: str, variable: str, dimension: int) -> None:
        self.name, self.dimension = name, dimension
        self.variables = (Variable(variable, "parameters", "real", (dimension,), dimension),)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(dimension={self.dimension})"

    def read_init(self, source: Any) -> Init:
        name, values = self.variables[0].name, read_values(source, "inits", InitializationError)
        if not values.items:
            return {}
        if name not in values.items:
            raise InitializationError(f"The only parameter is {name!r}, which {values.label} do not give.")
        return {name: checked_point(self, values.items[name], f"{name!r} in {values.label}").tolist()}

    def coordinates(self, name: str) -> Integers:
        if name != self.variables[0].name:
            raise OptionError(f"{name!r} is not a parameter. The only one is {self.variables[0].name!r}.")
        return np.arange(self.dimension)


class VectorHandle(Handle):
    def __init__(self, target: Target) -> None:
        super().__init__()
        self.walls, self._dimension = target.walls, target.dimension

    def initial_point(self, rng: np.random.Generator, init: Init | None, shrink: float = 1.0) -> Floats:
        if init:
            return np.array(next(iter(init.values())), np.float64)
        point = shrink * rng.uniform(-INIT_RADIUS, INIT_RADIUS, self._dimension)
        return point if self.walls is None else to_walled(self.walls, point)

    def outputs(
        self, points: Floats, columns: Integers, seed: int, first_draw: int, room: Floats | None = None
    ) -> Outputs:
        if self.walls is not None:
            points = np.clip(points, *self.walls)  # Whitening may round a point across its wall.
        return Outputs(points[:, columns], 0, "")


def per_coordinate(value: Any, name: str, dimension: int) -> Floats:
    """A vector, from a number or a vector."""
    array = read_floats(value, name)
    if array.shape not in ((), (dimension,)) or np.isnan(array).any():
        raise DataError(f"{name} must be a number or a vector of {dimension} numbers, without NaN.")
    return np.full(dimension, array)


def checked_point(target: Target, value: Any, label: str) -> Floats:
    try:
        point = read_floats(value, label)
    except DataError as cause:
        raise InitializationError(str(cause)) from None
    if point.shape != (target.dimension,) or not np.isfinite(point).all():
        raise InitializationError(f"{label} must be a vector of {target.dimension} finite numbers.")
    if (
        target.walls is not None
        and (outside := (point < target.walls.lower) | (point > target.walls.upper)).any()
    ):
        raise InitializationError(f"{label} is outside its bounds at index {outside.argmax()}.")
    return point
