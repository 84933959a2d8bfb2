"""A learned change of variables that straightens funnels and bananas, and evens out skew and heavy tails.

A few coordinates are hubs, typically log scales. Each coordinate `i` of a position `z` becomes

    w[i] = shift + exp(log_scale) * (offset + shape(z[i]))
    shape(z) = sinh(tail * (z + skew * bend(z))) / tail

where `shift`, `log_scale` and `offset` are each linear in the features: 1, and then `w[hub]` and
`bend(w[hub])` for each hub. A hub depends on earlier hubs only, so the Jacobian is triangular. Partial
non-centring of a hierarchical model is a special case. A `tail` of 0 stands for the limit, with no sinh.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from stanbounce.compilation.decorators import (
    Floats,
    Integers,
    as_floats,
    as_integers,
    compiled,
    compiled_entry,
    compiled_sum,
    private_zeros,
)
from stanbounce.compilation.vectors import add_scaled, copy

RADIUS = 2.0  # Of `bend`: a parabola within this distance of 0, and straight lines far beyond it.
HUB_RADIUS = 1.0  # The same, for the features.
_NO_TAIL = 1e-20  # Too small to change anything, and safe to divide by.


def bend(values: Floats, radius: float) -> Floats:
    return np.sqrt(values * values + radius**2) - radius


def features_of(hub_values: Floats) -> Floats:
    """(..., hub) to (..., 1 + 2 * hub)."""
    features = np.ones((*hub_values.shape[:-1], 1 + 2 * hub_values.shape[-1]))
    features[..., 1::2], features[..., 2::2] = hub_values, bend(hub_values, HUB_RADIUS)
    return features


class NativeWarp(NamedTuple):
    hubs: Integers
    shift: Floats
    log_scale: Floats
    offset: Floats
    skew: Floats
    tail: Floats
    reach: Floats
    work: Floats  # Left by `warp_position` for `warp_gradient`.


class Whitened(NamedTuple):
    """Rows of positions, and the gradients of the potential there."""

    positions: Floats
    gradients: Floats
    log_jacobian: Floats  # Of the warp. The potential is `-log_density - log_jacobian`.


@dataclass(frozen=True)
class Warp:
    """The default is no warp at all."""

    hubs: Integers = field(default_factory=lambda: np.empty(0, np.int64))
    shift: Floats = field(default_factory=lambda: np.empty((0, 0)))  # (feature, dimension)
    log_scale: Floats = field(default_factory=lambda: np.empty((0, 0)))
    offset: Floats = field(default_factory=lambda: np.empty((0, 0)))
    skew: Floats = field(default_factory=lambda: np.empty(0))  # Each within (-1, 1).
    tail: Floats = field(default_factory=lambda: np.empty(0))  # Each 0 or more.
    # (2, hub): below and above these values, a hub's features stay as they are.
    reach: Floats = field(default_factory=lambda: np.empty((2, 0)))

    def __bool__(self) -> bool:
        return len(self.skew) > 0

    def apply(self, positions: Floats) -> Floats:
        tail = np.maximum(self.tail, _NO_TAIL)
        shaped = warped = np.sinh(tail * (positions + self.skew * bend(positions, RADIUS))) / tail
        for _ in range(len(self.hubs) + 1):  # Each pass settles one more hub.
            features = features_of(warped[..., self.hubs].clip(*self.reach))
            unscaled = features @ self.offset + shaped
            warped = features @ self.shift + np.exp(features @ self.log_scale) * unscaled
        return warped

    def undo(self, warped: Floats, gradients: Floats) -> Whitened:
        """`gradients` are those of the potential with respect to `warped`."""
        rows = as_floats(np.atleast_2d(warped))
        found = Whitened(np.empty_like(rows), np.array(gradients, order="C", ndmin=2), np.empty(len(rows)))
        _unwarp_rows(self.native(), rows, found)
        return found if warped.ndim > 1 else Whitened(*(array[0] for array in found))

    def native(self) -> NativeWarp:
        shift, log_scale, offset = map(as_floats, (self.shift, self.log_scale, self.offset))
        skew, tail, reach = map(as_floats, (self.skew, self.tail, self.reach))
        work = private_zeros(7, len(skew))
        return NativeWarp(as_integers(self.hubs), shift, log_scale, offset, skew, tail, reach, work)


# The rows of `NativeWarp.work`. SPREAD is `w - shift`, and PULL is the gradient with respect to `shape(z)`.
SPREAD, SCALE, PULL, _SLOPE, _CURVE, _WARPED, _LEVER = range(7)


@compiled
def _shape(warp: NativeWarp, position: Floats) -> float:
    """Set the spread to `shape(position)`, with its slope and that slope's log derivative.

    Returns the sum of the log slopes.
    """
    spread, slope, curve = warp.work[SPREAD], warp.work[_SLOPE], warp.work[_CURVE]
    for i in range(len(position)):
        root = math.sqrt(position[i] * position[i] + RADIUS**2)
        spread[i] = position[i] + warp.skew[i] * (root - RADIUS)
        slope[i] = 1.0 + warp.skew[i] * position[i] / root
        curve[i] = warp.skew[i] * RADIUS**2 / (root * root * root * slope[i])
    log_slope, product = 0.0, 1.0  # One logarithm serves many slopes.
    for i in range(len(position)):
        tail = warp.tail[i]
        if tail > 0.0:
            rise = math.exp(tail * spread[i])
            sinh, cosh = 0.5 * (rise - 1.0 / rise), 0.5 * (rise + 1.0 / rise)
            spread[i] = sinh / tail
            curve[i] += tail * slope[i] * sinh / cosh
            slope[i] *= cosh
        product *= slope[i]
        if not 1e-100 < product < 1e100:
            log_slope, product = log_slope + math.log(product), 1.0
    return log_slope + math.log(product)


@compiled
def _add_hub(
    warp: NativeWarp, k: int, value: float, shift: Floats, log_scale: Floats, offset: Floats
) -> None:
    value = min(max(value, warp.reach[0, k]), warp.reach[1, k])
    bent = math.sqrt(value * value + HUB_RADIUS**2) - HUB_RADIUS
    line, curve = 1 + 2 * k, 2 + 2 * k
    for i in range(len(shift)):
        shift[i] += value * warp.shift[line, i] + bent * warp.shift[curve, i]
        log_scale[i] += value * warp.log_scale[line, i] + bent * warp.log_scale[curve, i]
        offset[i] += value * warp.offset[line, i] + bent * warp.offset[curve, i]


@compiled
def warp_position(warp: NativeWarp, position: Floats, warped: Floats) -> float:
    """Set `warped`, and return the log of the Jacobian determinant."""
    log_jacobian = _shape(warp, position)
    spread, scale = warp.work[SPREAD], warp.work[SCALE]
    add_scaled(spread, 1.0, warp.offset[0])
    log_scale = scale  # Until the last loop.
    copy(warped, warp.shift[0])
    copy(log_scale, warp.log_scale[0])
    for k in range(len(warp.hubs)):
        hub = warp.hubs[k]
        value = warped[hub] + math.exp(log_scale[hub]) * spread[hub]
        _add_hub(warp, k, value, warped, log_scale, spread)
    for i in range(len(position)):
        log_jacobian += log_scale[i]
        scale[i] = math.exp(log_scale[i])
        spread[i] *= scale[i]
        warped[i] += spread[i]
    copy(warp.work[_WARPED], warped)
    return log_jacobian


@compiled_sum
def _pull_on_hub(warp: NativeWarp, k: int, bend_slope: float, gradient: Floats) -> float:
    line, curve, pull = 1 + 2 * k, 2 + 2 * k, 0.0
    for i in range(len(gradient)):
        pull += (
            gradient[i] * (warp.shift[line, i] + bend_slope * warp.shift[curve, i])
            + warp.work[_LEVER, i] * (warp.log_scale[line, i] + bend_slope * warp.log_scale[curve, i])
            + warp.work[PULL, i] * (warp.offset[line, i] + bend_slope * warp.offset[curve, i])
        )
    return pull


@compiled
def warp_gradient(warp: NativeWarp, gradient: Floats) -> None:
    """Turn a gradient with respect to the last warped position into one with respect to the position."""
    spread, scale, lever, scaled = (
        warp.work[SPREAD],
        warp.work[SCALE],
        warp.work[_LEVER],
        warp.work[PULL],
    )
    for i in range(len(gradient)):
        lever[i], scaled[i] = gradient[i] * spread[i] - 1.0, gradient[i] * scale[i]
    for k in range(len(warp.hubs) - 1, -1, -1):
        hub = warp.hubs[k]
        value = warp.work[_WARPED, hub]
        if not warp.reach[0, k] <= value <= warp.reach[1, k]:
            continue
        gradient[hub] += _pull_on_hub(warp, k, value / math.sqrt(value * value + HUB_RADIUS**2), gradient)
        lever[hub], scaled[hub] = gradient[hub] * spread[hub] - 1.0, gradient[hub] * scale[hub]
    for i in range(len(gradient)):
        gradient[i] = scaled[i] * warp.work[_SLOPE, i] - warp.work[_CURVE, i]


@compiled
def unwarp(warp: NativeWarp, warped: Floats, position: Floats, gradient: Floats) -> float:
    """Set `position` from `warped`, and then do as `warp_position` and `warp_gradient` do."""
    shift, log_scale, offset = warp.work[_WARPED], warp.work[SCALE], warp.work[SPREAD]
    copy(shift, warp.shift[0])
    copy(log_scale, warp.log_scale[0])
    copy(offset, warp.offset[0])
    for k in range(len(warp.hubs)):
        _add_hub(warp, k, warped[warp.hubs[k]], shift, log_scale, offset)
    for i in range(len(position)):
        skew, tail = warp.skew[i], warp.tail[i]
        skewed = (warped[i] - shift[i]) * math.exp(-log_scale[i]) - offset[i]
        if tail > 0.0:
            skewed = math.asinh(tail * skewed) / tail
        lifted, flatness = skewed + skew * RADIUS, 1.0 - skew * skew
        position[i] = (lifted - skew * math.sqrt(lifted * lifted + flatness * RADIUS**2)) / flatness
    log_jacobian = warp_position(warp, position, shift)
    warp_gradient(warp, gradient)
    return log_jacobian


@compiled_entry
def _unwarp_rows(warp: NativeWarp, warped: Floats, found: Whitened) -> None:
    for row in range(len(warped)):
        found.log_jacobian[row] = unwarp(warp, warped[row], found.positions[row], found.gradients[row])
