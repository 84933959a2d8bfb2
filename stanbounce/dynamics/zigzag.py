"""The Hamiltonian zigzag on a truncated Gaussian: one inertia a coordinate, and speeds that never change.

An event reverses one coordinate, and changes `growth` by one row of the precision. If that is sparse, only the
row's coordinates need new event times. If it is dense they all do, so time is cut into short windows, and
within one only the few coordinates that could have an event there are searched.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stanbounce.compiled import Floats, compiled, compiled_sum
from stanbounce.dynamics.agenda import Agenda, new_agenda, schedule
from stanbounce.dynamics.dispatch import implements
from stanbounce.dynamics.exact import Leg, run_events
from stanbounce.dynamics.faults import interrupted
from stanbounce.dynamics.inertia import Inertia
from stanbounce.dynamics.potential import Phase, Potential, Tally
from stanbounce.dynamics.quadratic import Track, bounce_time, drained, enter, leave, new_track, time_to_wall
from stanbounce.dynamics.roots import first_crossing
from stanbounce.dynamics.vectors import add_scaled
from stanbounce.targets.gaussian import NativeQuadratic
from stanbounce.targets.matrix import Storage, dense_row

CANDIDATES = 0.7  # Times the root of the dimension: it balances choosing candidates against searching them.


class Zigzag(NamedTuple):
    quadratic: NativeQuadratic
    track: Track
    # Dense. Within a window, the track and these hold the coefficients of polynomials in the time since it
    # opened: `inertia = velocity * (momentum - gradient t - growth t^2 / 2)`.
    momentum: Floats
    candidates: NDArray[np.uint32]
    # Sparse. A coordinate is brought up to date only when it is touched.
    since: Floats
    agenda: Agenda


def new_zigzag(quadratic: NativeQuadratic) -> Zigzag:
    d = len(quadratic.centre)
    return Zigzag(quadratic, new_track(d), np.zeros(d), np.zeros(d, np.uint32), np.zeros(d), new_agenda(d))


@implements(run_events, Zigzag)
def _run_zigzag(
    events: Zigzag, potential: Potential, inertia: Inertia, phase: Phase, leg: Leg, rng: np.random.Generator
) -> None:
    enter(events.quadratic, events.track, potential, phase, leg.resumed)
    if events.quadratic.precision.storage == Storage.SPARSE.value:
        _run_sparse(events, potential, inertia.level, leg, rng)
    else:
        _run_dense(events, potential, inertia.level, leg.time)
    leave(events.quadratic, events.track, potential, phase)


@compiled
def _catch_up(track: Track, since: Floats, level: Floats, coordinate: int, now: float, markov: bool) -> None:
    i = np.uint64(coordinate)
    time, velocity = now - since[i], track.velocity[i]
    level[i] -= drained(velocity * track.gradient[i], velocity * track.growth[i], time, markov)
    track.point[i] += time * velocity
    track.gradient[i] += time * track.growth[i]
    since[i] = now


@compiled
def _next_event(track: Track, since: Floats, level: Floats, coordinate: int, markov: bool) -> float:
    i = np.uint64(coordinate)
    velocity = track.velocity[i]
    wait = bounce_time(level[i], velocity * track.gradient[i], velocity * track.growth[i], markov)
    return min(since[i] + wait, track.wall_time[i])


@compiled
def _run_sparse(
    events: Zigzag, potential: Potential, level: Floats, leg: Leg, rng: np.random.Generator
) -> None:
    quadratic, track, agenda, since = events.quadratic, events.track, events.agenda, events.since
    precision, velocity = quadratic.precision, track.velocity
    for i in range(len(level)):
        since[i] = 0.0
        schedule(agenda, i, _next_event(track, since, level, i, leg.markov))
    while agenda.time[1] < leg.time and not interrupted(potential):
        now, k = agenda.time[1], agenda.owner[1]
        _catch_up(track, since, level, k, now, leg.markov)
        if now < track.wall_time[k]:
            potential.tally[Tally.BOUNCES.value] += 1
            level[k] = rng.standard_exponential() if leg.markov else 0.0
        velocity[k] = -velocity[k]
        wait = time_to_wall(quadratic.lower[k], quadratic.upper[k], track.point[k], velocity[k])
        track.wall_time[k] = now + wait
        for entry in range(precision.starts[k], precision.starts[k + 1]):
            j = np.int64(precision.indices[entry])
            _catch_up(track, since, level, j, now, leg.markov)
            track.growth[j] += 2.0 * velocity[k] * precision.values[entry]
            if j != k:
                schedule(agenda, j, _next_event(track, since, level, j, leg.markov))
        schedule(agenda, k, _next_event(track, since, level, k, leg.markov))
    for i in range(len(level)):
        _catch_up(track, since, level, i, leg.time, leg.markov)


@compiled
def _run_dense(events: Zigzag, potential: Potential, level: Floats, time: float) -> None:
    track, momentum = events.track, events.momentum
    for i in range(len(level)):
        momentum[i] = level[i] / track.velocity[i]
    wanted = 2.0 + CANDIDATES * math.sqrt(len(level))
    window = wanted / len(level) if events.quadratic.precision.operator == 0 else 1.0
    while time > 0.0 and not interrupted(potential):
        length = min(window, time)
        count = _choose_candidates(track, momentum, length, level, events.candidates)
        _run_window(events, potential, events.candidates[:count], length)
        _shift_origin(track, momentum, length)
        time -= length
        if events.quadratic.precision.operator == 0:  # An operator has no `reach`, so all are candidates.
            window *= (3.0 * wanted + 1.0) / (2.0 * wanted + count + 1.0)
    for i in range(len(level)):
        level[i] = momentum[i] * track.velocity[i]


@compiled_sum
def _choose_candidates(
    track: Track, momentum: Floats, length: float, margin: Floats, candidates: NDArray[np.uint32]
) -> int:
    """List the coordinates that could have an event within `length`, whatever the others do, and count them.

    The lower bound on an inertia is concave in time, so it is enough to test the end of the window.
    """
    for i in range(len(margin)):
        velocity = track.velocity[i]
        least = velocity * (momentum[i] - length * track.gradient[i])
        least -= 0.5 * length * length * abs(velocity) * track.reach[i]
        margin[i] = min(least, track.wall_time[i] - length)
    count = np.uint64(0)
    for i in range(len(margin)):
        candidates[count] = i
        count += np.uint64(margin[i] <= 0.0)
    return int(count)


@compiled
def _run_window(events: Zigzag, potential: Potential, candidates: NDArray[np.uint32], length: float) -> None:
    quadratic, track, momentum, now = events.quadratic, events.track, events.momentum, 0.0
    while potential.halt[0] == 0:
        now, k = _soonest(track, momentum, candidates, now)
        if not now < length:
            return
        velocity = track.velocity[k]
        left = momentum[k] - now * (track.gradient[k] + 0.5 * now * track.growth[k])
        if now < track.wall_time[k]:
            potential.tally[Tally.BOUNCES.value] += 1
            momentum[k] -= left
        else:
            momentum[k] -= 2.0 * left  # A wall leaves the inertia as it is.
        point = track.point[k] + now * velocity
        track.point[k], track.velocity[k] = point + now * velocity, -velocity
        track.wall_time[k] = now + time_to_wall(quadratic.lower[k], quadratic.upper[k], point, -velocity)
        _spread(
            dense_row(quadratic.precision, k), -2.0 * velocity, now, track.growth, track.gradient, momentum
        )


@compiled
def _soonest(track: Track, momentum: Floats, candidates: NDArray[np.uint32], now: float) -> tuple[float, int]:
    soonest, owner = math.inf, 0
    for i in candidates:
        velocity, growth = track.velocity[i], track.growth[i]
        level = velocity * (momentum[i] - now * (track.gradient[i] + 0.5 * now * growth))
        slope = velocity * (track.gradient[i] + now * growth)
        time = min(now + first_crossing(max(level, 0.0), slope, velocity * growth), track.wall_time[i])
        owner += (time < soonest) * (i - owner)
        soonest = min(soonest, time)
    return soonest, owner


@compiled_sum
def _spread(
    row: Floats, change: float, now: float, growth: Floats, gradient: Floats, momentum: Floats
) -> None:
    """Change `growth` from the time `now`, leaving the gradient and the momentum continuous there."""
    first, second = change * now, 0.5 * change * now * now
    for i in range(len(row)):
        entry = row[i]
        growth[i] += change * entry
        gradient[i] -= first * entry
        momentum[i] -= second * entry


@compiled_sum
def _shift_origin(track: Track, momentum: Floats, time: float) -> None:
    for i in range(len(momentum)):
        momentum[i] -= time * (track.gradient[i] + 0.5 * time * track.growth[i])
    add_scaled(track.gradient, time, track.growth)
    add_scaled(track.point, time, track.velocity)
    for i in range(len(momentum)):
        track.wall_time[i] -= time
