"""What every map offers, and how compiled code reaches it.

A map is a smooth bijection from positions to points. Each kind is compiled once, behind a C address, so any
list of them composes without compiling anything more.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numba import types

from stanbounce.compilation.decorators import Floats, Integers
from stanbounce.compilation.layout import laid_out
from stanbounce.compilation.per_thread import once_per_thread
from stanbounce.geometry.moments import row_variance
from stanbounce.geometry.rows import Pass as Pass
from stanbounce.geometry.rows import carry_rows, undo_rows
from stanbounce.targets.native import Table, compiled_callback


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
    def fisher(self) -> float:
        """`sum(Var(z - g))`, which is zero for a Gaussian of unit variance. It is infinite if undefined."""
        total = float(row_variance(self.positions - self.gradients).sum())
        return total if math.isfinite(total) else np.inf


class Density(NamedTuple):
    """The model itself, for a fit that chooses where to look."""

    # Of the log density, at a point or at rows. It is NaN where there is none.
    gradient: Callable[[Floats], Floats]
    variables: Sequence[Integers]  # The coordinates of each declared parameter.
    work: int = 0  # Roughly the numbers that a gradient reads, which stands for its cost without a clock.
    may_stall: bool = False  # Whether an evaluation far from the draws might never end.


class Map(ABC):
    """A frozen dataclass of arrays. Checkpoints store its fields by name."""

    # `passes(arrays, which, source, out, size)` is compiled. `arrays` is what the method of that name gives,
    # `which` is a `Pass`, and `source` and `out` are the addresses of two distinct vectors.
    passes: ClassVar[Callable[..., float]]
    linear: ClassVar[bool] = False  # Whether its Jacobian is all in `log_volume`.

    def arrays(self) -> Any:
        """The record that `passes` reads, as `compilation/layout.py` describes it."""
        return self

    def log_volume(self) -> float:
        """The part of the log Jacobian determinant that the forward pass leaves out, being constant."""
        return 0.0

    def link(self) -> Integers:
        """The address of `passes`, and then its record, with new scratch. It keeps their arrays alive."""
        kind, words, arrays = laid_out(self.arrays())
        address = compiled_callback(type(self).passes, types.float64(kind, *[types.int64] * 4))
        return Table([address, *words, *arrays]).slots

    @once_per_thread
    def shared_link(self) -> Integers:
        """Nothing else may use it between a forward pass and its pull-back."""
        return self.link()

    def apply(self, positions: Floats) -> Floats:
        return carry_rows(self.shared_link, Pass.FORWARD, positions)

    def invert(self, points: Floats) -> Floats:
        return carry_rows(self.shared_link, Pass.INVERSE, points)

    def undo(self, points: Floats, gradients: Floats) -> Whitened:
        """`gradients` are those of the potential at the points."""
        return Whitened(*undo_rows(self.shared_link, points, gradients))


class LatentMap(Map):
    """It whitens the latent values given the other coordinates, and the other maps are fitted inside it."""

    latent: Integers
    given: Integers

    @abstractmethod
    def cost(self) -> float:
        """Of both passes, in the units of `Density.work`."""
