"""A density that is a product of factors, each on a few coordinates."""

import weakref
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from stanbounce.compilation.decorators import Floats, Integers, call_c, compiled
from stanbounce.errors import DataError
from stanbounce.stan.backends.bridgestan import address_of
from stanbounce.stan.bounds import is_unconstrained
from stanbounce.stan.model import Model
from stanbounce.targets.base import Failure, Handle, Target
from stanbounce.targets.builtin import VectorHandle, VectorTarget
from stanbounce.targets.native import FailureCallback, Table, floats_at, integers_at
from stanbounce.targets.stan import StanTarget


class NativeFactors(NamedTuple):
    part: Integers  # Which density each factor has.
    starts: Integers  # Where each factor's `coordinates` start, and where the last ends.
    coordinates: Integers
    point: Floats  # Scratch for one factor.
    gradient: Floats
    log_density: Floats
    last_called: Integers  # One element: a density's number.
    user_starts: Integers  # The same layout, for the factors that use each coordinate.
    users: Integers
    addresses: Integers  # The function and the model of each density, in turn.


class FactorTarget(VectorTarget):
    """A density of the vector `x` that is the product of `factors`, each a pair `(coordinates, density)`.

    `coordinates` are distinct indices into `x`, from 0. `density` is a `Model` or a built-in target with that
    many parameters, none of them constrained. One density may serve many factors, and need not be proper
    alone.
    """

    def __init__(self, factors: Iterable[tuple[Any, Any]]) -> None:
        self._parts: list[Target] = []
        places: dict[int, int] = {}
        members, part_of = [], []
        for number, (coordinates, density) in enumerate(_pairs(factors)):
            if id(density) not in places:
                places[id(density)] = len(self._parts)
                self._parts.append(_as_part(density, number))
            part_of.append(places[id(density)])
            members.append(_indices(coordinates, density.dimension, number))
        self._part_of, self._coordinates = np.array(part_of), np.concatenate(members)
        self._starts = np.cumsum([0, *map(len, members)], dtype=np.int64)
        used, uses = np.unique(self._coordinates, return_counts=True)
        if (gaps := used != np.arange(len(used))).any():
            raise DataError(f"Coordinate {gaps.argmax()} is in no factor, so it has no distribution.")
        owners = np.repeat(np.arange(len(members)), np.diff(self._starts))
        self._users = owners[np.argsort(self._coordinates, kind="stable")]
        self._user_starts = np.cumsum([0, *uses], dtype=np.int64)
        super().__init__("factors", "x", len(used))
        self.concurrent = all(part.concurrent for part in self._parts)

    def open(self) -> Handle:
        return _FactorHandle(self)


def _pairs(factors: Any) -> list[tuple[Any, Any]]:
    try:
        pairs = [(coordinates, density) for coordinates, density in factors]
    except (TypeError, ValueError):
        pairs = []
    if not pairs:
        raise DataError("factors must be one or more pairs of coordinates and a density.")
    return pairs


def _as_part(density: Any, number: int) -> Target:
    if isinstance(density, Model) and is_unconstrained(density._loaded):
        return StanTarget(density)
    if isinstance(density, VectorTarget) and density.walls is None:
        return density
    raise DataError(
        f"The density of factor {number} must be a Model or a built-in target, without bounds or other "
        f"constraints on its parameters. It is {density!r}."
    )


def _indices(coordinates: Any, size: int, number: int) -> Integers:
    indices = np.atleast_1d(coordinates)
    whole = indices.dtype.kind in "iu" and indices.shape == (size,)
    if not (whole and indices.min() >= 0 and len(set(indices.tolist())) == size):
        raise DataError(
            f"Factor {number} has {size} parameters, so it needs that many distinct coordinates, counted "
            f"from 0, and not {coordinates!r}."
        )
    return indices.astype(np.int64)


class _FactorHandle(VectorHandle):
    def __init__(self, target: FactorTarget) -> None:
        super().__init__(target)
        self._handles = [part.open() for part in target._parts]
        for handle in self._handles:
            handle.halt = self.halt
        widest = max(part.dimension for part in target._parts)
        self.structure = NativeFactors(
            target._part_of,
            target._starts,
            target._coordinates,
            np.zeros(widest),
            np.zeros(widest),
            np.zeros(1),
            np.zeros(1, np.int64),
            target._user_starts,
            target._users,
            np.array([handle.native[:2] for handle in self._handles], np.int64).ravel(),
        )
        weak = weakref.proxy(self)
        self._on_failure = FailureCallback(lambda message: weak.pass_on_failure(message))
        self._table = Table(self.structure)
        self.native = self._table.density(_density, address_of(self._on_failure))

    def pass_on_failure(self, message: int | None) -> int:
        handle = self._handles[self.structure.last_called[0]]
        failure = FailureCallback(handle.native.on_failure)(message)
        self.last_rejection = handle.last_rejection
        return Failure.FATAL if self.fatal_error else failure

    @property
    def fatal_error(self) -> BaseException | None:  # type: ignore[override]
        return next((handle.fatal_error for handle in self._handles if handle.fatal_error), None)

    @fatal_error.setter
    def fatal_error(self, error: BaseException | None) -> None:
        for handle in self._handles:
            handle.fatal_error = error


@compiled
def call_factor(factors: NativeFactors, factor: int, message: int) -> int:
    """Evaluate one factor at `factors.point`, and return its status."""
    part = factors.last_called[0] = factors.part[factor]
    point, value, gradient = factors.point.ctypes, factors.log_density.ctypes, factors.gradient.ctypes
    arguments = (factors.addresses[2 * part + 1], True, True, point.data, value.data, gradient.data, message)
    return call_c(factors.addresses[2 * part], arguments)


def _density(
    table: Any, propto: bool, jacobian: bool, point: int, value: int, gradient: int, error: int
) -> int:
    factors = NativeFactors(
        integers_at(table[0], table[1]),
        integers_at(table[2], table[3]),
        integers_at(table[4], table[5]),
        floats_at(table[6], table[7]),
        floats_at(table[8], table[9]),
        floats_at(table[10], table[11]),
        integers_at(table[12], table[13]),
        integers_at(table[14], table[15]),
        integers_at(table[16], table[17]),
        integers_at(table[18], table[19]),
    )
    size, total = len(factors.user_starts) - 1, 0.0
    x, out = floats_at(point, size), floats_at(gradient, size)
    for i in range(size):
        out[i] = 0.0
    for factor in range(len(factors.part)):
        members = factors.coordinates[factors.starts[factor] : factors.starts[factor + 1]]
        for place, i in enumerate(members):
            factors.point[place] = x[i]
        if call_factor(factors, factor, error) != 0:
            return -1
        total += factors.log_density[0]
        for place, i in enumerate(members):
            out[i] += factors.gradient[place]
    floats_at(value, 1)[0] = total
    return 0
