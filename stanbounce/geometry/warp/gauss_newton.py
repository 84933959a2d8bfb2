"""One damped Gauss-Newton step for the coefficients of a warp, with each coordinate on its own residual."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stanbounce.compilation.borrowing import by_address
from stanbounce.compilation.decorators import Floats, Integers, compiled, compiled_entry
from stanbounce.compilation.vectors import add_scaled, fill
from stanbounce.geometry.map import Whitened
from stanbounce.geometry.warp.sensitivities import (
    GRADIENT,
    LOG_SCALE,
    POSITION,
    SKEW,
    WARPED,
    fill_products,
)

MAX_SKEW = 0.8
LEAST_TAIL, MAX_TAIL = 0.1, 2.0  # A lighter tail is not worth its time.
SHAPE_STEP = 0.4  # The most that one step may change a skew or a squared tail, beyond which it is not linear.
NOISIEST = 2.0  # The loss of a coordinate whose gradient says nothing of its position.
DAMPING = 1e-3


@by_address
class Design(NamedTuple):
    """What all steps share. A column is a coefficient, or last of all the residual."""

    kinds: Integers  # Of each column.
    features: Floats  # (column, point), and 0 at the points that only pad it.
    prior: Floats  # The precision that pulls each coefficient towards 0, for a unit loss.
    free: NDArray[np.bool_]  # (coordinate, coefficient)
    warped: Floats  # (point, coordinate)
    # Scratch, as `fill_products` describes it.
    known: Floats
    work: Floats
    products: Floats


@compiled_entry
def improve(
    design: Design, found: Whitened, losses: Floats, coefficients: Floats, first: int, end: int
) -> None:
    """Change some coordinates' coefficients in place. `found` is what their warp makes of the points."""
    for c in range(first, end):
        own, count = coefficients[c], coefficients.shape[1]
        _gather(design, found, c, own)
        tail = np.sqrt(own[count - 1]) if own[count - 1] > LEAST_TAIL * LEAST_TAIL else 0.0
        fill_products(
            design.known, own[count - 2], tail, design.features, design.kinds, design.work, design.products
        )
        _set_up(design, design.free[c], min(losses[c], NOISIEST), own)
        _solve(design.products, count)
        _take(design, design.products[count], own)


@compiled
def _gather(design: Design, found: Whitened, c: int, own: Floats) -> None:
    known = design.known
    for kind in range(SKEW):
        fill(known[kind], 0.0)
    for a in range(len(own) - 2):
        add_scaled(known[design.kinds[a]], own[a], design.features[a])
    for i in range(len(design.warped)):
        known[WARPED, i], known[POSITION, i] = design.warped[i, c], found.positions[i, c]
        known[GRADIENT, i] = found.gradients[i, c]


@compiled
def _set_up(design: Design, free: NDArray[np.bool_], noise: float, own: Floats) -> None:
    """Turn the products into the normal equations, with the right side in the row after them."""
    normal, count = design.products, len(own)
    for a in range(count):
        ridge = noise * design.prior[a]
        normal[count, a] = slope = normal[count, a] + ridge * own[a]
        moves = free[a]
        if a == count - 2:  # A shape is held only while it presses against its bound.
            moves = abs(own[a]) < MAX_SKEW or slope * own[a] > 0
        elif a == count - 1:
            moves = own[a] > 0 or slope < 0
        if not moves:
            for b in range(count + 1):
                normal[a, b] = normal[b, a] = 0.0
        normal[a, a] += DAMPING * normal[a, a] + ridge + 1e-9


@compiled
def _solve(normal: Floats, count: int) -> None:
    """By elimination in the lower triangle. The solution replaces the right side."""
    for a in range(count):
        for b in range(a + 1, count + 1):
            normal[a, b] = normal[b, a] / normal[a, a]
            for k in range(a + 1, b + 1):
                normal[b, k] -= normal[b, a] * normal[a, k]
    for a in range(count - 1, -1, -1):
        total = normal[a, count]
        for b in range(a + 1, count):
            total -= normal[a, b] * normal[count, b]
        normal[count, a] = total


@compiled
def _take(design: Design, change: Floats, own: Floats) -> None:
    """No step may change a scale by more than a factor of e at any point, nor a shape by much."""
    count, moves = len(own), design.known[LOG_SCALE]
    fill(moves, 0.0)
    for a in range(count):
        if design.kinds[a] == LOG_SCALE:
            add_scaled(moves, change[a], design.features[a])
    excess = max(1.0, max(abs(change[count - 2]), abs(change[count - 1])) / SHAPE_STEP)
    for i in range(len(moves)):
        excess = max(excess, abs(moves[i]))
    add_scaled(own, -1.0 / excess, change)
    own[count - 2] = min(max(own[count - 2], -MAX_SKEW), MAX_SKEW)
    own[count - 1] = min(max(own[count - 1], 0.0), MAX_TAIL * MAX_TAIL)
