"""A learned change of variables that straightens funnels and bananas, and evens out skew and heavy tails.

A few coordinates are parents, typically log scales. Each coordinate `i` of a position `z` becomes

    w[i] = shift + exp(log_scale) * (offset + shape(z[i]))
    shape(z) = sinh(tail * (z + skew * bend(z))) / tail

where `shift`, `log_scale` and `offset` are each linear in the features: 1, and then `w[parent]` and
`bend(w[parent])` for each parent. A parent depends on earlier parents only, so the Jacobian is triangular.
Partial non-centring of a hierarchical model is a special case. A `tail` of 0 stands for the limit, with no
sinh.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stanbounce.compilation.decorators import (
    Floats,
    Integers,
    aligned_zeros,
    as_floats,
    as_integers,
    compiled,
)
from stanbounce.compilation.exponential import exp
from stanbounce.compilation.lanes import LANES, add_up, load, put, repeated, square_root, store, take
from stanbounce.compilation.vectors import log_product
from stanbounce.geometry.map import Map, Pass
from stanbounce.targets.native import floats_at

RADIUS = 2.0  # Of `bend`: a parabola within this distance of 0, and straight lines far beyond it.
PARENT_RADIUS = 1.0  # The same, for the features.

# The rows of `NativeWarp.work`. _SPREAD is `w - shift`, and _PULL is the gradient with respect to `shape(z)`.
# _SCALE holds its logarithm while that is added up, and _CURVE is the derivative of the log of _SLOPE.
_WORK_ROWS = 10
_SPREAD, _SCALE, _PULL, _SHIFT, _SLOPE, _CURVE, _GRADIENT, _LEVER, _PARENT_VALUE, _PARENT_SLOPE = range(
    _WORK_ROWS
)
# The rows of `NativeWarp.shapes`. _PLAIN is 1 where there is no tail, and _HALF_WIDTH is 0 there.
_SHAPE_ROWS = 4
_SKEW, _TAIL, _HALF_WIDTH, _PLAIN = range(_SHAPE_ROWS)


def bend(values: Floats, radius: float) -> Floats:
    return np.sqrt(values * values + radius**2) - radius


def features_of(parent_values: Floats) -> Floats:
    """(..., parent) to (..., 1 + 2 * parent)."""
    features = np.ones((*parent_values.shape[:-1], 1 + 2 * parent_values.shape[-1]))
    features[..., 1::2], features[..., 2::2] = parent_values, bend(parent_values, PARENT_RADIUS)
    return features


class NativeWarp(NamedTuple):
    """Every matrix but `reach` is padded with coordinates that the warp leaves at 0."""

    parents: Integers
    shift: Floats
    log_scale: Floats
    offset: Floats
    shapes: Floats
    work: Floats  # Left by `warp_position` for `warp_gradient`.
    reach: Floats


def _passes(warp: NativeWarp, which: int, source: int, out: int, size: int) -> float:
    given, result = floats_at(source, size), floats_at(out, size)
    if which == Pass.FORWARD.value:
        return warp_position(warp, given, result)
    if which == Pass.PULL_BACK.value:
        warp_gradient(warp, given, result)
    else:
        unwarp(warp, given, result)
    return 0.0


@dataclass(frozen=True)
class Warp(Map):
    parents: Integers
    shift: Floats  # (feature, dimension)
    log_scale: Floats
    offset: Floats
    skew: Floats  # Each within (-1, 1).
    tail: Floats  # Each 0 or more.
    reach: Floats  # (2, parent): below and above these values, a parent's features stay as they are.

    passes = _passes

    def arrays(self) -> NativeWarp:
        size, features = len(self.skew), len(self.shift)
        block = aligned_zeros(3 * features + _SHAPE_ROWS + _WORK_ROWS, size)
        shift, log_scale, offset = block[: 3 * features].reshape(3, features, -1)
        shapes, work = block[3 * features : -_WORK_ROWS], block[-_WORK_ROWS:]
        shift[:, :size], log_scale[:, :size], offset[:, :size] = self.shift, self.log_scale, self.offset
        shapes[_SKEW, :size], shapes[_TAIL, :size] = self.skew, self.tail
        shapes[_PLAIN] = shapes[_TAIL] == 0
        shapes[_HALF_WIDTH] = (0.5 - 0.5 * shapes[_PLAIN]) / (shapes[_TAIL] + shapes[_PLAIN])
        parents, reach = as_integers(self.parents), as_floats(self.reach)
        return NativeWarp(parents, shift, log_scale, offset, shapes, work, reach)


@compiled
def _shape(warp: NativeWarp, position: Floats) -> None:
    """Find `shape(position)` and its slopes, and begin each linear function with its constant."""
    shapes, work = warp.shapes, warp.work
    for i in range(0, len(position), LANES):
        z, skew, tail = take(position, i), load(shapes, _SKEW, i), load(shapes, _TAIL, i)
        root = square_root(z * z + RADIUS * RADIUS)
        inverse = 1.0 / root
        shaped, slope = z + skew * (root - RADIUS), 1.0 + skew * z * inverse
        curve = skew * (RADIUS * RADIUS) * inverse * (inverse * inverse)
        if add_up(tail) > 0.0:
            up = exp(tail * shaped)
            down = 1.0 / up
            cosh = 0.5 * (up + down)
            shaped = load(shapes, _PLAIN, i) * shaped + load(shapes, _HALF_WIDTH, i) * (up - down)
            curve, slope = curve * cosh + 0.5 * tail * slope * slope * (up - down), slope * cosh
        store(work, _SLOPE, i, slope)
        store(work, _CURVE, i, curve / slope)
        store(work, _SPREAD, i, load(warp.offset, 0, i) + shaped)
        store(work, _SCALE, i, load(warp.log_scale, 0, i))
        store(work, _SHIFT, i, load(warp.shift, 0, i))


@compiled
def _add_parent(warp: NativeWarp, k: int, warped: float, size: int) -> None:
    """Add a parent's features to the linear functions, given its warped value."""
    work, line, curve = warp.work, 1 + 2 * k, 2 + 2 * k
    low, high = warp.reach[0, k], warp.reach[1, k]
    value = low if warped < low else high if warped > high else warped
    root = math.sqrt(value * value + PARENT_RADIUS * PARENT_RADIUS)
    work[_PARENT_VALUE, k], work[_PARENT_SLOPE, k], bent = warped, value / root, root - PARENT_RADIUS
    for i in range(0, size, LANES):
        shift = load(work, _SHIFT, i) + value * load(warp.shift, line, i)
        log_scale = load(work, _SCALE, i) + value * load(warp.log_scale, line, i)
        offset = load(work, _SPREAD, i) + value * load(warp.offset, line, i)
        store(work, _SHIFT, i, shift + bent * load(warp.shift, curve, i))
        store(work, _SCALE, i, log_scale + bent * load(warp.log_scale, curve, i))
        store(work, _SPREAD, i, offset + bent * load(warp.offset, curve, i))


