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
from stanbounce.gibbs.runner import Scan
from stanbounce.gibbs.tuning import TARGET_ACCEPTANCE, Stage, StepSize

SWEEPS = 5  # In a scan. Fewer would leave draws alike, and Python's share of the time large.
STRETCH_ACCEPTANCE = 0.45  # A random walk does best with less than HMC.


class Plan(NamedTuple):
    """What the chains share."""

    tour: Tour
    regression: Regression
    binary: np.ndarray


def plan_of(tips: TipModel) -> Plan:
    signs = as_floats(np.nan_to_num(2 * tips.observed[:, tips.binary] - 1))
    return Plan(
        tour_of(tips.tree, tips.binary, signs), regression_of(tips.tree, tips.binary, signs), tips.binary
    )


class Sweeper:
    """One chain's sweeps, and the step sizes of each binary trait."""

    def __init__(self, plan: Plan, covariance_step: StepSize, rng: np.random.Generator) -> None:
        self._plan, self._covariance_step, self._rng = plan, covariance_step, rng
        self._steps = [(StepSize(0.05, 1.0), StepSize(0.3, 2.0)) for _ in plan.tour.traits]

    def scan(self, stage: Stage, values: Floats, covariance: Floats, travel_time: float) -> Scan:
        """Changes `values` and `covariance`."""
        steps = np.array([[step.at(stage) for step in pair] for pair in self._steps])
        step = self._covariance_step.at(stage)
        statistics, acceptances = _sweep(self._plan, values, covariance, travel_time, steps, step, self._rng)
        scan = Scan(*statistics)
        if stage is not Stage.SAMPLING:
            self._covariance_step.learn(stage, scan.accept_stat)
            for (stretch, leapfrog), (stretched, leapt) in zip(
                self._steps, acceptances.tolist(), strict=True
            ):
                stretch.learn(stage, stretched + TARGET_ACCEPTANCE - STRETCH_ACCEPTANCE)
                leapfrog.learn(stage, leapt)
        return scan


@compiled_entry
def _sweep(
    plan: Plan,
    values: Floats,
    covariance: Floats,
    travel_time: float,
    trait_steps: Floats,
    covariance_step: float,
    rng: np.random.Generator,
) -> tuple[tuple[float, int, int, float, bool], Floats]:
    """The fields of a `Scan`, and the mean acceptances of the traits' moves."""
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
