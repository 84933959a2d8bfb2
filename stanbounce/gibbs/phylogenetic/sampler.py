"""The phylogenetic probit model, on a fixed tree."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from stanbounce.compilation.decorators import Floats
from stanbounce.dynamics.chain import save_stream
from stanbounce.dynamics.no_u_turn import DIVERGENCE
from stanbounce.errors import OptionError, SamplingError
from stanbounce.gibbs.options import check_choice, check_flag, check_positive, read_options, refuse_unused
from stanbounce.gibbs.phylogenetic.covariance import CovarianceModel, partial_correlation, standardised
from stanbounce.gibbs.phylogenetic.latent_motion import Motion, launch, travel
from stanbounce.gibbs.phylogenetic.newick import Tree, read_tree
from stanbounce.gibbs.phylogenetic.parameter_expansion import move_covariance
from stanbounce.gibbs.phylogenetic.particle import new_particle
from stanbounce.gibbs.phylogenetic.small_matrices import inverse_of
from stanbounce.gibbs.phylogenetic.splitting import Splitting, joint_at, no_u_turn
from stanbounce.gibbs.phylogenetic.sweep import plan_of, sweep
from stanbounce.gibbs.phylogenetic.tip_model import TipModel
from stanbounce.gibbs.phylogenetic.traits import Traits, read_traits
from stanbounce.gibbs.phylogenetic.tree_passes import Branches
from stanbounce.gibbs.phylogenetic.zigzag import new_zigzag
from stanbounce.gibbs.runner import start
from stanbounce.gibbs.scans import Sampler, Scan, State, real_variable
from stanbounce.gibbs.tuning import TARGET_ACCEPTANCE, Stage, StepSize
from stanbounce.results.fit import Fit
from stanbounce.run.api import report
from stanbounce.run.bouncy_kernel import BouncyKernel

METHODS = ("sweep", "zigzag", "hbps", "bps")
SPLITTING_METHODS = ("zigzag", "hbps")  # In each, the first is the default.
SWEEP_TIME = 1.5  # Nearly a quarter of a tip's period.
TRAVEL_TIME = 1.0
STEP_RATIO = 0.15  # With splitting, of the latent values' step to the covariance's, which adapts.
REFRESH_RATE = 0.0  # Each scan draws a new velocity anyway.
STRETCH_ACCEPTANCE = 0.45  # A random walk does best with less than HMC.


def phylogenetic_probit(
    tree: str | os.PathLike[str],
    traits: Any,
    *,
    splitting: bool = False,
    method: str | None = None,
    travel_time: float | None = None,
    step_size: float | None = None,
    refresh_rate: float | None = None,
    **options: Any,
) -> Fit:
    """Sample the correlations between binary and continuous traits that evolved along a tree.

    `tree` is a Newick file. `traits` is a CSV file or a data frame, with taxon names first. The fit has
    `correlation`, `partial_correlation` and `variance`, with the traits in the order of their columns.
    docs/applications.md gives the details.

    Options:
        splitting: Whether to move the latent values and the covariance jointly, with the no-U-turn rule.
        method: How the latent values move: "sweep", "zigzag", "hbps" or "bps". The default is "sweep", or
            with splitting, "zigzag".
        travel_time: Of the latent values in a scan, without splitting.
        step_size: Of the latent values, with splitting.
        refresh_rate: Of the velocity, for "bps".
        chains, draws, warmup, thin, seed, cores, keep, output, overwrite, target_ess, max_time, progress,
            executor: As for `sample`.
    """
    arguments = dict(locals())
    return report(start_probit(**arguments.pop("options"), **arguments))


def start_probit(tree: Any, traits: Any, **options: Any) -> Fit:
    """`phylogenetic_probit`, without its report."""
    chosen, run_options, warmup = read_options(options, Dynamics)
    dynamics, phylogeny = read_dynamics(*chosen), read_tree(tree)
    return start(ProbitSampler(phylogeny, read_traits(traits, phylogeny.taxa), dynamics), run_options, warmup)


@dataclass(frozen=True)
class Dynamics:
    method: str = METHODS[0]
    splitting: bool = False
    travel_time: float | None = SWEEP_TIME
    step_size: float | None = None
    refresh_rate: float | None = None


def read_dynamics(method: Any, splitting: Any, time: Any, step_size: Any, rate: Any) -> Dynamics:
    check_flag("splitting", splitting)
    if method is None:
        method = (SPLITTING_METHODS if splitting else METHODS)[0]
    check_choice("method", method, METHODS)
    if splitting and method not in SPLITTING_METHODS:
        raise OptionError("splitting needs deterministic dynamics: use method='hbps' or 'zigzag'.")
    if method != "bps":
        refuse_unused(f"with method={method!r}", refresh_rate=rate)
    elif rate is None:
        rate = REFRESH_RATE
    if splitting:
        refuse_unused("with splitting, where the no-U-turn rule ends a trajectory", travel_time=time)
        if step_size is not None:
            check_positive("step_size", step_size)
    else:
        refuse_unused("without splitting", step_size=step_size)
        usual = SWEEP_TIME if method == "sweep" else TRAVEL_TIME
        check_positive("travel_time", time := usual if time is None else time)
    if method == "bps":
        BouncyKernel(time, refresh_interval=0, refresh_rate=rate)  # It refuses a rate that cannot work.
    return Dynamics(method, bool(splitting), time, step_size, rate)


@dataclass
class ProbitState(State):
    values: Floats  # (tip, trait)
    covariance: Floats
    trait_steps: StepSize  # For each binary trait, those of its stretch and of its leapfrog.
    covariance_step: StepSize
    joint_step: StepSize  # The covariance's, with splitting.


class ProbitSampler(Sampler[ProbitState]):
    name, state_type = "phylogenetic_probit", ProbitState

    def __init__(self, tree: Tree, traits: Traits, dynamics: Dynamics) -> None:
        if dynamics.splitting and not traits.binary.any():
            raise OptionError("splitting moves latent values, and there are none, since no trait is binary.")
        self.traits, self.dynamics, size = traits, dynamics, len(traits.names)
        self.tips, self.model = TipModel(tree, traits), CovarianceModel(~traits.binary, len(tree.taxa))
        self.plan = plan_of(self.tips)
        self.variables = (
            real_variable("correlation", size, size),
            real_variable("variance", size),
            real_variable("partial_correlation", size, size, block="generated quantities"),
        )
        self.dimension = self.tips.unknowns + self.model.dimension
        self.notes, self.has_travel_time = traits.notes(), dynamics.splitting

    def stored(self) -> tuple[dict[str, Any], dict[str, Any]]:
        tree, traits = self.tips.tree, self.traits
        settings = {"dynamics": vars(self.dynamics), "taxa": tree.taxa, "traits": traits.names}
        return settings, {**tree.branches._asdict(), "values": traits.values}

    @classmethod
    def from_stored(cls, settings: Mapping[str, Any], arrays: Mapping[str, Any]) -> Self:
        tree = Tree(tuple(settings["taxa"]), Branches(arrays["children"], arrays["lengths"]))
        return cls(
            tree, Traits(tuple(settings["traits"]), arrays["values"]), Dynamics(**settings["dynamics"])
        )

    def start(self, rng: np.random.Generator) -> ProbitState:
        values, variances = self.tips.start(rng)
        covariance = self.model.matrices(self.model.position_at(variances, rng))[0]
        of_traits = StepSize.first(np.tile([0.05, 0.3], (self.tips.binary.sum(), 1)), np.array([1.0, 2.0]))
        steps = of_traits, StepSize.first(0.2, 1.0), StepSize.first(0.1, 1.0)
        return ProbitState(values, covariance, *steps, stream=save_stream(rng))

    def scan(self, state: ProbitState, stage: Stage, rng: np.random.Generator) -> Scan:
        precision = _precision(state)
        self.tips.fill_gaps(state.values, precision, rng)
        dynamics = Dynamics() if stage is Stage.SETTLING else self.dynamics
        time = dynamics.travel_time or 0.0
        if not self.tips.binary.any():
            return self.move_covariance(state, stage, rng)
        if dynamics.splitting:
            return self._move_jointly(state, stage, rng)
        if dynamics.method == "sweep":
            return self._sweep(state, time, stage, rng)
        bounces = travel(self._latent_dynamics, self._launch(state, rng), precision, time, rng)
        return self.move_covariance(state, stage, rng)._replace(n_bounces=bounces)

    def _sweep(self, state: ProbitState, time: float, stage: Stage, rng: np.random.Generator) -> Scan:
        steps = state.trait_steps.at(stage), state.covariance_step.at(stage)
        statistics, acceptances = sweep(self.plan, state.values, state.covariance, time, *steps, rng)
        scan = Scan(*statistics)
        state.covariance_step.learn(stage, scan.accept_stat)
        state.trait_steps.learn(stage, acceptances, (STRETCH_ACCEPTANCE, TARGET_ACCEPTANCE))
        return scan

    @cached_property
    def _latent_dynamics(self) -> Any:
        method, rate = self.dynamics.method, self.dynamics.refresh_rate or 0.0
        if method == "zigzag":
            return new_zigzag(self.tips, self.halt)
        return new_particle(self.tips, method == "bps", rate, self.halt)

    def _launch(self, state: ProbitState, rng: np.random.Generator) -> Motion:
        return launch(state.values, self.tips.binary, self.dynamics.method == "zigzag", rng)

    def move_covariance(self, state: ProbitState, stage: Stage, rng: np.random.Generator) -> Scan:
        tips, step = self.tips, state.covariance_step.at(stage)
        error, evaluations = move_covariance(
            tips.tree.contrasts, tips.binary, state.values, state.covariance, step, rng
        )
        acceptance = math.exp(min(0.0, -error))
        state.covariance_step.learn(stage, acceptance)
        return Scan(acceptance, evaluations, 0, error, error > DIVERGENCE)

    def _latent_step(self, state: ProbitState, stage: Stage) -> float:
        return self.dynamics.step_size or STEP_RATIO * float(state.joint_step.at(stage))

    def _move_jointly(self, state: ProbitState, stage: Stage, rng: np.random.Generator) -> Scan:
        model, contrasts, step = self.model, self.tips.tree.contrasts, self._latent_step(state, stage)
        strides = state.joint_step.at(stage) * rng.uniform(0.3, 1.2) * model.scale
        splitting = Splitting(contrasts, model.continuous, self._latent_dynamics, step, strides, self.halt)
        position, momentum = model.position_of(state.covariance), rng.standard_normal(model.dimension)
        joint = joint_at(splitting, self._launch(state, rng), position, momentum)
        end, statistics = no_u_turn(splitting, joint, rng)
        state.values, state.covariance = end.motion.values, model.matrices(end.place.position)[0]
        scan = Scan(*statistics)
        state.joint_step.learn(stage, scan.accept_stat)
        return scan

    def draw(self, state: ProbitState) -> tuple[float, Floats]:
        covariance, precision = state.covariance, _precision(state)
        variances = np.where(self.tips.binary, 1.0, covariance.diagonal())
        columns = standardised(covariance).ravel(), variances, partial_correlation(precision).ravel()
        position, scatter = self.model.position_of(covariance), self.tips.scatter(state.values)
        return -self.model.place(position, scatter).potential, np.concatenate(columns)

    def describe(self, state: ProbitState) -> dict[str, Any]:
        settings, step = dict(vars(self.dynamics)), state.covariance_step
        if self.dynamics.splitting:
            settings["step_size"], step = self._latent_step(state, Stage.SAMPLING), state.joint_step
        return settings | {"covariance_step": float(step.at(Stage.SAMPLING))}


def _precision(state: ProbitState) -> Floats:
    precision = inverse_of(state.covariance)
    if not math.isfinite(precision.sum()):
        raise SamplingError(
            "The covariance between traits became singular. Some continuous trait is probably a linear "
            "function of others: leave it out."
        )
    return precision
