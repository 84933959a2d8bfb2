"""Events on a truncated Gaussian, in closed form.

Along a line the gradient changes at a constant rate, so each inertia is a quadratic in time. The work is done
on the target's own scale, where the whitening, which must be diagonal, only sets each coordinate's speed.
"""

import math
from typing import NamedTuple

import numpy as np

from stanbounce.compilation.decorators import Floats, aligned_zeros, compiled, compiled_sum
from stanbounce.compilation.dispatch import implements
from stanbounce.compilation.distributions import draw_exponential
from stanbounce.compilation.vectors import add_scaled, dot
from stanbounce.dynamics.exact.events import Leg, run_events
from stanbounce.dynamics.exact.roots import first_crossing
from stanbounce.dynamics.faults import interrupted
from stanbounce.dynamics.inertia import Inertia
from stanbounce.dynamics.potential import Phase, Potential, Tally
from stanbounce.targets.gaussian import NativeQuadratic
from stanbounce.targets.matrix import add_row, multiply, multiply_pair


class Track(NamedTuple):
    """A line on the target's scale."""

    point: Floats
    velocity: Floats
    gradient: Floats
    growth: Floats  # The gradient's rate of change: the precision times the velocity.
    reach: Floats  # For a dense precision, a bound on `|growth|` whatever the velocity's signs.
    wall_time: Floats  # When each coordinate will meet a wall.


class Particle(NamedTuple):
    """Inertia in any blocks. Every event looks at all coordinates."""

    quadratic: NativeQuadratic
    track: Track


def new_track(dimension: int) -> Track:
    return Track(*aligned_zeros(len(Track._fields), dimension)[:, :dimension])


def new_particle(quadratic: NativeQuadratic) -> Particle:
    return Particle(quadratic, new_track(len(quadratic.centre)))


@compiled
def bounce_time(level: float, slope: float, curvature: float, markov: bool) -> float:
    """When an inertia runs out, if it is drained at the rate `slope + curvature t`."""
    level = max(level, 0.0)
    if markov and slope < 0.0 < curvature:
        return -slope / curvature + math.sqrt(2.0 * level / curvature)
    return first_crossing(level, slope, curvature)


@compiled
def drained(slope: float, curvature: float, time: float, markov: bool) -> float:
    """The integral of that rate, or for a Markov clock, of its positive part."""
    end = slope + curvature * time
    if not markov or min(slope, end) >= 0.0:
        return 0.5 * time * (slope + end)
    peak = max(slope, end)
    return 0.5 * peak * peak / abs(curvature) if peak > 0.0 else 0.0


@compiled
def time_to_wall(lower: float, upper: float, point: float, velocity: float) -> float:
    return max(((upper if velocity > 0.0 else lower) - point) / velocity, 0.0) if velocity else math.inf


@compiled_sum
def _height(quadratic: NativeQuadratic, track: Track) -> float:
    total = 0.0
    for i in range(len(track.point)):
        total += (track.point[i] - quadratic.centre[i]) * (track.gradient[i] + quadratic.pull[i])
    return 0.5 * total


@compiled
def enter(
    quadratic: NativeQuadratic, track: Track, potential: Potential, phase: Phase, resumed: bool
) -> None:
    """Set the track from `phase`, whose potential is then relative until `leave`."""
    centre, scale = potential.whitening.centre, potential.whitening.scale
    if not resumed:
        offset = track.wall_time
        for i in range(len(scale)):
            track.point[i] = centre[i] + scale[i] * phase.position[i]
            track.velocity[i] = scale[i] * phase.velocity[i]
            offset[i] = track.point[i] - quadratic.centre[i]
        multiply_pair(quadratic.precision, offset, track.gradient, track.velocity, track.growth, track.reach)
        add_scaled(track.gradient, 1.0, quadratic.pull)
    for i in range(len(scale)):
        track.wall_time[i] = time_to_wall(
            quadratic.lower[i], quadratic.upper[i], track.point[i], track.velocity[i]
        )
    phase.potential[0] -= _height(quadratic, track)


