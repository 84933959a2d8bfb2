"""The Hamiltonian bouncy particle sampler on a log-concave target, with bounce times by root finding."""

import math
from typing import Any, NamedTuple

import numpy as np

from stanbounce.compilation.decorators import Floats, compiled
from stanbounce.compilation.dispatch import by_type, implements
from stanbounce.compilation.distributions import draw_exponential
from stanbounce.compilation.vectors import add_scaled, copy, dot
from stanbounce.dynamics.exact.events import Leg, run_events
from stanbounce.dynamics.exact.roots import Probe, Search, mean_curvature, next_bounce, probe
from stanbounce.dynamics.faults import interrupted
from stanbounce.dynamics.inertia import Inertia, reflect
from stanbounce.dynamics.potential import Phase, Potential, Tally, copy_phase, evaluate, new_phase, stopped
from stanbounce.geometry.whitening import Whitening
from stanbounce.targets.base import Walls
from stanbounce.targets.logistic import NativeLogistic, likelihood, potential_gradient
from stanbounce.targets.matrix import multiply

# In whitened units. Stan has no density on a wall itself, and the strip holds no probability to speak of.
WALL_INSET = 1e-9


class DensityLine(NamedTuple):
    """Any target: each probe is an evaluation."""

    lower: Floats  # The walls in whitened coordinates, or empty.
    upper: Floats
    trial: Phase


class LogisticLine(NamedTuple):
    """Keeps the design's products with the position and the velocity, so that a probe needs neither."""

    lower: Floats  # Empty.
    upper: Floats
    model: NativeLogistic
    point: Floats
    direction: Floats  # The velocity of `point`.
    predictor: Floats
    drift: Floats  # The velocity of `predictor`.


def new_density_line(walls: Walls | None, whitening: Whitening) -> DensityLine:
    trial = new_phase(len(whitening.centre))
    if walls is None:
        return DensityLine(np.empty(0), np.empty(0), trial)
    lower, upper = ((wall - whitening.centre) / whitening.scale for wall in walls)
    # Wide enough to survive rounding.
    inset = WALL_INSET + 1e-15 * np.abs(whitening.centre) / whitening.scale
    return DensityLine(lower + inset, upper - inset, trial)


def new_logistic_line(model: NativeLogistic) -> LogisticLine:
    point, direction = np.empty((2, model.design.columns))
    predictor, drift = np.empty((2, model.design.rows))
    return LogisticLine(np.empty(0), np.empty(0), model, point, direction, predictor, drift)


@by_type
def set_out(line: Any, potential: Potential, phase: Phase, resumed: bool) -> Probe:
    """Prepare for the line through `phase`, and probe its start."""
    raise NotImplementedError


@by_type
def arrive(line: Any, potential: Potential, phase: Phase, time: float, bounces: bool) -> None:
    """Move `phase` to the last probe, made at `time`, and reflect its velocity there if it `bounces`."""
    raise NotImplementedError


@compiled
def _next_wall(lower: Floats, upper: Floats, position: Floats, velocity: Floats) -> tuple[float, int]:
    soonest, wall = math.inf, -1
    for i in range(len(lower)):
        time = ((upper[i] if velocity[i] > 0.0 else lower[i]) - position[i]) / velocity[i]
        if time < soonest and velocity[i] != 0.0:
            soonest, wall = time, i
    return max(soonest, 0.0), wall


