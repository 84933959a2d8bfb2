"""Sparse logistic regression under the bridge prior."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from stanbounce.compilation.decorators import Floats
from stanbounce.dynamics.chain import save_stream
from stanbounce.errors import OptionError, require
from stanbounce.gibbs.logistic import bridge, polya_gamma, surrogate
from stanbounce.gibbs.logistic.design import Design, read_design
from stanbounce.gibbs.logistic.loss import Line
from stanbounce.gibbs.logistic.slice_sweep import draw_stretch, sweep
from stanbounce.gibbs.options import check_choice, check_flag, check_positive, read_options, refuse_unused
from stanbounce.gibbs.runner import start
from stanbounce.gibbs.scans import Sampler, Scan, State, real_variable
from stanbounce.gibbs.tuning import Stage, StepSize
from stanbounce.results.fit import Fit
from stanbounce.run.api import report
from stanbounce.run.bouncy_kernel import BouncyKernel

METHODS = ("sweep", "hmc", "hbps", "hbps-gaussian", "bps", "polya-gamma")
PRECONDITIONERS = ("curvature", "prior")
EXPONENT = 0.5
TRAVEL_TIME = 1.5  # This and the next are the paper's.
REFRESH_RATE = 0.01
_SWEEPS_PER_PRODUCT = 100  # The predictor is then computed afresh, so that rounding cannot build up.
_ENERGY_TOLERANCE = 1e-3  # Of exact dynamics. A trajectory that rounding has ruined is divergent.
_ANCHOR_GAIN = 0.1
_CONCURRENT_ENTRIES = 20_000  # With fewer in the design, a scan is mostly Python.


def sparse_logistic(
    X: Any,
    y: Any,
    *,
    exponent: float = EXPONENT,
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
        method: How the coefficients move: "sweep", "hmc", "hbps", "hbps-gaussian", "bps" or
            "polya-gamma". The default is "sweep", or "hmc" if one of its options is given.
        travel_time: A number, or for "hbps", "no-u-turn".
        step_size: The leapfrog step of "hmc", or the base step of "no-u-turn".
        refresh_rate: Of the velocity, for "bps".
        preconditioner: "curvature", or "prior" as in the paper.
        chains, draws, warmup, thin, seed, cores, keep, output, overwrite, target_ess, max_time, progress,
            executor: As for `sample`.
    """
    arguments = dict(locals())
    return report(start_logistic(**arguments.pop("options"), **arguments))


def start_logistic(
    X: Any, y: Any, exponent: Any = EXPONENT, global_scale: Any = None, *, intercept: Any, **options: Any
) -> Fit:
    """`sparse_logistic`, without its report."""
    chosen, run_options, warmup = read_options(options, Dynamics)
    prior, dynamics = read_prior(exponent, global_scale), read_dynamics(*chosen)
    check_flag("intercept", intercept)
    return start(LogisticSampler(read_design(X, y, intercept), prior, dynamics), run_options, warmup)


@dataclass(frozen=True)
class Prior:
    exponent: float
    log_scale: float | None


@dataclass(frozen=True)
class Dynamics:
    method: str
    travel_time: Any = None
    step_size: float | None = None
    refresh_rate: float | None = None
    preconditioner: str | None = None

    def bouncy_kernel(self) -> BouncyKernel:
        if self.method == "bps":
            return BouncyKernel(self.travel_time, refresh_interval=0, refresh_rate=self.refresh_rate)
        return BouncyKernel(self.travel_time, step_size=self.step_size)


def read_prior(exponent: Any, global_scale: Any) -> Prior:
    check_positive("exponent", exponent)
    if exponent > 1:
        raise OptionError(f"exponent must be at most 1, not {exponent}.")
    if global_scale is None:
        return Prior(float(exponent), None)
    check_positive("global_scale", global_scale)
    return Prior(float(exponent), math.log(global_scale))


def read_dynamics(method: Any, time: Any, step_size: Any, rate: Any, preconditioner: Any) -> Dynamics:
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
        return Dynamics(method)
    time = TRAVEL_TIME if time is None else time
    if method != "hbps":
        check_positive(f"travel_time, {reason},", time)
    if method == "hbps-gaussian":
        refuse_unused(reason, step_size=step_size, preconditioner=preconditioner)
        return Dynamics(method, time)
    preconditioner = PRECONDITIONERS[0] if preconditioner is None else preconditioner
    check_choice("preconditioner", preconditioner, PRECONDITIONERS)
    dynamics = Dynamics(method, time, step_size, rate, preconditioner)
    if method != "hmc":
        dynamics.bouncy_kernel()  # It refuses what cannot work.
    elif step_size is not None:
        _leapfrog_kernel(time, step_size)
    return dynamics


