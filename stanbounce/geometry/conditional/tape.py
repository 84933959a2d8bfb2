"""Functions of the hubs, as a list of simple operations that compiled code can run and differentiate.

The nodes are the coordinates, then the constant 1, and then one node for each operation.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from stanbounce.compilation.decorators import Floats, Integers, compiled, compiled_entry


class Op(IntEnum):
    """Each but the product is applied to a linear combination of earlier nodes."""

    PRODUCT = 0
    EXP = 1
    SOFTPLUS = 2
    TANH = 3


def narrow(indices: ArrayLike) -> Integers:
    """As `uint32`, which spares compiled code its tests for negative indices."""
    return cast(Integers, np.asarray(indices).astype(np.uint32))


class NativeTape(NamedTuple):
    ops: Integers
    starts: Integers
    sources: Integers
    weights: Floats


@dataclass(frozen=True)
class Tape:
    ops: Integers
    starts: Integers  # Where each operation's sources begin, and where the last one's end.
    sources: Integers
    weights: Floats

    def native(self) -> NativeTape:
        return NativeTape(self.ops, self.starts, self.sources, self.weights)

    def values(self, points: Floats) -> Floats:
        """(point, node)"""
        values = np.empty((len(points), points.shape[1] + 1 + len(self.ops)))
        values[:, : points.shape[1]] = points
        _run_rows(self.native(), values, np.empty(len(self.ops)))
        return values

    def needed_for(self, nodes: Integers, dimension: int) -> tuple["Tape", Integers]:
        """The part that computes those nodes, and the number that each node has there."""
        needed, lengths = np.arange(dimension + 1 + len(self.ops)) <= dimension, np.diff(self.starts)
        owners, count = np.repeat(np.arange(dimension + 1, len(needed)), lengths), 0
        needed[nodes] = True
        while count < (count := int(needed.sum())):
            needed[self.sources[needed[owners]]] = True
        numbers, ops, terms = narrow(np.cumsum(needed) - 1), needed[dimension + 1 :], needed[owners]
        starts = narrow(np.append(0, np.cumsum(lengths[ops])))
        return Tape(self.ops[ops], starts, numbers[self.sources[terms]], self.weights[terms]), numbers


class Recorder:
    """Builds a tape. Asking for the same operation twice gives the same node."""

    def __init__(self, dimension: int) -> None:
        self.one = dimension
        self._nodes: dict[tuple[int, tuple[int, ...], tuple[float, ...]], int] = {}

    def apply(self, op: Op, combination: Mapping[int, float]) -> int:
        return self._node(op, tuple(combination), tuple(combination.values()))

    def product(self, a: int, b: int) -> int:
        if self.one in (a, b):
            return a + b - self.one
        return self._node(Op.PRODUCT, (min(a, b), max(a, b)), (1.0, 1.0))

    def products(self, a: Integers, b: Integers) -> Integers:
        pairs, places = np.unique(a.astype(np.int64) << 32 | b, return_inverse=True)
        return np.array([self.product(*divmod(pair, 1 << 32)) for pair in pairs.tolist()], np.int64)[places]

    def tape(self) -> Tape:
        ops, sources, weights = zip(*self._nodes, strict=True) if self._nodes else ((), (), ())
        return Tape(
            narrow(ops),
            narrow(np.cumsum([0, *map(len, sources)])),
            narrow([source for own in sources for source in own]),
            np.array([weight for own in weights for weight in own], np.float64),
        )

    def _node(self, op: Op, sources: tuple[int, ...], weights: tuple[float, ...]) -> int:
        return self._nodes.setdefault((op.value, sources, weights), self.one + 1 + len(self._nodes))


@compiled
def run_tape(tape: NativeTape, values: Floats, slopes: Floats) -> None:
    """Fill in the nodes after the coordinates, and the derivative of each operation but the products."""
    first = len(values) - len(tape.ops)
    values[first - 1] = 1.0
    results = values[first:]
    for k in range(len(tape.ops)):
        op, start = tape.ops[k], tape.starts[k]
        if op == Op.PRODUCT.value:
            results[k] = values[tape.sources[start]] * values[tape.sources[start + np.uint32(1)]]
            continue
        total = 0.0
        for place in range(start, tape.starts[k + 1]):
            total += tape.weights[place] * values[tape.sources[place]]
        if op == Op.EXP.value:
            results[k] = slopes[k] = math.exp(total)
        elif op == Op.TANH.value:
            results[k] = math.tanh(total)
            slopes[k] = 1.0 - results[k] * results[k]
        else:
            small = math.exp(-abs(total))
            results[k] = max(total, 0.0) + math.log1p(small)
            slopes[k] = (1.0 if total > 0.0 else small) / (1.0 + small)


@compiled
def reverse_tape(tape: NativeTape, values: Floats, slopes: Floats, pulls: Floats) -> None:
    """Pass the derivative of something with respect to each node on to the nodes that it was made from."""
    own = pulls[len(values) - len(tape.ops) :]
    for k in range(len(tape.ops) - 1, -1, -1):
        start, pull = tape.starts[k], own[k]
        if tape.ops[k] == Op.PRODUCT.value:
            a, b = tape.sources[start], tape.sources[start + np.uint32(1)]
            pulls[a] += pull * values[b]
            pulls[b] += pull * values[a]
        else:
            for place in range(start, tape.starts[k + 1]):
                pulls[tape.sources[place]] += pull * slopes[k] * tape.weights[place]


@compiled_entry
def _run_rows(tape: NativeTape, values: Floats, slopes: Floats) -> None:
    for row in range(len(values)):
        run_tape(tape, values[row], slopes)