@implements(run_events, LogisticLine)
@implements(run_events, DensityLine)
def _run_line(
    line: Any, potential: Potential, inertia: Inertia, phase: Phase, leg: Leg, rng: np.random.Generator
) -> None:
    """Between bounces `U + inertia` is constant, so a bounce is where `U` rises to that ceiling."""
    here, left = set_out(line, potential, phase, leg.resumed), leg.time
    ceiling, curvature = here.height + inertia.level[0], dot(phase.velocity, phase.velocity)
    while left > 0.0 and not interrupted(potential):
        wall_time, wall = _next_wall(line.lower, line.upper, phase.position, phase.velocity)
        search = Search(ceiling, min(left, wall_time), curvature)
        end, bounces, ceiling = next_bounce(line, potential, phase, here, search, leg.markov)
        if stopped(potential):
            return
        arrive(line, potential, phase, end.time, bounces)
        slope = end.slope
        if bounces:
            potential.tally[Tally.BOUNCES.value] += 1
            # The inertia is now zero by definition, so that the solver's residual shows in the energy.
            ceiling, slope = end.height + (draw_exponential(rng) if leg.markov else 0.0), -slope
            curvature = 0.5 * (curvature + mean_curvature(here, end, curvature))
        elif wall_time < left:
            phase.velocity[wall] = -phase.velocity[wall]
            slope = dot(phase.gradient, phase.velocity)
        here, left = Probe(0.0, end.height, slope), left - end.time
    phase.potential[0], inertia.level[0] = here.height, max(ceiling - here.height, 0.0)


@implements(set_out, DensityLine)
def _set_out_density(line: DensityLine, potential: Potential, phase: Phase, resumed: bool) -> Probe:
    return Probe(0.0, phase.potential[0], dot(phase.gradient, phase.velocity))


@implements(probe, DensityLine)
def _probe_density(line: DensityLine, potential: Potential, phase: Phase, time: float) -> Probe:
    trial = line.trial
    copy(trial.position, phase.position)
    add_scaled(trial.position, time, phase.velocity)
    if not evaluate(potential, trial):
        return Probe(time, math.inf, math.inf)
    return Probe(time, trial.potential[0], dot(trial.gradient, phase.velocity))


@implements(arrive, DensityLine)
def _arrive_density(
    line: DensityLine, potential: Potential, phase: Phase, time: float, bounces: bool
) -> None:
    copy(line.trial.velocity, phase.velocity)
    copy_phase(phase, line.trial)
    if bounces:
        reflect(phase.velocity, phase.gradient)


@compiled
def _aim(line: LogisticLine, scale: Floats, velocity: Floats) -> None:
    for i in range(len(scale)):
        line.direction[i] = scale[i] * velocity[i]
    multiply(line.model.design, line.direction, line.drift)


@implements(set_out, LogisticLine)
def _set_out_logistic(line: LogisticLine, potential: Potential, phase: Phase, resumed: bool) -> Probe:
    if not resumed:
        centre, scale = potential.whitening.centre, potential.whitening.scale
        for i in range(len(scale)):
            line.point[i] = centre[i] + scale[i] * phase.position[i]
        multiply(line.model.design, line.point, line.predictor)
        _aim(line, scale, phase.velocity)
    return probe(line, potential, phase, 0.0)


@implements(probe, LogisticLine)
def _probe_logistic(line: LogisticLine, potential: Potential, phase: Phase, time: float) -> Probe:
    height = likelihood(line.model, line.predictor, time, line.drift)
    slope = dot(line.model.residual, line.drift)
    for i in range(len(line.point)):
        coefficient = line.point[i] + time * line.direction[i]
        pull = line.model.prior_precision[i] * coefficient
        height += 0.5 * pull * coefficient
        slope += pull * line.direction[i]
    return Probe(time, height, slope)


@implements(arrive, LogisticLine)
def _arrive_logistic(
    line: LogisticLine, potential: Potential, phase: Phase, time: float, bounces: bool
) -> None:
    add_scaled(phase.position, time, phase.velocity)
    add_scaled(line.point, time, line.direction)
    add_scaled(line.predictor, time, line.drift)
    if bounces:
        potential.tally[Tally.EVALUATIONS.value] += 1  # Two products with the design, as in an evaluation.
        potential_gradient(line.model, line.point, phase.gradient)
        for i in range(len(phase.gradient)):
            phase.gradient[i] *= potential.whitening.scale[i]
        reflect(phase.velocity, phase.gradient)
        _aim(line, potential.whitening.scale, phase.velocity)