@compiled
def warp_position(warp: NativeWarp, position: Floats, warped: Floats) -> float:
    """Set `warped`, and return the log of the Jacobian determinant."""
    work, size, log_scales = warp.work, len(position), repeated(0.0)
    _shape(warp, position)
    log_slopes = log_product(work[_SLOPE][:size])
    for k in range(len(warp.parents)):
        parent = np.uint64(warp.parents[k])
        _add_parent(warp, k, work[_SHIFT, parent] + exp(work[_SCALE, parent]) * work[_SPREAD, parent], size)
    for i in range(0, size, LANES):
        log_scales += load(work, _SCALE, i)
        scale = exp(load(work, _SCALE, i))
        spread = scale * load(work, _SPREAD, i)
        store(work, _SCALE, i, scale)
        store(work, _SPREAD, i, spread)
        put(warped, i, load(work, _SHIFT, i) + spread)
    return add_up(log_scales) + log_slopes


@compiled
def _pull_on_parent(warp: NativeWarp, k: int, size: int) -> float:
    work, line, curve = warp.work, 1 + 2 * k, 2 + 2 * k
    by_line = by_curve = repeated(0.0)
    for i in range(0, size, LANES):
        gradient, lever, pull = load(work, _GRADIENT, i), load(work, _LEVER, i), load(work, _PULL, i)
        by_line += (
            gradient * load(warp.shift, line, i)
            + lever * load(warp.log_scale, line, i)
            + pull * load(warp.offset, line, i)
        )
        by_curve += (
            gradient * load(warp.shift, curve, i)
            + lever * load(warp.log_scale, curve, i)
            + pull * load(warp.offset, curve, i)
        )
    return add_up(by_line + work[_PARENT_SLOPE, k] * by_curve)


@compiled
def warp_gradient(warp: NativeWarp, given: Floats, out: Floats) -> None:
    """From a gradient with respect to the last warped position, find that with respect to the position."""
    work, size = warp.work, len(given)
    for i in range(0, size, LANES):
        gradient = take(given, i)
        store(work, _GRADIENT, i, gradient)
        store(work, _LEVER, i, gradient * load(work, _SPREAD, i) - 1.0)
        store(work, _PULL, i, gradient * load(work, _SCALE, i))
    for k in range(len(warp.parents) - 1, -1, -1):
        if warp.reach[0, k] <= work[_PARENT_VALUE, k] <= warp.reach[1, k]:
            parent = np.uint64(warp.parents[k])
            work[_GRADIENT, parent] = total = work[_GRADIENT, parent] + _pull_on_parent(warp, k, size)
            work[_LEVER, parent] = total * work[_SPREAD, parent] - 1.0
            work[_PULL, parent] = total * work[_SCALE, parent]
    for i in range(0, size, LANES):
        put(out, i, load(work, _PULL, i) * load(work, _SLOPE, i) - load(work, _CURVE, i))


@compiled
def unwarp(warp: NativeWarp, warped: Floats, position: Floats) -> None:
    """Set `position` from `warped`."""
    work, size = warp.work, len(position)
    for i in range(0, size, LANES):
        store(work, _SPREAD, i, load(warp.offset, 0, i))
        store(work, _SCALE, i, load(warp.log_scale, 0, i))
        store(work, _SHIFT, i, load(warp.shift, 0, i))
    for k in range(len(warp.parents)):
        _add_parent(warp, k, warped[warp.parents[k]], size)
    for i in range(0, size, LANES):
        scaled = (take(warped, i) - load(work, _SHIFT, i)) / exp(load(work, _SCALE, i))
        store(work, _SPREAD, i, scaled - load(work, _SPREAD, i))
    for i in range(size):
        tail = warp.shapes[_TAIL, i]
        if tail > 0.0:
            work[_SPREAD, i] = math.asinh(tail * work[_SPREAD, i]) / tail
    for i in range(0, size, LANES):
        skew = load(warp.shapes, _SKEW, i)
        lifted, flatness = load(work, _SPREAD, i) + skew * RADIUS, 1.0 - skew * skew
        root = square_root(lifted * lifted + flatness * (RADIUS * RADIUS))
        put(position, i, (lifted - skew * root) / flatness)
