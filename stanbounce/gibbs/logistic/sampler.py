"""Sparse logistic regression under the bridge prior."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from stanbounce.compilation.decorators import Floats
from stanbounce.errors import OptionError, require
from stanbounce.gibbs.logistic import bridge, polya_gamma
from stanbounce.gibbs.logistic.design import Design
from stanbounce.gibbs.logistic.loss import Line
from stanbounce.gibbs.logistic.slice_sweep import draw_stretch, sweep
from stanbounce.gibbs.options import check_choice, check_flag, check_positive, read_run_options, refuse_unused
from stanbounce.gibbs.runner import Chain, Sampler, Scan, real_variable, run
from stanbounce.gibbs.tuning import Stage, StepSize
from stanbounce.results.fit import Fit
from stanbounce.run.bouncy_kernel import BouncyKernel

METHODS = ("sweep", "hmc", "hbps", "bps", "polya-gamma")
PRECONDITIONERS = ("curvature", "prior")
TRAVEL_TIME = 1.5  # This and the next are the paper's.
REFRESH_RATE = 0.01
_SWEEPS_PER_PRODUCT = 100  # The predictor is then computed afresh, so that rounding cannot build up.
_CONCURRENT_ENTRIES = 20_000  # With fewer in the design, a scan is mostly Python.


def sparse_logistic(
    X: Any,
    y: Any,
    *,
    exponent: float = 0.5,
    global_scale: float | None = None,
    intercept: bool = True,
    method: str | None = None,
    travel_time: float | str | None = None,
    step_size: float | None = None,
    refresh_rate: float | None = None,
    preconditioner: str | None = None,
    **options: Any,
) -> Fit:
    """Sample `y ~ bernoulli_logit(intercept + X @ beta)` under the bridge prior.

    `X` is an array or a SciPy sparse matrix. The prior is in proportion to
    `exp(-|beta / global_scale|^exponent)` for an exponent in (0, 1], and the global scale is sampled unless
    it is given. The fit has `beta`, and `intercept` and `global_scale` where they are unknown.
    docs/applications.md gives the details.

    Options:
        method: How the coefficients move: "sweep", "hmc", "hbps", "bps" or "polya-gamma". The default is
            "sweep", or "hmc" if one of its options is given.
        travel_time: A number, or for "hbps", "no-u-turn".
        step_size: The leapfrog step of "hmc", or the base step of "no-u-turn".
        refresh_rate: Of the velocity, for "bps".
        preconditioner: "curvature", or "prior" as in the paper.
        chains, draws, warmup, thin, seed, cores, target_ess, max_time, progress: As for `sample`.
    """
    run_options, warmup = read_run_options(options)
    check_flag("intercept", intercept)
    prior = _read_prior(exponent, global_scale)
    dynamics = _read_dynamics(method, travel_time, step_size, refresh_rate, preconditioner)
    design = Design(X, y, bool(intercept))
    variables = [real_variable("beta", design.predictors)]
    variables += [real_variable("intercept")] if intercept else []
    variables += [real_variable("global_scale")] if global_scale is None else []
    sampler = Sampler(
        "sparse_logistic",
        tuple(variables),
        sum(variable.n_columns for variable in variables),
        partial(_LogisticChain, design, prior, dynamics),
        concurrent=design.matrix.size >= _CONCURRENT_ENTRIES,
    )
    return run(sampler, run_options, warmup)


@dataclass(frozen=True)
class _Prior:
    exponent: float
    log_scale: float | None


@dataclass(frozen=True)
class _Dynamics:
    method: str
    travel_time: Any = None
    step_size: float | None = None
    refresh_rate: float | None = None
    preconditioner: str | None = None

    def bouncy_kernel(self) -> BouncyKernel:
        if self.method == "bps":
            return BouncyKernel(self.travel_time, refresh_interval=0, refresh_rate=self.refresh_rate)
        return BouncyKernel(self.travel_time, step_size=self.step_size)


def _read_prior(exponent: Any, global_scale: Any) -> _Prior:
    check_positive("exponent", exponent)
    if exponent > 1:
        raise OptionError(f"exponent must be at most 1, not {exponent}.")
    if global_scale is None:
        return _Prior(float(exponent), None)
    check_positive("global_scale", global_scale)
    return _Prior(float(exponent), math.log(global_scale))


def _read_dynamics(method: Any, time: Any, step_size: Any, rate: Any, preconditioner: Any) -> _Dynamics:
    if method is None:
        method = "sweep" if time is None and step_size is None and preconditioner is None else "hmc"
    check_choice("method", method, METHODS)
    reason = f"with method={method!r}"
    if method != "bps":
        refuse_unused(reason, refresh_rate=rate)
    elif rate is None:
        rate = REFRESH_RATE
    if method == "polya-gamma":
        require("polyagamma", "gibbs")
    if method in ("sweep", "polya-gamma"):
        refuse_unused(reason, travel_time=time, step_size=step_size, preconditioner=preconditioner)
        return _Dynamics(method)
    time = TRAVEL_TIME if time is None else time
    preconditioner = PRECONDITIONERS[0] if preconditioner is None else preconditioner
    check_choice("preconditioner", preconditioner, PRECONDITIONERS)
    if method != "hbps":
        check_positive(f"travel_time, {reason},", time)
    dynamics = _Dynamics(method, time, step_size, rate, preconditioner)
    if method != "hmc":
        dynamics.bouncy_kernel()  # It refuses what cannot work.
    elif step_size is not None:
        _leapfrog_kernel(time, step_size)
    return dynamics


def _leapfrog_kernel(travel_time: float, step_size: float) -> BouncyKernel:
    return BouncyKernel(travel_time, surrogate="target", integrator="midpoint", step_size=step_size)


class _LogisticChain(Chain):
    def __init__(self, design: Design, prior: _Prior, dynamics: _Dynamics, rng: np.random.Generator) -> None:
        self.design, self.prior, self.asked, self.rng = design, prior, dynamics, rng
        exponent = prior.exponent
        self.log_scale = bridge.log_scale_for(bridge.TYPICAL_SIZE * rng.lognormal(), exponent)
        if prior.log_scale is not None:
            self.log_scale = prior.log_scale
        # Within the bulk of the prior, and too near zero for the likelihood to object.
        size = math.exp(min(self.log_scale - bridge.log_scale_for(1.0, exponent), 0.0))
        spread = size / np.sqrt(1 + size**2 * design.information)
        self.coefficients = spread * rng.standard_normal(len(spread))
        self.coefficients[design.predictors :] += design.baseline
        self.predictor, self.sweeps = design.matrix @ self.coefficients, 0
        # The preconditioned curvature is at most about the number of entries in a row.
        first_step = (1 + design.matrix.size / design.rows) ** -0.5
        self.step = StepSize(first_step, 1.0)
        self.kernel = dynamics.bouncy_kernel() if dynamics.method in ("hbps", "bps") else None

    @property
    def beta(self) -> Floats:
        return self.coefficients[: self.design.predictors]

    def scan(self, stage: Stage) -> Scan:
        exponent, rng = self.prior.exponent, self.rng
        if self.prior.log_scale is None:
            self.log_scale = bridge.draw_log_global_scale(self.beta, self.log_scale, exponent, rng)
            self._stretch()
        if stage is Stage.SETTLING or self.asked.method == "sweep":
            return self._sweep()
        prior_scales = np.full(len(self.coefficients), math.inf)
        prior_scales[: len(self.beta)] = bridge.draw_prior_scales(self.beta, self.log_scale, exponent, rng)
        augments = self.asked.method == "polya-gamma"
        scan = self._augment(prior_scales) if augments else self._travel(prior_scales, stage)
        self.predictor = self.design.matrix @ self.coefficients
        return scan

    def _stretch(self) -> None:
        """Draw a factor for both the global scale and `beta`, which weak data tie to each other.

        The intercept follows, so as to hold the predictor's mean.
        """
        design = self.design
        level = self.predictor.sum() / design.rows if design.intercept else 0.0
        varying = self.predictor - level
        line = Line(self.predictor, varying, design.outcomes @ varying, np.abs(varying).max(initial=0.0))
        prior_mean = bridge.log_scale_for(bridge.TYPICAL_SIZE, self.prior.exponent) - self.log_scale
        shift = draw_stretch(line, prior_mean, bridge.TYPICAL_SIZE_LOG_SD, self.rng)
        self.log_scale += shift
        self.predictor = level + math.exp(shift) * varying
        self.coefficients *= math.exp(shift)
        self.coefficients[design.predictors :] -= math.expm1(shift) * level

    def _sweep(self) -> Scan:
        design, prior = self.design, (self.prior.exponent, self.log_scale)
        sweep(design.columns, design.predictors, *prior, self.coefficients, self.predictor, self.rng)
        self.sweeps += 1
        if self.sweeps % _SWEEPS_PER_PRODUCT == 0:
            self.predictor = design.matrix @ self.coefficients
        return Scan(1.0, 1, 0, 0.0, False)

    def _augment(self, prior_scales: Floats) -> Scan:
        design, weights = self.design, polya_gamma.draw_weights(self.predictor, self.rng)
        self.coefficients, products = polya_gamma.draw_coefficients(design, weights, prior_scales, self.rng)
        return Scan(1.0, products, 0, 0.0, False)

    def _travel(self, prior_scales: Floats, stage: Stage) -> Scan:
        design, dynamics, time, kernel = self.design, self.asked, self.asked.travel_time, self.kernel
        scale = (prior_scales**-2.0 + design.information) ** -0.5
        if dynamics.preconditioner == "prior":
            scale[: design.predictors] = prior_scales[: design.predictors]
        if dynamics.method == "hmc":
            step = dynamics.step_size or min(self.step.at(stage), time)
            # No one time may resonate with a period of the posterior.
            time = max(time * self.rng.uniform(0.7, 1.3), step)
            kernel = _leapfrog_kernel(time, step)
        assert kernel is not None
        target = design.target.with_prior_scale(prior_scales)
        moved = kernel.transition(target, self.coefficients, self.rng, scale=scale)
        self.step.learn(stage, moved.accept_stat)
        self.coefficients = moved.position
        return Scan(
            moved.accept_stat, moved.n_evaluations, moved.n_bounces, moved.energy_error, moved.divergent
        )

    def draw(self) -> tuple[float, Floats]:
        design, exponent = self.design, self.prior.exponent
        lp = design.log_likelihood(self.predictor)
        lp -= float(bridge.penalties(self.beta, self.log_scale, exponent).sum())
        others = [design.true_intercept(self.coefficients)] if design.intercept else []
        if self.prior.log_scale is None:
            lp += bridge.log_hyperprior(self.log_scale, exponent) - design.predictors * self.log_scale
            others.append(math.exp(self.log_scale))
        return lp, np.concatenate([self.beta, others])

    def dynamics(self) -> dict[str, Any]:
        settings = dict(vars(self.asked))
        if self.asked.method == "hmc" and not self.asked.step_size:
            settings["step_size"] = min(self.step.at(Stage.SAMPLING), self.asked.travel_time)
        return settings
