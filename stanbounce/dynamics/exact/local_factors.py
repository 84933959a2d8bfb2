"""Local dynamics: one inertia for each log-concave factor of the target.

A bounce reflects only its factor's coordinates, so only the factors that share one of them need new bounce
times. Nothing else is looked at, not even the other positions: each is `origin + time * velocity` until its
velocity changes.
"""

import math
from typing import NamedTuple

import numpy as np

from stanbounce.compilation.decorators import Floats, Integers, call_c, compiled, compiled_view
from stanbounce.compilation.dispatch import implements
from stanbounce.compilation.distributions import draw_exponential
from stanbounce.compilation.vectors import add_scaled
from stanbounce.dynamics.exact.agenda import Agenda, new_agenda, schedule
from stanbounce.dynamics.exact.events import Leg, run_events
from stanbounce.dynamics.exact.roots import Probe, Search, next_bounce, probe
from stanbounce.dynamics.faults import Fault, interrupted, stop
from stanbounce.dynamics.inertia import Inertia
from stanbounce.dynamics.potential import Phase, Potential, Tally
from stanbounce.targets.base import Failure
from stanbounce.targets.factors import NativeFactors, call_factor


class Local(NamedTuple):
    factors: NativeFactors
    ceiling: Floats  # Each factor's potential plus its inertia, which only its own bounce changes.
    agenda: Agenda
    planned_at: Integers  # The number of the last bounce after which each factor was looked at.


class FactorLine(NamedTuple):
    factors: NativeFactors
    factor: int


def new_local(factors: NativeFactors) -> Local:
    count = len(factors.part)
    return Local(factors, np.zeros(count), new_agenda(count), np.zeros(count, np.int64))


@compiled_view
def _members(factors: NativeFactors, factor: int) -> Integers:
    return factors.coordinates[factors.starts[factor] : factors.starts[factor + 1]]


@implements(probe, FactorLine)
def _probe_factor(line: FactorLine, potential: Potential, phase: Phase, time: float) -> Probe:
    """Leaves the gradient of the factor's log density in `factors.gradient`."""
    factors, members, whitening = line.factors, _members(line.factors, line.factor), potential.whitening
    for place, i in enumerate(members):
        position = phase.position[i] + time * phase.velocity[i]
        factors.point[place] = whitening.centre[i] + whitening.scale[i] * position
    potential.tally[Tally.EVALUATIONS.value] += 1
    if call_factor(factors, line.factor, potential.message.ctypes.data) != 0:
        if call_c(potential.density.on_failure, (potential.message[0],)) == Failure.FATAL.value:
            potential.tally[Tally.STOPPED.value] = 1
        potential.message[0] = 0
        return Probe(time, math.inf, math.inf)
    slope = 0.0
    for place, i in enumerate(members):
        slope -= factors.gradient[place] * whitening.scale[i] * phase.velocity[i]
    if not math.isfinite(factors.log_density[0] + slope):
        return Probe(time, math.inf, math.inf)
    return Probe(time, -factors.log_density[0], slope)


@compiled
def _plan(local: Local, potential: Potential, phase: Phase, factor: int, here: Probe, leg: Leg) -> None:
    """Schedule a factor's next bounce, supposing that its coordinates keep their velocities."""
    if here.height == math.inf:
        return stop(potential, Fault.EDGE.value)
    speed = 0.0
    for i in _members(local.factors, factor):
        speed += phase.velocity[i] ** 2
    line, search = FactorLine(local.factors, factor), Search(local.ceiling[factor], leg.time, speed)
    end, bounces, _ = next_bounce(line, potential, phase, here, search, leg.markov)
    schedule(local.agenda, factor, end.time if bounces else math.inf)


@compiled
def _reflect(factors: NativeFactors, members: Integers, scale: Floats, phase: Phase, here: Probe) -> None:
    """Reflect against the factor that was last probed. The origins move so that the positions do not."""
    norm = 0.0
    for place, i in enumerate(members):
        norm += (scale[i] * factors.gradient[place]) ** 2
    for place, i in enumerate(members):
        change = 2.0 * here.slope / norm * scale[i] * factors.gradient[place]
        phase.velocity[i] += change
        phase.position[i] -= here.time * change


@implements(run_events, Local)
def _run_local(
    local: Local, potential: Potential, inertia: Inertia, phase: Phase, leg: Leg, rng: np.random.Generator
) -> None:
    factors, agenda, bounces = local.factors, local.agenda, 0
    for factor in range(len(local.ceiling)):
        here = probe(FactorLine(factors, factor), potential, phase, 0.0)
        phase.potential[0] -= here.height
        local.ceiling[factor], local.planned_at[factor] = here.height + inertia.level[factor], 0
        _plan(local, potential, phase, factor, here, leg)
    while agenda.time[1] < leg.time and not interrupted(potential):
        now, bouncer, bounces = agenda.time[1], agenda.owner[1], bounces + 1
        here = probe(FactorLine(factors, bouncer), potential, phase, now)
        local.ceiling[bouncer] = here.height
        _reflect(factors, _members(factors, bouncer), potential.whitening.scale, phase, here)
        for i in _members(factors, bouncer):
            for factor in factors.users[factors.user_starts[i] : factors.user_starts[i + 1]]:
                if local.planned_at[factor] != bounces:
                    local.planned_at[factor] = bounces
                    here = probe(FactorLine(factors, factor), potential, phase, now)
                    if leg.markov:  # An exponential clock has no memory, so it may be wound at any time.
                        local.ceiling[factor] = here.height + draw_exponential(rng)
                    _plan(local, potential, phase, factor, here, leg)
    for factor in range(len(local.ceiling)):
        height = probe(FactorLine(factors, factor), potential, phase, leg.time).height
        phase.potential[0] += height
        inertia.level[factor] = draw_exponential(rng) if leg.markov else local.ceiling[factor] - height
    add_scaled(phase.position, leg.time, phase.velocity)
    potential.tally[Tally.BOUNCES.value] += bounces
