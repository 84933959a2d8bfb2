"""The Hamiltonian zigzag on a truncated Gaussian: one inertia a coordinate, and speeds that never change.

An event reverses one coordinate, and changes `growth` by one row of the precision. If that is sparse, only
the row's coordinates need new event times. `dense_zigzag.py` deals with a dense one.
"""

from typing import Any, NamedTuple

import numpy as np

from stanbounce.compilation.decorators import Floats, compiled
from stanbounce.compilation.dispatch import implements
from stanbounce.compilation.distributions import draw_exponential
from stanbounce.dynamics.exact.agenda import Agenda, new_agenda, schedule
from stanbounce.dynamics.exact.dense_zigzag import Window, new_window, run_windows
from stanbounce.dynamics.exact.events import Leg, run_events
from stanbounce.dynamics.exact.truncated_gaussian import (
    Track,
    bounce_time,
    drained,
    enter,
    leave,
    new_track,
    time_to_wall,
)
from stanbounce.dynamics.faults import interrupted
from stanbounce.dynamics.inertia import Inertia
from stanbounce.dynamics.potential import Phase, Potential, Tally
from stanbounce.targets.gaussian import NativeQuadratic
from stanbounce.targets.matrix import Storage


class Zigzag(NamedTuple):
    quadratic: NativeQuadratic
    track: Track
    window: Window  # For a dense precision.
    since: Floats  # For a sparse one: when each coordinate was last brought up to date.
    agenda: Agenda


def new_zigzag(quadratic: NativeQuadratic) -> Zigzag:
    size = len(quadratic.centre)
    return Zigzag(quadratic, new_track(size), new_window(size), np.zeros(size), new_agenda(size))


@implements(run_events, Zigzag)
def _run_zigzag(
    events: Zigzag, potential: Potential, inertia: Inertia, phase: Phase, leg: Leg, rng: np.random.Generator
) -> None:
    enter(events.quadratic, events.track, potential, phase, leg.resumed)
    if events.quadratic.precision.storage == Storage.SPARSE.value:
        _run_sparse(events, potential, inertia.level, leg, rng)
    else:
        potential.tally[Tally.BOUNCES.value] += run_windows(
            events.quadratic, events.track, events.window, inertia.level, leg.time, potential.halt
        )
        interrupted(potential)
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
            level[k] = draw_exponential(rng) if leg.markov else 0.0
        velocity[k] = -velocity[k]
        wait = time_to_wall(quadratic.lower[k], quadratic.upper[k], track.point[k], velocity[k])
        track.wall_time[k] = now + wait
        for entry in range(precision.starts[k], precision.starts[k + 1]):
            j: Any = np.int64(precision.indices[entry])
            _catch_up(track, since, level, j, now, leg.markov)
            track.growth[j] += 2.0 * velocity[k] * precision.values[entry]
            if j != k:
                schedule(agenda, j, _next_event(track, since, level, j, leg.markov))
        schedule(agenda, k, _next_event(track, since, level, k, leg.markov))
    for i in range(len(level)):
        _catch_up(track, since, level, i, leg.time, leg.markov)