def _varied(travel_time: float, rng: np.random.Generator) -> float:
    """No one time may resonate with a period of the posterior."""
    return travel_time * rng.uniform(0.7, 1.3)


def _leapfrog_kernel(travel_time: float, step_size: float) -> BouncyKernel:
    return BouncyKernel(travel_time, surrogate="target", integrator="midpoint", step_size=step_size)


@dataclass
class LogisticState(State):
    coefficients: Floats
    predictor: Floats
    log_scale: float
    step: StepSize
    anchor: Floats  # A recent mean of the coefficients. It is frozen once they have settled.


class LogisticSampler(Sampler[LogisticState]):
    name, state_type = "sparse_logistic", LogisticState

    def __init__(self, design: Design, prior: Prior, dynamics: Dynamics) -> None:
        self.design, self.prior, self.dynamics = design, prior, dynamics
        variables = [real_variable("beta", design.predictors)]
        variables += [real_variable("intercept")] if design.intercept else []
        variables += [real_variable("global_scale")] if prior.log_scale is None else []
        self.variables, self.dimension = tuple(variables), sum(v.n_columns for v in variables)
        self.concurrent = design.matrix.size >= _CONCURRENT_ENTRIES

    def stored(self) -> tuple[dict[str, Any], dict[str, Any]]:
        return {"prior": vars(self.prior), "dynamics": vars(self.dynamics)}, self.design.arrays()

    @classmethod
    def from_stored(cls, settings: Mapping[str, Any], arrays: Mapping[str, Any]) -> Self:
        return cls(Design.from_arrays(arrays), Prior(**settings["prior"]), Dynamics(**settings["dynamics"]))

    def start(self, rng: np.random.Generator) -> LogisticState:
        design, exponent, log_scale = self.design, self.prior.exponent, self.prior.log_scale
        if log_scale is None:
            log_scale = bridge.log_scale_for(bridge.TYPICAL_SIZE * rng.lognormal(), exponent)
        # Within the bulk of the prior, and too near zero for the likelihood to object.
        size = math.exp(min(log_scale - bridge.log_scale_for(1.0, exponent), 0.0))
        spread = size / np.sqrt(1 + size**2 * design.information)
        coefficients = spread * rng.standard_normal(len(spread))
        coefficients[design.predictors :] += design.baseline
        # The preconditioned curvature is at most about the number of entries in a row.
        step = StepSize.first((1 + design.matrix.size / design.rows) ** -0.5, 1.0)
        predictor = design.matrix @ coefficients
        return LogisticState(
            coefficients, predictor, log_scale, step, coefficients.copy(), stream=save_stream(rng)
        )

    def scan(self, state: LogisticState, stage: Stage, rng: np.random.Generator) -> Scan:
        design, exponent, method = self.design, self.prior.exponent, self.dynamics.method
        beta = state.coefficients[: design.predictors]
        if self.prior.log_scale is None:
            state.log_scale = bridge.draw_log_global_scale(beta, state.log_scale, exponent, rng)
            self._stretch(state, rng)
        if stage is Stage.SETTLING:
            state.anchor += _ANCHOR_GAIN * (state.coefficients - state.anchor)
        if stage is Stage.SETTLING or method == "sweep":
            return self._sweep(state, rng)
        prior_scales = np.full(len(state.coefficients), math.inf)
        prior_scales[: len(beta)] = bridge.draw_prior_scales(beta, state.log_scale, exponent, rng)
        if method == "polya-gamma":
            weights = polya_gamma.draw_weights(state.predictor, rng)
            state.coefficients, products = polya_gamma.draw_coefficients(design, weights, prior_scales, rng)
            scan = Scan(1.0, products, 0, 0.0, False)
        elif method == "hbps-gaussian":
            scan = self._orbit(state, prior_scales**-2.0, rng)
        else:
            scan = self._travel(state, prior_scales, stage, rng)
        state.predictor = design.matrix @ state.coefficients
        return scan

    def _stretch(self, state: LogisticState, rng: np.random.Generator) -> None:
        """Draw a factor for both the global scale and `beta`, which weak data tie to each other.

        The intercept follows, so as to hold the predictor's mean.
        """
        design = self.design
        level = state.predictor.sum() / design.rows if design.intercept else 0.0
        varying = state.predictor - level
        line = Line(state.predictor, varying, float(design.outcomes @ varying), np.abs(varying).max())
        prior_mean = bridge.log_scale_for(bridge.TYPICAL_SIZE, self.prior.exponent) - state.log_scale
        shift = draw_stretch(line, prior_mean, bridge.TYPICAL_SIZE_LOG_SD, rng)
        state.log_scale += shift
        state.predictor = level + math.exp(shift) * varying
        state.coefficients *= math.exp(shift)
        state.coefficients[design.predictors :] -= math.expm1(shift) * level

    def _sweep(self, state: LogisticState, rng: np.random.Generator) -> Scan:
        design, prior = self.design, (self.prior.exponent, state.log_scale)
        sweep(design.columns, design.predictors, *prior, state.coefficients, state.predictor, rng)
        if (state.scans + 1) % _SWEEPS_PER_PRODUCT == 0:
            state.predictor = design.matrix @ state.coefficients
        return Scan(1.0, 1, 0, 0.0, False)

    @cached_property
    def _quadratics(self) -> dict[bytes, surrogate.Quadratic]:
        """By anchor, so one for each chain."""
        return {}

    def _orbit(self, state: LogisticState, prior_precision: Floats, rng: np.random.Generator) -> Scan:
        if (key := state.anchor.tobytes()) not in self._quadratics:
            self._quadratics[key] = surrogate.fit_quadratic(self.design, state.anchor)
        quadratic, model = self._quadratics[key], surrogate.model_of(self.design, prior_precision)
        root, time = surrogate.root_of(quadratic, prior_precision), self.dynamics.travel_time
        motion = surrogate.launch(root, state.coefficients, rng)
        end, bounces, error = surrogate.travel(model, quadratic, root, motion, _varied(time, rng), self.halt)
        if not (lost := not abs(error) < _ENERGY_TOLERANCE):
            state.coefficients = end.coefficients
        return Scan(1.0 - lost, 2 + bounces, bounces, error, lost)

    def _travel(
        self, state: LogisticState, prior_scales: Floats, stage: Stage, rng: np.random.Generator
    ) -> Scan:
        design, dynamics, time = self.design, self.dynamics, self.dynamics.travel_time
        scale = (prior_scales**-2.0 + design.information) ** -0.5
        if dynamics.preconditioner == "prior":
            scale[: design.predictors] = prior_scales[: design.predictors]
        if dynamics.method == "hmc":
            step = dynamics.step_size or min(state.step.at(stage), time)
            kernel = _leapfrog_kernel(max(_varied(time, rng), step), step)
        else:
            kernel = dynamics.bouncy_kernel()
        target = design.target.with_prior_scale(prior_scales)
        moved = kernel.transition(target, state.coefficients, rng, scale=scale)
        state.step.learn(stage, moved.accept_stat)
        state.coefficients = moved.position
        return Scan(
            moved.accept_stat, moved.n_evaluations, moved.n_bounces, moved.energy_error, moved.divergent
        )

    def draw(self, state: LogisticState) -> tuple[float, Floats]:
        design, exponent, log_scale = self.design, self.prior.exponent, state.log_scale
        beta, lp = state.coefficients[: design.predictors], design.log_likelihood(state.predictor)
        lp -= float(bridge.penalties(beta, log_scale, exponent).sum())
        others = [design.true_intercept(state.coefficients)] if design.intercept else []
        if self.prior.log_scale is None:
            lp += bridge.log_hyperprior(log_scale, exponent) - design.predictors * log_scale
            others.append(math.exp(log_scale))
        return lp, np.concatenate([beta, others])

    def describe(self, state: LogisticState) -> dict[str, Any]:
        settings = dict(vars(self.dynamics))
        if self.dynamics.method == "hmc" and not self.dynamics.step_size:
            settings["step_size"] = float(min(state.step.at(Stage.SAMPLING), self.dynamics.travel_time))
        return settings
