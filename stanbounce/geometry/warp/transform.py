"""A learned change of variables that straightens funnels and bananas, and evens out skew and heavy tails.

A few coordinates are hubs, typically log scales. Each coordinate `i` of a position `z` becomes

    w[i] = shift + exp(log_scale) * (offset + shape(z[i]))
    shape(z) = sinh(tail * (z + skew * bend(z))) / tail

where `shift`, `log_scale` and `offset` are each linear in the features: 1, and then `w[hub]` and
`bend(w[hub])` for each hub. A hub depends on earlier hubs only, so the Jacobian is triangular. Partial
non-centring of a hierarchical model is a special case. A `tail` of 0 stands for the limit, with no sinh.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from stanbounce.compilation.decorators import (
    Floats,
    Integers,
    as_floats,
    as_integers,
    compiled,
    compiled_sum,
    private_zeros,
)
from stanbounce.compilation.exponential import exponentiate
from stanbounce.compilation.vectors import copy, log_product, total
from stanbounce.geometry.map import Map, Pass
from stanbounce.targets.native import floats_at, integers_at, matrix_at

RADIUS = 2.0  # Of `bend`: a parabola within this distance of 0, and straight lines far beyond it.
HUB_RADIUS = 1.0  # The same, for the features.
_WORK_ROWS = 7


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
    tailed: Integers  # The coordinates whose tail is not 0.
    work: Floats  # Left by `warp_position` for `warp_gradient`.


def _passes(table: Any, which: int, source: int, out: int, size: int) -> float:
    hubs = integers_at(table[0], table[1])
    features = 1 + 2 * len(hubs)
    warp = NativeWarp(
        hubs,
        matrix_at(table[2], features, size),
        matrix_at(table[4], features, size),
        matrix_at(table[6], features, size),
        floats_at(table[8], size),
        floats_at(table[10], size),
        matrix_at(table[12], 2, len(hubs)),
        integers_at(table[14], table[15]),
        matrix_at(table[16], _WORK_ROWS, size),
    )
    given, result = floats_at(source, size), floats_at(out, size)
    if which == Pass.FORWARD.value:
        return warp_position(warp, given, result)
    if which == Pass.PULL_BACK.value:
        copy(result, given)
        warp_gradient(warp, result)
    else:
        unwarp(warp, given, result)
    return 0.0


@dataclass(frozen=True)
class Warp(Map):
    hubs: Integers
    shift: Floats  # (feature, dimension)
    log_scale: Floats
    offset: Floats
    skew: Floats  # Each within (-1, 1).
    tail: Floats  # Each 0 or more.
    reach: Floats  # (2, hub): below and above these values, a hub's features stay as they are.

    passes = _passes

    def arrays(self) -> NativeWarp:
        shift, log_scale, offset = map(as_floats, (self.shift, self.log_scale, self.offset))
        skew, tail, reach = map(as_floats, (self.skew, self.tail, self.reach))
        work = private_zeros(_WORK_ROWS, len(skew))
        return NativeWarp(
            as_integers(self.hubs),
            shift,
            log_scale,
            offset,
            skew,
            tail,
            reach,
            np.flatnonzero(tail > 0),
            work,
        )


# The rows of `NativeWarp.work`. SPREAD is `w - shift`, and PULL is the gradient with respect to `shape(z)`.
SPREAD, SCALE, PULL, _SLOPE, _CURVE, _WARPED, _LEVER = range(_WORK_ROWS)


@compiled
def _shape(warp: NativeWarp, position: Floats) -> float:
    """Set the spread to `shape(position)`, with its slope and that slope's log derivative.

    Returns the sum of the log slopes.
    """
    spread, slope, curve = warp.work[SPREAD], warp.work[_SLOPE], warp.work[_CURVE]
    rise = warp.work[PULL]  # It is free until the gradient.
    # Loops that each write to one array, because those with more do not vectorise.
    for i in range(len(position)):
        curve[i] = math.sqrt(position[i] * position[i] + RADIUS * RADIUS)
    for i in range(len(position)):
        spread[i] = position[i] + warp.skew[i] * (curve[i] - RADIUS)
    for i in range(len(position)):
        slope[i] = 1.0 + warp.skew[i] * position[i] / curve[i]
    for i in range(len(position)):
        curve[i] = warp.skew[i] * (RADIUS * RADIUS) / (curve[i] * curve[i] * curve[i] * slope[i])
    for k in range(len(warp.tailed)):
        rise[k] = warp.tail[warp.tailed[k]] * spread[warp.tailed[k]]
    exponentiate(rise[: len(warp.tailed)])
    for k in range(len(warp.tailed)):
        i, down = warp.tailed[k], 1.0 / rise[k]
        sinh, cosh = 0.5 * (rise[k] - down), 0.5 * (rise[k] + down)
        spread[i] = sinh / warp.tail[i]
        curve[i] += warp.tail[i] * slope[i] * sinh / cosh
        slope[i] *= cosh
    return log_product(slope)


@compiled
def _add_hub(
    warp: NativeWarp, k: int, value: float, shift: Floats, log_scale: Floats, offset: Floats
) -> None:
    value = min(max(value, warp.reach[0, k]), warp.reach[1, k])
    bent = math.sqrt(value * value + HUB_RADIUS * HUB_RADIUS) - HUB_RADIUS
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
    log_scale = scale  # Until it is exponentiated.
    for i in range(len(position)):
        spread[i] += warp.offset[0, i]
        warped[i], log_scale[i] = warp.shift[0, i], warp.log_scale[0, i]
    for k in range(len(warp.hubs)):
        hub = warp.hubs[k]
        value = warped[hub] + math.exp(log_scale[hub]) * spread[hub]
        _add_hub(warp, k, value, warped, log_scale, spread)
    log_jacobian += total(log_scale)
    exponentiate(scale)
    for i in range(len(position)):
        spread[i] *= scale[i]
        warped[i] += spread[i]
    for hub in warp.hubs:
        warp.work[_WARPED, hub] = warped[hub]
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
        gradient[hub] += _pull_on_hub(
            warp, k, value / math.sqrt(value * value + HUB_RADIUS * HUB_RADIUS), gradient
        )
        lever[hub], scaled[hub] = gradient[hub] * spread[hub] - 1.0, gradient[hub] * scale[hub]
    for i in range(len(gradient)):
        gradient[i] = scaled[i] * warp.work[_SLOPE, i] - warp.work[_CURVE, i]


@compiled
def unwarp(warp: NativeWarp, warped: Floats, position: Floats) -> None:
    """Set `position` from `warped`."""
    shift, scale, offset = warp.work[_WARPED], warp.work[SCALE], warp.work[SPREAD]
    copy(shift, warp.shift[0])
    copy(scale, warp.log_scale[0])
    copy(offset, warp.offset[0])
    for k in range(len(warp.hubs)):
        _add_hub(warp, k, warped[warp.hubs[k]], shift, scale, offset)
    exponentiate(scale)  # Until here it was the logarithm.
    for i in range(len(position)):
        skew, tail = warp.skew[i], warp.tail[i]
        skewed = (warped[i] - shift[i]) / scale[i] - offset[i]
        if tail > 0.0:
            skewed = math.asinh(tail * skewed) / tail
        lifted, flatness = skewed + skew * RADIUS, 1.0 - skew * skew
        position[i] = (lifted - skew * math.sqrt(lifted * lifted + flatness * (RADIUS * RADIUS))) / flatness
