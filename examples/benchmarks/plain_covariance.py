"""The probit sampler with the covariance's move of the paper: leapfrog HMC, with no parameter expansion.

It is the very leapfrog that splitting uses, in the same coordinates.
"""

import math

from stanbounce.compilation.decorators import compiled_entry
from stanbounce.compilation.vectors import dot
from stanbounce.dynamics.no_u_turn import DIVERGENCE
from stanbounce.gibbs.phylogenetic.covariance import leapfrog, place_at
from stanbounce.gibbs.phylogenetic.sampler import ProbitSampler
from stanbounce.gibbs.scans import Scan


@compiled_entry
def trajectory(start, momentum, strides, steps, continuous, taxa):
    """Where it ends, and the energy's error."""
    place, before = start, start.potential + 0.5 * dot(momentum, momentum)
    for _ in range(steps):
        place, momentum = leapfrog(place, momentum, strides, continuous, taxa)
    return place.position, place.potential + 0.5 * dot(momentum, momentum) - before


class PlainCovariance(ProbitSampler):
    def __init__(self, tree, traits, dynamics, leapfrog_steps):
        super().__init__(tree, traits, dynamics)
        self.steps = leapfrog_steps

    def move_covariance(self, state, stage, rng):
        model, scatter = self.model, self.tips.scatter(state.values)
        start = place_at(model.position_of(state.covariance), model.continuous, scatter, model.taxa)
        strides = state.joint_step.at(stage) * rng.uniform(0.3, 1.2) * model.scale
        momentum = rng.standard_normal(model.dimension)
        position, error = trajectory(start, momentum, strides, self.steps, model.continuous, model.taxa)
        error = error if math.isfinite(error) else math.inf
        if error < rng.standard_exponential():
            state.covariance = model.matrices(position)[0]
        acceptance = math.exp(min(0.0, -error))
        state.joint_step.learn(stage, acceptance)
        return Scan(acceptance, self.steps + 1, 0, error, error > DIVERGENCE)
