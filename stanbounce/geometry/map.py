"""What every map offers, and how compiled code reaches it.

A map is a smooth bijection from positions to points. Each kind is compiled once, behind a C address, so any
list of them composes without compiling anything more.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numba import types

from stanbounce.compilation.decorators import (
    Floats,
    Integers,
    as_floats,
    call_c_for_float,
    compiled,
    compiled_entry,
)
from stanbounce.compilation.per_thread import once_per_thread
from stanbounce.targets.native import Table, compiled_callback

_SIGNATURE = types.float64(types.CPointer(types.int64), *[types.int64] * 4)


class Pass(IntEnum):
    """What `Map.passes` is asked to write to `out`."""

    FORWARD = 0  # The point of a position. It returns the log Jacobian determinant, less `log_volume`.
    PULL_BACK = 1  # The potential's gradient at the last forward position, from its gradient at the point.
    INVERSE = 2  # The position of a point.


class Cloud(NamedTuple):
    """Points and the gradients of the log density there. Draws of one chain lie together, in order."""

    points: Floats
    gradients: Floats

    def thinned(self, most: int) -> "Cloud":
        stride = math.ceil(len(self.points) / most)
        return Cloud(self.points[::stride], self.gradients[::stride])


class Whitened(NamedTuple):
    """Rows of positions, and the gradients of the potential there."""

    positions: Floats
    gradients: Floats
    log_jacobian: Floats  # The potential is `-log_density - log_jacobian`.

    @property
    def cloud(self) -> Cloud:
        """What a map further in is fitted to."""
        return Cloud(self.positions, -self.gradients)

    @property
    def misfit(self) -> float:
        """`sum(Var(z - g))`, which is zero for a Gaussian of unit variance. It is infinite if undefined."""
        total = float((self.positions - self.gradients).var(0).sum())
        return total if np.isfinite(total) else np.inf


class Density(NamedTuple):
    """The model itself, for a fit that chooses where to look."""

    gradient: Callable[
        [Floats], Floats
    ]  # Of the log density, at a point or at rows. It is NaN where there is none.
    variables: Sequence[Integers]  # The coordinates of each declared parameter.
    work: int = 0  # Roughly the numbers that a gradient reads, which stands for its cost without a clock.


class Map(ABC):
    """A frozen dataclass of arrays. Checkpoints store its fields by name."""

    # `passes(table, which, source, out, size)` is compiled. `table` has the address and the size of each of
    # `arrays()`, `which` is a `Pass`, and `source` and `out` are the addresses of two distinct vectors.
    passes: ClassVar[Callable[..., float]]

    @abstractmethod
    def arrays(self) -> Sequence[Any]:
        """Contiguous arrays for `passes`, with new scratch space at each call."""

    def log_volume(self) -> float:
        """The part of the log Jacobian determinant that the forward pass leaves out, being constant."""
        return 0.0

    def link(self) -> Integers:
        """The address of `passes`, and then its table. The array keeps what it points to alive."""
        return Table([compiled_callback(type(self).passes, _SIGNATURE), *self.arrays()]).slots

    @once_per_thread
    def shared_link(self) -> Integers:
        """Nothing else may use it between a forward pass and its pull-back."""
        return self.link()

    def apply(self, positions: Floats) -> Floats:
        points = np.empty(positions.shape)
        _apply_rows(self.shared_link(), _rows(positions), _rows(points))
        return points

    def undo(self, points: Floats, gradients: Floats) -> Whitened:
        """`gradients` are those of the potential at the points."""
        rows, shape = _rows(points), points.shape
        found = Whitened(np.empty(rows.shape), np.empty(rows.shape), np.empty(len(rows)))
        _undo_rows(self.shared_link(), rows, _rows(gradients), *found)
        return found if len(shape) == 2 else Whitened(*map(np.reshape, found, (shape, shape, shape[:-1])))

    def invert(self, points: Floats) -> Floats:
        return self.undo(points, np.zeros(points.shape)).positions


class LatentMap(Map):
    """It whitens the latent values given the other coordinates, and the other maps are fitted inside it."""

    latent: Integers
    given: Integers

    @abstractmethod
    def cost(self) -> float:
        """Of both passes, in the units of `Density.work`."""


def _rows(values: Floats) -> Floats:
    values = as_floats(values)
    return values if values.ndim == 2 else values.reshape(-1, values.shape[-1])


@compiled
def run_pass(function: int, table: Any, which: Any, source: Floats, out: Floats) -> float:
    return call_c_for_float(function, (table, which, source.ctypes.data, out.ctypes.data, len(out)))


@compiled
def _run_link(link: Integers, which: int, source: Floats, out: Floats) -> float:
    return run_pass(link[0], np.int64(link[1:].ctypes.data), np.int64(which), source, out)


@compiled_entry
def _apply_rows(link: Integers, positions: Floats, points: Floats) -> None:
    for row in range(len(points)):
        _run_link(link, Pass.FORWARD.value, positions[row], points[row])


@compiled_entry
def _undo_rows(
    link: Integers, points: Floats, gradients: Floats, positions: Floats, pulled: Floats, logs: Floats
) -> None:
    for row in range(len(points)):
        _run_link(link, Pass.INVERSE.value, points[row], positions[row])
        logs[row] = _run_link(link, Pass.FORWARD.value, positions[row], pulled[row])
        _run_link(link, Pass.PULL_BACK.value, gradients[row], pulled[row])
