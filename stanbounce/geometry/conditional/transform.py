"""The conditional map: `u = L^-T (z + L^-1 h)`, where `Q = L L'` and `h` depend on the other coordinates.

Those others pass through unchanged. Four optional steps keep `Q` sparse and the model Gaussian where it
would not be: `pin.py` comes before the solve, and `rotation.py`, `recursion.py` and `bounds.py` after it.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stanbounce.compilation.decorators import Floats, Integers, private_zeros
from stanbounce.compilation.vectors import copy, fill
from stanbounce.geometry.conditional import bounds, factor, pin, recursion, rotation
from stanbounce.geometry.conditional.bounds import Bounds, NativeBounds
from stanbounce.geometry.conditional.factor import Factor
from stanbounce.geometry.conditional.pin import NativePin, Pin
from stanbounce.geometry.conditional.recursion import NativeRecursion, Recursion
from stanbounce.geometry.conditional.rotation import Rotation
from stanbounce.geometry.conditional.tape import NativeTape, Tape, narrow, run_tape
from stanbounce.geometry.map import LatentMap, Pass
from stanbounce.targets.native import floats_at, indices_at

# Where each optional step's arrays begin in the table. A step is absent if its first array is empty.
_PIN = 2 * (len(NativeTape._fields) + len(Factor._fields))
_RECURSION = _PIN + 2 * len(NativePin._fields)
_BOUNDS = _RECURSION + 2 * len(NativeRecursion._fields)
_ROTATION = _BOUNDS + 2 * len(NativeBounds._fields)


def _passes(table: Any, which: int, source: int, out: int, size: int) -> float:
    tape = NativeTape(
        indices_at(table[0], table[1]),
        indices_at(table[2], table[3]),
        indices_at(table[4], table[5]),
        floats_at(table[6], table[7]),
    )
    native = Factor(
        indices_at(table[8], table[9]),
        indices_at(table[10], table[11]),
        indices_at(table[12], table[13]),
        indices_at(table[14], table[15]),
        indices_at(table[16], table[17]),
        indices_at(table[18], table[19]),
        indices_at(table[20], table[21]),
        floats_at(table[22], table[23]),
        floats_at(table[24], table[25]),
        floats_at(table[26], table[27]),
        floats_at(table[28], table[29]),
        floats_at(table[30], table[31]),
        floats_at(table[32], table[33]),
        floats_at(table[34], table[35]),
        floats_at(table[36], table[37]),
        floats_at(table[38], table[39]),
        floats_at(table[40], table[41]),
    )
    result = floats_at(out, size)
    copy(result, floats_at(source, size))
    if which == Pass.PULL_BACK.value:
        fill(native.node_pulls, 0.0)
        if table[_BOUNDS + 1]:
            bounds.pull_back(bounds.unpack(table, _BOUNDS), result)
        if table[_RECURSION + 1]:
            recursion.pull_back(recursion.unpack(table, _RECURSION), native.values, native.node_pulls, result)
        rotation.run(table, _ROTATION, which, result)
        factor.reverse_solve(native, result)
        if table[_PIN + 1]:
            pin.pull_back(pin.unpack(table, _PIN), native, result)
        factor.reverse_factorise(native)
        factor.reverse_assemble(native, tape, result)
        return 0.0

    if which == Pass.INVERSE.value and table[_BOUNDS + 1]:
        bounds.invert(bounds.unpack(table, _BOUNDS), result)
    if which == Pass.INVERSE.value and table[_RECURSION + 1]:
        copy(native.values[:size], result)
        run_tape(tape, native.values, native.slopes)
        recursion.invert(recursion.unpack(table, _RECURSION), native.values, result)
        native.values[size] = 0.0  # The factor no longer goes with these values.
    if which == Pass.INVERSE.value:
        rotation.run(table, _ROTATION, which, result)
    if factor.assemble(native, tape, result):
        factor.factorise(native)
        if table[_PIN + 1]:
            pin.prepare(pin.unpack(table, _PIN), native)
    if which == Pass.INVERSE.value:
        factor.multiply(native, result)
        if table[_PIN + 1]:
            pin.invert(pin.unpack(table, _PIN), native, result)
        return 0.0

    log_jacobian = native.solution[len(native.latent) + 1]
    if table[_PIN + 1]:
        log_jacobian += pin.forward(pin.unpack(table, _PIN), native, result)
    factor.solve(native, result)
    rotation.run(table, _ROTATION, which, result)
    if table[_RECURSION + 1]:
        log_jacobian += recursion.forward(recursion.unpack(table, _RECURSION), native.values, result)
    if table[_BOUNDS + 1]:
        log_jacobian += bounds.forward(bounds.unpack(table, _BOUNDS), result)
    return log_jacobian


@dataclass(frozen=True)
class Conditional(LatentMap):
    """Every array of integers is `narrow`."""

    tape: Tape
    latent: Integers  # The coordinate of each column, in the order of elimination.
    given: Integers  # The other coordinates.
    starts: Integers  # Of the columns, and the end of the last.
    rows: Integers
    # For each pair of a column's entries, in the order of `factorise`, the entry that their product is taken
    # from. Left out where those are all of a later column, which makes a dense update.
    targets: Integers
    # Each term adds a coefficient times a node of the tape to an entry.
    slots: Integers
    nodes: Integers
    coefficients: Floats
    floors: Floats  # Of each pivot.
    pin: Pin = pin.NONE
    recursion: Recursion = recursion.NONE
    bounds: Bounds = bounds.NONE
    rotation: Rotation = rotation.NONE

    passes = _passes

    @classmethod
    def of_steps(cls, dimension: int, tape: Tape, **steps: Any) -> "Conditional":
        """With no latent values, so that only the steps after the solve act."""
        none, every, starts = map(narrow, (np.empty(0), np.arange(dimension), np.zeros(1)))
        return cls(tape, none, every, starts, none, none, none, none, np.empty(0), np.empty(0), **steps)

    def cost(self) -> float:
        products = float(np.sum(np.diff(self.starts).astype(float) ** 2)) / 2
        linear = 0.5 * (len(self.rows) + len(self.slots)) + len(self.tape.ops) + 12 * len(self.latent)
        return 0.2 * products + 0.4 * len(self.targets) + linear + 0.25 * self.rotation.basis.size

    def pruned(self) -> "Conditional":
        """Without the operations that a fit recorded and did not use in the end."""
        series = self.recursion
        used = np.concatenate([self.nodes, series.scales, series.nodes])
        tape, numbers = self.tape.needed_for(used, len(self.latent) + len(self.given))
        series = replace(series, scales=numbers[series.scales], nodes=numbers[series.nodes])
        return replace(self, tape=tape, nodes=numbers[self.nodes], recursion=series)

    def arrays(self) -> list[Any]:
        count, entries, ops = len(self.latent), len(self.rows), len(self.tape.ops)
        dimension = count + len(self.given)
        nodes = dimension + 1 + ops
        sizes = nodes, ops, nodes, entries, entries, count, count + 2, count + 1
        structure = self.latent, self.given, self.starts, self.rows, self.targets, self.slots, self.nodes
        return [
            *(*self.tape.native(), *structure, self.coefficients, self.floors, *map(private_zeros, sizes)),
            *(*self.pin.native(count), *self.recursion.native(dimension), *self.bounds.native()),
            *self.rotation.native(),
        ]
