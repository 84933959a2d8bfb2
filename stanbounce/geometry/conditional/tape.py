"""Functions of the parents, as a list of simple operations that compiled code can run and differentiate.

The nodes are the coordinates, then the constant 1, and then one node for each operation.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from stanbounce.compilation.borrowing import by_address
from stanbounce.compilation.decorators import Floats, Integers, compiled, compiled_entry
from stanbounce.compilation.exponential import exp
from stanbounce.compilation.lanes import LANES, put, repeated, square_root, take

_SERIES_PAIRS = 9  # Of terms of `atanh`, for full precision up to 1 / 3.


class Op(IntEnum):
    """Each but the product is applied to a linear combination of earlier nodes."""

    PRODUCT = 0
    EXP = 1
    SOFTPLUS = 2
    TANH = 3
    # `log(tan(logistic(x) pi / 2))`, the usual way to write a half-Cauchy scale as a uniform one.
    LOG_TAN = 4


def narrow(indices: ArrayLike) -> Integers:
    """As `uint32`, which spares compiled code its tests for negative indices."""
    return cast(Integers, np.asarray(indices).astype(np.uint32))


@by_address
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
        depths, earlier = np.zeros(len(needed), np.int64), -1
        while earlier < (earlier := int(depths.sum())):
            np.maximum.at(depths, owners, depths[self.sources] + 1)
        # Like operations that are equally deep lie together, for `run_tape` to take several at a time.
        ops = np.flatnonzero(needed[dimension + 1 :])
        ops = ops[np.lexsort((self.ops[ops], depths[dimension + 1 + ops]))]
        numbers = narrow(np.arange(len(needed)))
        numbers[dimension + 1 + ops] = dimension + 1 + np.arange(len(ops))
        starts = np.append(0, np.cumsum(lengths[ops], dtype=np.int64))
        terms = np.arange(starts[-1]) + np.repeat(self.starts[ops] - starts[:-1], lengths[ops])
        return Tape(self.ops[ops], narrow(starts), numbers[self.sources[terms]], self.weights[terms]), numbers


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

    def powers(self, nodes: Integers, power: float) -> Integers:
        """Of nodes that are exponentials."""
        made = list(self._nodes)
        laws = (made[node - self.one - 1][1:] for node in nodes.tolist())
        return np.array([self._node(Op.EXP, on, tuple(power * c for c in by)) for on, by in laws], np.int64)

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
def _apply_softplus(values: Floats, slopes: Floats) -> None:
    """With `log(1 + x) = 2 atanh(x / (2 + x))`."""
    for i in range(0, len(values), LANES):
        value = take(values, i)
        size = square_root(value * value)
        small = exp(0.0 - size)
        ratio, even, odd = small / (2.0 + small), repeated(0.0), repeated(0.0)
        square = ratio * ratio
        for pair in range(_SERIES_PAIRS - 1, -1, -1):
            even = even * (square * square) + 2.0 / (4 * pair + 1)
            odd = odd * (square * square) + 2.0 / (4 * pair + 3)
        put(values, i, 0.5 * (value + size) + ratio * (even + square * odd))
        put(slopes, i, exp(0.5 * (value - size)) / (1.0 + small))


@compiled
def _apply(op: int, values: Floats, slopes: Floats) -> None:
    if op == Op.SOFTPLUS.value:
        _apply_softplus(values, slopes)
    elif op == Op.EXP.value:
        for i in range(0, len(values), LANES):
            result = exp(take(values, i))
            put(values, i, result)
            put(slopes, i, result)
    elif op == Op.LOG_TAN.value:
        for i in range(len(values)):
            share = 1.0 / (1.0 + math.exp(abs(values[i])))
            tan = math.tan(0.5 * math.pi * share)
            values[i] = math.copysign(math.log(tan), values[i])
            slopes[i] = 0.5 * math.pi * share * (1.0 - share) * (tan + 1.0 / tan)
    else:
        for i in range(len(values)):
            values[i] = math.tanh(values[i])
            slopes[i] = 1.0 - values[i] * values[i]


@compiled
def run_tape(tape: NativeTape, values: Floats, slopes: Floats) -> None:
    """Fill in the nodes after the coordinates, and the derivative of each operation but the products."""
    first, k = len(values) - len(tape.ops), 0
    values[first - 1] = 1.0
    results = values[first:]
    while k < len(results):
        op, begun = tape.ops[k], k
        while k < len(results) and tape.ops[k] == op:
            start, total, waits = tape.starts[k], 0.0, False
            if op == Op.PRODUCT.value:
                total = values[tape.sources[start]] * values[tape.sources[start + np.uint32(1)]]
            else:
                for place in range(start, tape.starts[k + 1]):
                    total += tape.weights[place] * values[tape.sources[place]]
                    waits |= tape.sources[place] >= first + begun
            if waits:
                break
            results[k], k = total, k + 1
        if op != Op.PRODUCT.value:
            _apply(op, results[begun:k], slopes[begun:k])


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
