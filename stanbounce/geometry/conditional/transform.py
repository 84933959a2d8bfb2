"""The conditional map: `u = L^-T (z + L^-1 h)`, where `Q = L L'` and `h` depend on the other coordinates.

Those others pass through unchanged. Four optional steps keep `Q` sparse and the model Gaussian where it
would not be: `pin.py` comes before the solve, and `rotation.py`, `recursion.py` and `bounds.py` after it.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stanbounce.compilation.layout import derived
from stanbounce.compilation.vectors import copy, fill
from stanbounce.geometry.conditional import bounds, factor, pin, recursion, rotation
from stanbounce.geometry.conditional.bounds import Bounds
from stanbounce.geometry.conditional.factor import Factor
from stanbounce.geometry.conditional.pin import Pin
from stanbounce.geometry.conditional.recursion import Recursion
from stanbounce.geometry.conditional.rotation import Rotation
from stanbounce.geometry.conditional.tape import Tape, narrow, run_tape
from stanbounce.geometry.map import LatentMap, Pass
from stanbounce.targets.native import floats_at


def _passes(native: "Conditional", which: int, source: int, out: int, size: int) -> float:
    result, pinned = floats_at(out, size), len(native.pin.columns) > 0
    copy(result, floats_at(source, size))
    if which == Pass.PULL_BACK.value:
        fill(native.node_pulls, 0.0)
        bounds.pull_back(native.bounds, result)
        recursion.pull_back(native.recursion, native.values, native.node_pulls, result)
        rotation.run(native.rotation, which, result)
        factor.reverse_solve(native, result)
        if pinned:
            pin.pull_back(native.native_pin, native, result)
        factor.reverse_factorise(native)
        factor.reverse_assemble(native, result)
        return 0.0

    if which == Pass.INVERSE.value:
        bounds.invert(native.bounds, result)
        if len(native.recursion.members):
            copy(native.values[:size], result)
            run_tape(native.native_tape, native.values, native.slopes)
            recursion.invert(native.recursion, native.values, result)
            native.values[size] = 0.0  # The factor no longer goes with these values.
        rotation.run(native.rotation, which, result)
    if factor.assemble(native, result):
        factor.factorise(native)
        if pinned:
            pin.prepare(native.native_pin, native)
    if which == Pass.INVERSE.value:
        factor.multiply(native, result)
        if pinned:
            pin.invert(native.native_pin, native, result)
        return 0.0

    log_jacobian = native.solution[len(native.latent) + 1]
    if pinned:
        log_jacobian += pin.forward(native.native_pin, native, result)
    factor.solve(native, result)
    rotation.run(native.rotation, which, result)
    log_jacobian += recursion.forward(native.recursion, native.values, result)
    return log_jacobian + bounds.forward(native.bounds, result)


@dataclass(frozen=True)
class Conditional(Factor, LatentMap):
    """Every array of integers is `narrow`."""

    pin: Pin = pin.NONE
    recursion: Recursion = recursion.NONE
    bounds: Bounds = bounds.NONE
    rotation: Rotation = rotation.NONE

    native_pin = derived(lambda self: self.pin.native(len(self.latent)))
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
