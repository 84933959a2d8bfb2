"""The phylogenetic probit model, on a fixed tree."""

import math
import os
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from stanbounce.compilation.decorators import Floats
from stanbounce.dynamics.no_u_turn import DIVERGENCE
from stanbounce.errors import OptionError, SamplingError
from stanbounce.gibbs.options import check_choice, check_flag, check_positive, read_run_options, refuse_unused
from stanbounce.gibbs.phylogenetic.covariance import CovarianceModel, partial_correlation, standardised
from stanbounce.gibbs.phylogenetic.latent_target import Conditional
from stanbounce.gibbs.phylogenetic.newick import read_tree
from stanbounce.gibbs.phylogenetic.parameter_expansion import move_covariance
from stanbounce.gibbs.phylogenetic.small_matrices import inverse_of
from stanbounce.gibbs.phylogenetic.splitting import NoUTurn, Splitting
from stanbounce.gibbs.phylogenetic.sweep import Plan, Sweeper, plan_of
from stanbounce.gibbs.phylogenetic.tip_model import TipModel
from stanbounce.gibbs.phylogenetic.traits import read_traits
from stanbounce.gibbs.runner import Chain, Sampler, Scan, real_variable, run
from stanbounce.gibbs.tuning import Stage, StepSize
from stanbounce.results.fit import Fit
from stanbounce.run.bouncy_kernel import BouncyKernel

METHODS = ("sweep", "zigzag", "hbps", "bps")
SPLITTING_METHODS = ("zigzag", "hbps")  # In each, the first is the default.
SWEEP_TIME = 1.5  # Nearly a quarter of a tip's period.
TRAVEL_TIME = 1.0
SPLITTING_STEP = 0.1
REFRESH_RATE = 0.0  # Each scan draws a new velocity anyway.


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
        chains, draws, warmup, thin, seed, cores, target_ess, max_time, progress: As for `sample`.
    """
    run_options, warmup = read_run_options(options)
    dynamics = _read_dynamics(method, splitting, travel_time, step_size, refresh_rate)
    phylogeny = read_tree(tree)
    table = read_traits(traits, phylogeny.taxa)
    if splitting and not table.binary.any():
        raise OptionError("splitting moves latent values, and there are none, since no trait is binary.")
    tips, covariance = TipModel(phylogeny, table), CovarianceModel(~table.binary, len(phylogeny.taxa))
    size = len(table.names)
    variables = (
        real_variable("correlation", size, size),
        real_variable("variance", size),
        real_variable("partial_correlation", size, size, block="generated quantities"),
    )
    sampler = Sampler(
        "phylogenetic_probit",
        variables,
        tips.unknowns + covariance.dimension,
        partial(_ProbitChain, tips, covariance, plan_of(tips), dynamics),
        concurrent=True,
        notes=table.notes(),
        unknown_stat="n_bounces" if splitting else "travel_time",
    )
    return run(sampler, run_options, warmup)


@dataclass(frozen=True)
class _Dynamics:
    method: str = METHODS[0]
    splitting: bool = False
    travel_time: float | None = SWEEP_TIME
    step_size: float | None = None
    refresh_rate: float | None = None


def _read_dynamics(method: Any, splitting: Any, time: Any, step_size: Any, rate: Any) -> _Dynamics:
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
        check_positive("step_size", step_size := SPLITTING_STEP if step_size is None else step_size)
    else:
        refuse_unused("without splitting", step_size=step_size)
        usual = SWEEP_TIME if method == "sweep" else TRAVEL_TIME
        check_positive("travel_time", time := usual if time is None else time)
    if method == "bps":
        BouncyKernel(time, refresh_interval=0, refresh_rate=rate)  # It refuses a rate that cannot work.
    return _Dynamics(method, bool(splitting), time, step_size, rate)


class _ProbitChain(Chain):
    def __init__(
        self,
        tips: TipModel,
        model: CovarianceModel,
        plan: Plan,
        dynamics: _Dynamics,
        rng: np.random.Generator,
    ) -> None:
        self.tips, self.model, self.asked, self.rng = tips, model, dynamics, rng
        self.values, variances = tips.start(rng)
        self.covariance = model.matrices(model.position_at(variances, rng))[0]
        self.leapfrog_step, self.joint_step = StepSize(0.2, 1.0), StepSize(0.1, 1.0)
        self.sweeper = Sweeper(plan, self.leapfrog_step, rng)

    def scan(self, stage: Stage) -> Scan:
        precision = self._precision()
        self.tips.fill_gaps(self.values, precision, self.rng)
        dynamics = _Dynamics() if stage is Stage.SETTLING else self.asked
        if not self.tips.binary.any():
            return self._move_covariance(stage)
        if dynamics.splitting:
            return self._move_jointly(dynamics, stage)
        if dynamics.method == "sweep":
            return self.sweeper.scan(stage, self.values, self.covariance, float(dynamics.travel_time or 0.0))
        return self._move_in_turn(precision, stage)

    @cached_property
    def conditional(self) -> Conditional:
        return Conditional(self.tips, self.asked.method, self.asked.refresh_rate or 0.0, self.rng)

    def _move_in_turn(self, precision: Floats, stage: Stage) -> Scan:
        conditional, (evaluations, bounces) = self.conditional, self.conditional.counts
        conditional.condition(self.values, precision)
        motion = conditional.simulate(conditional.launch(self.values), self.asked.travel_time or 0.0)
        self.values = self.tips.with_latent(self.values, motion.position)
        scan, after = self._move_covariance(stage), conditional.counts
        return scan._replace(
            n_evaluations=scan.n_evaluations + after[0] - evaluations, n_bounces=after[1] - bounces
        )

    def _precision(self) -> Floats:
        precision = inverse_of(self.covariance)
        if not math.isfinite(precision.sum()):
            raise SamplingError(
                "The covariance between traits became singular. Some continuous trait is probably a linear "
                "function of others: leave it out."
            )
        return precision

    def _move_covariance(self, stage: Stage) -> Scan:
        contrasts, step = self.tips.tree.contrasts, self.leapfrog_step.at(stage)
        error, evaluations = move_covariance(
            contrasts, self.tips.binary, self.values, self.covariance, step, self.rng
        )
        acceptance = math.exp(min(0.0, -error))
        self.leapfrog_step.learn(stage, acceptance)
        return Scan(acceptance, evaluations, 0, error, error > DIVERGENCE)

    def _move_jointly(self, dynamics: _Dynamics, stage: Stage) -> Scan:
        step = self.joint_step.at(stage) * self.rng.uniform(0.3, 1.2)
        splitting = Splitting(self.tips, self.model, self.conditional, dynamics.step_size or 0.0, step)
        start = splitting.launch(self.values, self.model.position_of(self.covariance), self.rng)
        end, scan = NoUTurn(splitting, start, self.rng).run()
        self.values, self.covariance = end.values, self.model.matrices(end.position)[0]
        self.joint_step.learn(stage, scan.accept_stat)
        return scan

    def draw(self) -> tuple[float, Floats]:
        covariance, precision = self.covariance, self._precision()
        variances = np.where(self.tips.binary, 1.0, covariance.diagonal())
        columns = standardised(covariance).ravel(), variances, partial_correlation(precision).ravel()
        potential, _ = self.model.potential(
            self.model.position_of(covariance), self.tips.scatter(self.values)
        )
        return -potential, np.concatenate(columns)

    def dynamics(self) -> dict[str, Any]:
        step = self.joint_step if self.asked.splitting else self.leapfrog_step
        return {**vars(self.asked), "covariance_step": step.at(Stage.SAMPLING)}
