"""Exact events under the Gaussian surrogate, and the Boomerang sampler.

`U_dif` is not convex along an arc. But where the target bounds its Hessian, a parabola lies above it.
Stepping to where the parabola would drain the inertia can never pass a bounce, and converges on one as fast
as Newton's method. The same parabola bounds the Boomerang's rate, which is then simulated by thinning.
"""

import math
from typing import NamedTuple

import numpy as np

from stanbounce.compilation.decorators import Floats, compiled
from stanbounce.compilation.dispatch import implements
from stanbounce.compilation.distributions import draw_exponential, draw_uniform
from stanbounce.compilation.vectors import dot
from stanbounce.dynamics.exact.events import Leg, run_events
from stanbounce.dynamics.exact.roots import NOISY_RESIDUAL, RESIDUAL, ROUNDING
from stanbounce.dynamics.exact.truncated_gaussian import bounce_time
from stanbounce.dynamics.faults import Fault, stop
from stanbounce.dynamics.flows import Surrogate, discrepancy, discrepancy_gradient, flow, motion_of
from stanbounce.dynamics.inertia import Inertia, reflect
from stanbounce.dynamics.potential import Phase, Potential, Tally, evaluate

HORIZON = 0.5  # The time for which one parabola holds.
_GAUSSIAN = Surrogate.GAUSSIAN.value


class Arcs(NamedTuple):
    stiffness: float
    normal: Floats


def new_arcs(stiffness: float, dimension: int) -> Arcs:
    return Arcs(float(stiffness), np.zeros(dimension))


@compiled
def _curvature_bound(arcs: Arcs, phase: Phase) -> float:
    """The second derivative is `velocity' H velocity - position . normal`, and rotation keeps the radius."""
    radius = math.sqrt(dot(phase.position, phase.position) + dot(phase.velocity, phase.velocity))
    normal = math.sqrt(dot(arcs.normal, arcs.normal)) + arcs.stiffness * radius * HORIZON
    return radius * (arcs.stiffness * radius + normal)


@implements(run_events, Arcs)
def _run_arcs(
    arcs: Arcs, potential: Potential, inertia: Inertia, phase: Phase, leg: Leg, rng: np.random.Generator
) -> None:
    level, left = inertia.level, leg.time
    discrepancy_gradient(_GAUSSIAN, phase, arcs.normal)
    while left > 0.0:
        start, slope = discrepancy(_GAUSSIAN, phase), dot(phase.velocity, arcs.normal)
        bound, limit = _curvature_bound(arcs, phase), min(left, HORIZON)
        wait = bounce_time(draw_exponential(rng) if leg.markov else level[0], slope, bound, leg.markov)
        time = min(wait, limit)
        flow(motion_of(_GAUSSIAN, time), phase, phase)
        if not evaluate(potential, phase):
            return stop(potential, Fault.EDGE.value)
        left -= time
        discrepancy_gradient(_GAUSSIAN, phase, arcs.normal)
        rate, rounding = dot(phase.velocity, arcs.normal), ROUNDING * abs(phase.potential[0])
        if rate > slope + bound * time + NOISY_RESIDUAL:
            return stop(potential, Fault.NO_ROOT.value)
        if leg.markov:
            bounces = wait < limit and draw_uniform(rng) * (slope + bound * time) < rate
        else:
            level[0] -= discrepancy(_GAUSSIAN, phase) - start
            bounces = rate > 0.0 and level[0] <= RESIDUAL + rounding
        if bounces:
            potential.tally[Tally.BOUNCES.value] += 1
            level[0] = 0.0
            reflect(phase.velocity, arcs.normal)
