"""The probit model's default scan: several sweeps of three moves, in one call of compiled code."""

import math
from typing import NamedTuple

import numpy as np

from stanbounce.compilation.decorators import Floats, as_floats, compiled_entry
from stanbounce.compilation.vectors import add_scaled
from stanbounce.dynamics.no_u_turn import DIVERGENCE
from stanbounce.gibbs.phylogenetic.clade_moves import Tour, move_clades, tour_of
from stanbounce.gibbs.phylogenetic.parameter_expansion import move_covariance
from stanbounce.gibbs.phylogenetic.tip_model import TipModel
from stanbounce.gibbs.phylogenetic.trait_moves import Regression, move_traits, regression_of

SWEEPS = 5  # In a scan. Fewer would leave draws alike, and Python's share of the time large.


class Plan(NamedTuple):
    """What the chains share."""

    tour: Tour
    regression: Regression
    binary: np.ndarray


def plan_of(tips: TipModel) -> Plan:
    traits, signs = np.flatnonzero(tips.binary), as_floats(tips.signs[:, tips.binary])
    return Plan(tour_of(tips.tree, traits, signs), regression_of(tips.tree, traits, signs), tips.binary)


@compiled_entry
def sweep(
    plan: Plan,
    values: Floats,
    covariance: Floats,
    travel_time: float,
    trait_steps: Floats,
    covariance_step: float,
    rng: np.random.Generator,
) -> tuple[tuple[float, int, int, float, bool], Floats]:
    """Changes `values` and `covariance`. Returns the fields of a `Scan`, and the traits' mean acceptances."""
    acceptances = np.zeros(trait_steps.shape)
    acceptance, evaluations, bounces, error, divergent = 0.0, 0, 0, 0.0, False
    for _ in range(SWEEPS):
        bounces += move_clades(plan.tour, values, covariance, travel_time, rng)
        accepted = move_traits(plan.regression, values, covariance, trait_steps, rng)
        add_scaled(acceptances.ravel(), 1.0 / SWEEPS, accepted.ravel())
        error, gradients = move_covariance(
            plan.tour.contrasts, plan.binary, values, covariance, covariance_step, rng
        )
        acceptance, evaluations = acceptance + math.exp(min(0.0, -error)), evaluations + gradients
        divergent |= error > DIVERGENCE
    return (acceptance / SWEEPS, evaluations, bounces, error, divergent), acceptances
