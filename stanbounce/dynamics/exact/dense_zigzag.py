"""The Hamiltonian zigzag under a dense precision, where every event changes the time of every other.

Time is cut into short windows. Only a few coordinates could have an event within one, so only those are
searched and kept up to date. The rest catch up when it closes, several rows of the precision at a time.

Within a window, the track holds the coefficients of polynomials in the time `t` since it opened:
`inertia = velocity * (momentum - gradient t - growth t^2 / 2)`.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stanbounce.compilation.decorators import Floats, Integers, aligned_zeros, compiled, compiled_sum
from stanbounce.compilation.vectors import add_scaled
from stanbounce.dynamics.exact.roots import first_crossing
from stanbounce.dynamics.exact.truncated_gaussian import Track, time_to_wall
from stanbounce.targets.gaussian import NativeQuadratic
from stanbounce.targets.matrix import dense_row

CANDIDATES = 1.4  # Times the root of the dimension: it balances choosing candidates against searching them.
LANES = 8  # Candidates are padded to a multiple of this, so that the search needs no scalar loop.
BATCH = 4
MOMENTUM, GRADIENT, GROWTH, VELOCITY, WALL_TIME, EVENT_TIME = range(6)


class Window(NamedTuple):
    momentum: Floats
    candidates: NDArray[np.uint32]
    table: Floats  # The candidates' own coefficients, in the rows named above.
    rows: Integers  # Events that the track has yet to hear of: where their rows start in the precision,
    weights: Floats  # and (BATCH, 3) multiples of those rows for the momentum, gradient and growth.


def new_window(dimension: int) -> Window:
    padded = dimension + LANES
    momentum, table = aligned_zeros(1, dimension)[0, :dimension], aligned_zeros(EVENT_TIME + 1, padded)
    return Window(
        momentum, np.zeros(padded, np.uint32), table, np.zeros(BATCH, np.int64), np.zeros((BATCH, 3))
    )


@compiled
def run_windows(
    quadratic: NativeQuadratic, track: Track, window: Window, level: Floats, time: float, halt: Integers
) -> int:
    """Move the track and the inertia on by `time`, and count the bounces."""
    for i in range(len(level)):
        window.momentum[i] = level[i] / track.velocity[i]
    has_reach = quadratic.precision.operator == 0  # Without it, every coordinate is always a candidate.
    wanted = 4.0 + CANDIDATES * math.sqrt(len(level))
    width, bounces = 0.5 * wanted / len(level) if has_reach else 1.0, 0
    while time > 0.0 and halt[0] == 0:
        length = min(width, time)
        count = _choose_candidates(track, window, length, level)
        bounces += _run_window(quadratic, track, window, _fill_table(track, window, count), length, halt)
        _shift_origin(track, window.momentum, length)
        time -= length
        if has_reach:
            width *= 5.0 * wanted / (4.0 * wanted + count)
    for i in range(len(level)):
        level[i] = window.momentum[i] * track.velocity[i]
    return bounces


@compiled_sum
def _choose_candidates(track: Track, window: Window, length: float, margin: Floats) -> int:
    """List the coordinates that could have an event within `length`, whatever the others do, and count them.

    The lower bound on an inertia is concave in time, so it is enough to test the end of the window.
    """
    for i in range(len(margin)):
        velocity = track.velocity[i]
        least = velocity * (window.momentum[i] - length * track.gradient[i])
        least -= 0.5 * length * length * abs(velocity) * track.reach[i]
        margin[i] = min(least, track.wall_time[i] - length)
    count = np.uint64(0)
    for i in range(len(margin)):
        window.candidates[count] = i
        count += np.uint64(margin[i] <= 0.0)
    return np.int64(count)  # type: ignore[return-value]


@compiled
def _fill_table(track: Track, window: Window, count: int) -> int:
    """Returns the padded count. The padding stands still, and so has no events."""
    table, padded = window.table, (count + LANES - 1) // LANES * LANES
    for j in range(count):
        i = window.candidates[j]
        table[MOMENTUM, j], table[GRADIENT, j] = window.momentum[i], track.gradient[i]
        table[GROWTH, j], table[VELOCITY, j] = track.growth[i], track.velocity[i]
        table[WALL_TIME, j] = track.wall_time[i]
    for j in range(np.uint64(count), np.uint64(padded)):
        window.candidates[j] = 0
        table[MOMENTUM, j] = table[GRADIENT, j] = table[GROWTH, j] = table[VELOCITY, j] = 0.0
        table[WALL_TIME, j] = math.inf
    return padded


@compiled
def _run_window(
    quadratic: NativeQuadratic, track: Track, window: Window, count: int, length: float, halt: Integers
) -> int:
    table, precision, now, bounces, waiting = window.table, quadratic.precision, 0.0, 0, 0
    while halt[0] == 0:
        now, j = _soonest(table, count, now)
        if not now < length:
            break
        k, velocity, bounced = window.candidates[j], table[VELOCITY, j], now < table[WALL_TIME, j]
        bounces += bounced
        # A bounce leaves no momentum, and a wall reverses it.
        momentum = table[MOMENTUM, j] - now * (table[GRADIENT, j] + 0.5 * now * table[GROWTH, j])
        table[MOMENTUM, j] -= (2 - bounced) * momentum
        window.momentum[k] -= (2 - bounced) * momentum
        point = track.point[k] + now * velocity
        track.point[k] = point + now * velocity
        table[VELOCITY, j] = track.velocity[k] = -velocity
        wall_time = now + time_to_wall(quadratic.lower[k], quadratic.upper[k], point, -velocity)
        table[WALL_TIME, j] = track.wall_time[k] = wall_time

        # The growth changes from `now`, and the gradient and the momentum stay continuous there.
        weights, row = (velocity * now * now, 2.0 * velocity * now, -2.0 * velocity), dense_row(precision, k)
        _update_table(table, window.candidates, count, row, weights)
        window.rows[waiting] = 0 if precision.operator else k * precision.columns
        window.weights[waiting, 0], window.weights[waiting, 1], window.weights[waiting, 2] = weights
        waiting += 1
        if waiting == BATCH or precision.operator:  # An operator holds only one row at a time.
            _update_track(precision.values, window, waiting, track.gradient, track.growth)
            waiting = 0
    if waiting:
        _update_track(precision.values, window, waiting, track.gradient, track.growth)
    return bounces


@compiled_sum
def _soonest(table: Floats, count: int, now: float) -> tuple[float, np.uint64]:
    times = table[EVENT_TIME]
    for j in range(count):
        velocity, gradient, growth = table[VELOCITY, j], table[GRADIENT, j], table[GROWTH, j]
        level = velocity * (table[MOMENTUM, j] - now * (gradient + 0.5 * now * growth))
        times[j] = first_crossing(max(level, 0.0), velocity * (gradient + now * growth), velocity * growth)
    soonest, owner = math.inf, 0
    for j in range(count):
        time = min(now + times[j], table[WALL_TIME, j])
        owner = max(owner, (time < soonest) * j)  # A branch here would often be mispredicted.
        soonest = min(soonest, time)
    return soonest, np.uint64(owner)


@compiled_sum
def _update_table(
    table: Floats,
    candidates: NDArray[np.uint32],
    count: int,
    row: Floats,
    weights: tuple[float, float, float],
) -> None:
    entries = table[EVENT_TIME]
    for j in range(count):
        entries[j] = row[candidates[j]]
    for j in range(count):
        entry = entries[j]
        table[MOMENTUM, j] += weights[0] * entry
        table[GRADIENT, j] += weights[1] * entry
        table[GROWTH, j] += weights[2] * entry


@compiled_sum
def _update_track(values: Floats, window: Window, waiting: int, gradient: Floats, growth: Floats) -> None:
    """Stores are the bottleneck, so each takes four rows' worth."""
    rows, weights, momentum = window.rows, window.weights, window.momentum
    for unused in range(waiting, BATCH):
        rows[unused] = rows[0]
        weights[unused, 0] = weights[unused, 1] = weights[unused, 2] = 0.0
    first, second, third, fourth = values[rows[0] :], values[rows[1] :], values[rows[2] :], values[rows[3] :]
    to_momentum, to_gradient, to_growth = _column(weights, 0), _column(weights, 1), _column(weights, 2)
    for i in range(len(momentum)):
        entries = first[i], second[i], third[i], fourth[i]
        momentum[i] += _weighted(entries, to_momentum)
        gradient[i] += _weighted(entries, to_gradient)
        growth[i] += _weighted(entries, to_growth)


@compiled
def _column(weights: Floats, column: int) -> tuple[float, ...]:
    return weights[0, column], weights[1, column], weights[2, column], weights[3, column]


@compiled_sum
def _weighted(a: tuple[float, ...], b: tuple[float, ...]) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2] + a[3] * b[3]


@compiled_sum
def _shift_origin(track: Track, momentum: Floats, time: float) -> None:
    for i in range(len(momentum)):
        momentum[i] -= time * (track.gradient[i] + 0.5 * time * track.growth[i])
    add_scaled(track.gradient, time, track.growth)
    add_scaled(track.point, time, track.velocity)
    for i in range(len(momentum)):
        track.wall_time[i] -= time