@compiled
def leave(quadratic: NativeQuadratic, track: Track, potential: Potential, phase: Phase) -> None:
    centre, scale = potential.whitening.centre, potential.whitening.scale
    for i in range(len(scale)):
        phase.position[i] = (track.point[i] - centre[i]) / scale[i]
        phase.velocity[i] = track.velocity[i] / scale[i]
    phase.potential[0] += _height(quadratic, track)


@compiled
def _block_rates(inertia: Inertia, track: Track) -> None:
    """Each block's slope, and its curvature in `norm`."""
    if len(inertia.level) == 1:
        inertia.slope[0] = dot(track.velocity, track.gradient)
        inertia.norm[0] = dot(track.velocity, track.growth)
        return
    for b in range(len(inertia.level)):
        inertia.slope[b] = inertia.norm[b] = 0.0
    for i in range(len(track.point)):
        inertia.slope[inertia.block[i]] += track.velocity[i] * track.gradient[i]
        inertia.norm[inertia.block[i]] += track.velocity[i] * track.growth[i]


@compiled
def _turn(quadratic: NativeQuadratic, track: Track, i: int, change: float, now: float) -> None:
    track.velocity[i] += change
    wait = time_to_wall(quadratic.lower[i], quadratic.upper[i], track.point[i], track.velocity[i])
    track.wall_time[i] = now + wait


@compiled
def _bounce(events: Particle, scale: Floats, inertia: Inertia, block: int, now: float) -> None:
    """Reflect one block's velocity, in whitened coordinates."""
    track, precision = events.track, events.quadratic.precision
    slope, norm, members = 0.0, 0.0, 0
    for i in range(len(scale)):
        if inertia.block[i] == block:
            slope += track.velocity[i] * track.gradient[i]
            norm += (scale[i] * track.gradient[i]) ** 2
            members += 1
    by_rows = members == 1 or (2 * members < len(scale) and precision.operator == 0)
    for i in range(len(scale)):
        if inertia.block[i] == block and norm > 0.0:
            change = -2.0 * slope / norm * scale[i] ** 2 * track.gradient[i]
            _turn(events.quadratic, track, i, change, now)
            if by_rows:
                add_row(precision, i, change, track.growth)
    if not by_rows:
        multiply(precision, track.velocity, track.growth)


@implements(run_events, Particle)
def _run_particle(
    events: Particle, potential: Potential, inertia: Inertia, phase: Phase, leg: Leg, rng: np.random.Generator
) -> None:
    quadratic, track, level, now = events.quadratic, events.track, inertia.level, 0.0
    enter(quadratic, track, potential, phase, leg.resumed)
    while not interrupted(potential):
        _block_rates(inertia, track)
        soonest, wall, block = leg.time, -1, -1
        for i in range(len(track.point)):
            if track.wall_time[i] < soonest:
                soonest, wall = track.wall_time[i], i
        wait = max(soonest - now, 0.0)
        for b in range(len(level)):
            time = bounce_time(level[b], inertia.slope[b], inertia.norm[b], leg.markov)
            if time < wait:
                wait, block = time, b
        now += wait
        add_scaled(track.point, wait, track.velocity)
        add_scaled(track.gradient, wait, track.growth)
        for b in range(len(level)):
            level[b] -= drained(inertia.slope[b], inertia.norm[b], wait, leg.markov)
        if block >= 0:
            potential.tally[Tally.BOUNCES.value] += 1
            level[block] = draw_exponential(rng) if leg.markov else 0.0
            _bounce(events, potential.whitening.scale, inertia, block, now)
        elif wall >= 0:
            add_row(quadratic.precision, wall, -2.0 * track.velocity[wall], track.growth)
            _turn(quadratic, track, wall, -2.0 * track.velocity[wall], now)
        else:
            break
    leave(quadratic, track, potential, phase)
