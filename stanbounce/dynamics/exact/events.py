"""Exact dynamics: Algorithm 1 of the paper, and the Markov processes that are its limits.

In a Markov process each inertia is replaced by an exponential clock. It pays for every rise in `U_dif` as an
inertia does, but gains nothing from a fall, and is wound again after its bounce. That gives the bouncy
particle sampler, the zigzag and the Boomerang.
"""

from typing import Any, NamedTuple

import numpy as np

from stanbounce.compilation.borrowing import by_address
from stanbounce.compilation.dispatch import by_type, implements
from stanbounce.compilation.distributions import draw_exponential
from stanbounce.dynamics.inertia import Inertia
from stanbounce.dynamics.integrators import Traits, energy, step
from stanbounce.dynamics.potential import Phase, Potential, stopped
from stanbounce.dynamics.transition import draw_velocity


@by_address
class ExactSystem(NamedTuple):
    traits: Traits
    potential: Potential
    inertia: Inertia
    markov: bool
    refresh_rate: float
    events: Any  # A record for which `run_events` is implemented.


class Leg(NamedTuple):
    """One call of `run_events`."""

    time: float
    resumed: bool  # As for `step`.
    markov: bool


@by_type
def run_events(
    events: Any, potential: Potential, inertia: Inertia, phase: Phase, leg: Leg, rng: np.random.Generator
) -> None:
    """Flow for `leg.time`, bouncing whenever an inertia runs out and reflecting off any wall.

    Updates the inertia, and the position, velocity and potential of `phase`.
    """
    raise NotImplementedError


@implements(step, ExactSystem)
def _step(system: ExactSystem, phase: Phase, time: float, resumed: bool, rng: np.random.Generator) -> bool:
    before = energy(system, phase) if system.markov else 0.0
    while not stopped(system.potential):
        wait = time
        if system.refresh_rate > 0.0:
            wait = min(time, draw_exponential(rng) / system.refresh_rate)
        leg = Leg(wait, resumed, system.markov)
        run_events(system.events, system.potential, system.inertia, phase, leg, rng)
        if wait == time:
            break
        draw_velocity(phase.velocity, system.traits.unit_speed, rng)
        time, resumed = time - wait, False
    if system.markov:  # It conserves nothing, but its last potential can still be checked.
        system.inertia.supplied[0] += energy(system, phase) - before
    return True
