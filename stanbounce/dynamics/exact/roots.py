"""Where a convex potential meets a ceiling along a line, and where it is least.

Every probe gives a height and a slope, so the last two define a cubic, whose root is the next probe. A
bracket keeps that safe, and each probe is tested for convexity against the ends of the bracket.
"""

import math
from typing import Any, NamedTuple

from stanbounce.compilation.decorators import compiled
from stanbounce.compilation.dispatch import by_type
from stanbounce.dynamics.faults import Fault, stop
from stanbounce.dynamics.potential import Phase, Potential, stopped

MAX_PROBES = 200
TRUSTED_PROBES = 8  # After so many, every other probe halves the bracket.
RESIDUAL = 1e-10
NOISY_RESIDUAL = 1e-6  # Accepted only from a bracket that can shrink no further.
ROUNDING = 2e-14  # The error of a potential, as a share of its size.
SLOPE_ERROR = 1e-6  # Stan's gradients lose accuracy beside a wall.


class Probe(NamedTuple):
    time: float
    height: float  # The potential, or infinity where there is no density.
    slope: float


class Search(NamedTuple):
    ceiling: float  # Minus infinity to seek the least height.
    limit: float  # The latest time.
    curvature: float  # A guess at the second derivative.


@by_type
def probe(line: Any, potential: Potential, phase: Phase, time: float) -> Probe:
    """The potential at `position + time * velocity`."""
    raise NotImplementedError


@compiled
def first_crossing(room: float, slope: float, curvature: float) -> float:
    """The first `t >= 0` at which `slope t + curvature t^2 / 2` rises through `room`, or infinity.

    Each branch adds terms of one sign, so nothing cancels. After a bounce there is no room and the slope is
    negative, and the root at 0 is passed over.
    """
    discriminant = slope * slope + 2.0 * curvature * room
    root = math.sqrt(max(discriminant, 0.0))
    rising = slope > 0.0
    time = (2.0 * room if rising else root - slope) / (slope + root if rising else curvature)
    return time if (discriminant >= 0.0 if rising else curvature > 0.0) else math.inf


@compiled
def _is_convex(early: Probe, late: Probe) -> bool:
    """Whether the slope of the chord between two probes lies between their own, in order."""
    if early.height == math.inf or late.height == math.inf:
        return True
    span, rise = late.time - early.time, late.height - early.height
    slack = SLOPE_ERROR * (1.0 + span + abs(rise)) + 100.0 * ROUNDING * abs(early.height)
    return early.slope * span - slack <= rise <= late.slope * span + slack


@compiled
def _next_time(last: Probe, curvature: float, jerk: float, ceiling: float) -> float:
    """The goal on the cubic with these derivatives at `last`. It may be infinite or NaN."""
    if ceiling == -math.inf:
        discriminant = curvature * curvature - 2.0 * jerk * last.slope
        return last.time - 2.0 * last.slope / (curvature + math.sqrt(max(discriminant, 0.0)))
    room, shift = ceiling - last.height, 0.0
    for _ in range(4):  # The cubic term is folded into the curvature, at the latest estimate of the root.
        bend = max(curvature + jerk * shift / 3.0, 0.1 * curvature)
        shift = first_crossing(room, last.slope, bend)
        if shift == math.inf:
            return last.time + room / last.slope if last.slope > 0.0 else math.inf
    return last.time + shift


@compiled
def _derivatives(other: Probe, last: Probe) -> tuple[float, float]:
    """The second and third derivatives at `last` of the cubic through two probes."""
    span = last.time - other.time
    mean = (last.slope - other.slope) / span
    excess = 0.5 * (last.slope + other.slope) * span - (last.height - other.height)
    jerk = 12.0 * excess / (span * span * span)
    # Close probes show only rounding in their heights, and distant ones may fit a cubic that is not convex.
    if abs(excess) < 10.0 * ROUNDING * abs(last.height) or abs(jerk * span) > 1.9 * mean:
        return max(mean, 0.0), 0.0
    return mean + 0.5 * jerk * span, jerk


@compiled
def solve(line: Any, potential: Potential, phase: Phase, start: Probe, search: Search) -> tuple[Probe, bool]:
    """The last probe, and whether it is at the goal. If not, it is at the limit or the run has stopped."""
    lowest = search.ceiling == -math.inf
    rounding = ROUNDING * abs(start.height)
    low, high, last = start, Probe(math.inf, math.inf, math.inf), start
    curvature, jerk = search.curvature, 0.0
    for count in range(MAX_PROBES):
        time = _next_time(last, curvature, jerk, search.ceiling)
        if high.time == math.inf:
            time = min(time, search.limit) if time > low.time else min(search.limit, 2.0 * low.time + 1e-9)
        elif not low.time < time < high.time or (count >= TRUSTED_PROBES and count % 2 == 0):
            time = 0.5 * (low.time + high.time)
        found = probe(line, potential, phase, time)
        if stopped(potential):
            return found, False
        if not (_is_convex(low, found) and _is_convex(found, high)):
            stop(potential, Fault.NOT_CONVEX.value)
            return found, False
        collapsed = high.time - low.time <= 1e-15 * (1.0 + low.time)
        if found.height < math.inf:
            if found.time != last.time:
                curvature, jerk = _derivatives(last, found)
            last = found
            residual = found.slope**2 / (2.0 * curvature) if lowest else abs(found.height - search.ceiling)
            close = residual <= (NOISY_RESIDUAL if collapsed else RESIDUAL) + rounding
            # At a kink the slope never vanishes, but the bracket closes on it.
            if (close or collapsed or found.slope == 0.0) if lowest else (close and found.slope > 0.0):
                return found, True
        if collapsed:
            break
        if found.height < math.inf and (found.slope <= 0.0 or found.height < search.ceiling):
            if time == search.limit:
                return found, False
            low = found
        else:
            high = found
    at_edge = high.height == math.inf and high.time < math.inf
    stop(potential, Fault.EDGE.value if at_edge else Fault.NO_ROOT.value)
    return last, False


@compiled
def next_bounce(
    line: Any, potential: Potential, phase: Phase, start: Probe, search: Search, markov: bool
) -> tuple[Probe, bool, float]:
    """As `solve`, with the ceiling that holds at the end.

    A Markov clock gains nothing on the way down, so its ceiling sinks with the potential until that is least.
    """
    ceiling, curvature = search.ceiling, search.curvature
    if markov and start.slope < 0.0:
        least, found = solve(line, potential, phase, start, Search(-math.inf, search.limit, curvature))
        ceiling += least.height - start.height
        if not found:
            return least, False, ceiling
        curvature = mean_curvature(start, least, curvature)
        start = least
    end, found = solve(line, potential, phase, start, Search(ceiling, search.limit, curvature))
    return end, found, ceiling


@compiled
def mean_curvature(start: Probe, end: Probe, otherwise: float) -> float:
    curvature = (end.slope - start.slope) / (end.time - start.time)
    return curvature if 0.0 < curvature < math.inf else otherwise
