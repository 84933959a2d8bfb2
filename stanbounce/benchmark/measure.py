"""The measure: effective draws, and what the whole call that made them cost."""

import ctypes
import hashlib
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout, suppress
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from stanbounce.benchmark.agreement import Moment, compare_moments, worst
from stanbounce.benchmark.measurement import FAILING_RHAT, Result
from stanbounce.benchmark.samplers import interface
from stanbounce.benchmark.samplers.clock import cpu_seconds
from stanbounce.benchmark.samplers.names import Sampler
from stanbounce.benchmark.samplers.settings import Draws, Settings, column_names, varies
from stanbounce.errors import ModelError, SamplingError, require
from stanbounce.results.diagnostics import mixing
from stanbounce.results.shapes import label
from stanbounce.stan.model import Model
from stanbounce.stan.variables import Variable

_REHEARSAL = "parameters { vector[3] x; } model { x ~ student_t(20, 1, 2); }"


def measure(
    sampler: Sampler,
    model: Model,
    settings: Settings,
    *,
    cmdstan_exe: Path | None = None,
    reference: Sequence[Moment] = (),
    announce: Callable[[str], None] = lambda phase: None,
) -> tuple[Result, Draws]:
    """Run one sampler and judge its draws. `announce` hears the name of each phase as it starts.

    The draws returned are those of the parameters block.
    """
    parameters = [v for v in model.variables if v.block == "parameters" and v.n_columns]
    if not parameters:
        raise ModelError(f"{model.name} has no parameters, so there is no sampling to measure.")
    variables = parameters + _also_referenced(model, reference)
    announce("starting")
    try:
        first_use = first_use_seconds(sampler.kind)
        with _prints_on_standard_error(), threadpool_limits(1):
            announce("loading")
            loaded = interface.load(sampler, model, cmdstan_exe)
            announce("sampling")
            draws = loaded.sample(settings, variables)
            if draws.elapsed.first_use:
                # This model reached code that the rehearsal did not. The same seed repeats the same work.
                announce("sampling")
                paid, draws = draws.elapsed.cpu, loaded.sample(settings, variables)
                first_use += max(paid - draws.elapsed.cpu, 0.0)
    except (RuntimeError, ValueError, OSError) as error:
        raise SamplingError(f"{sampler.name} failed on {model.name}: {error}") from error
    announce("diagnosing")
    count = len(column_names(parameters))
    own = replace(draws, names=draws.names[:count], values=draws.values[..., :count])
    result = _judge(sampler, own)
    result.gradients, result.load_seconds = loaded.gradients, loaded.load_seconds
    result.build_seconds, result.first_use_seconds = loaded.build_seconds, first_use
    _check_reference(result, draws, reference)
    return result, own


@cache
def first_use_seconds(kind: str) -> float:
    """Pay for a sampler's imports and compilation, by a short run on a tiny model, once in each process."""
    if kind == "cmdstan":
        started = cpu_seconds()
        require("cmdstanpy", "compare")
        return cpu_seconds() - started
    model = rehearsal_model()
    started = cpu_seconds()
    with suppress(SamplingError), threadpool_limits(1):  # The real run may yet succeed.
        interface.load(Sampler(kind, kind), model).sample(Settings(2, 10, seed=1), model.variables)
    return cpu_seconds() - started


@cache
def rehearsal_model() -> Model:
    """A model that costs next to nothing."""
    return Model.from_source(_REHEARSAL, "{}", name="rehearsal", backend="stanli")


@contextmanager
def _prints_on_standard_error() -> Iterator[None]:
    """In other samplers, a model's `print` writes straight to the process's standard output."""

    def flush() -> None:
        sys.stdout.flush()
        if sys.platform != "win32":
            ctypes.CDLL(None).fflush(None)

    flush()
    standard_output = os.dup(1)
    try:
        os.dup2(2, 1)
        with redirect_stdout(sys.stderr):
            yield
    finally:
        flush()
        os.dup2(standard_output, 1)
        os.close(standard_output)


def _also_referenced(model: Model, reference: Sequence[Moment]) -> list[Variable]:
    """A reference may describe transformed parameters or generated quantities."""
    names = {moment.name.partition(".")[0] for moment in reference}
    return [v for v in model.variables if v.block != "parameters" and v.n_columns and v.name in names]


def _judge(sampler: Sampler, draws: Draws) -> Result:
    """Effective draws and R-hat over the parameters and `lp`."""
    seconds, share = draws.elapsed.cpu, draws.warmup_share
    result = Result(
        sampler.name,
        seconds=seconds,
        wall_seconds=draws.elapsed.wall,
        warmup_seconds=None if share is None else seconds * share,
        sampling_seconds=None if share is None else seconds * (1 - share),
        evaluations=draws.evaluations,
        warmup_counted=draws.warmup_counted,
        divergences=draws.divergences,
        fast_math=draws.fast_math,
        dynamics=draws.dynamics,
        draws_digest=hashlib.sha256(np.ascontiguousarray(draws.values).data).hexdigest()[:16],
    )
    if not np.isfinite(draws.values).all():
        result.fail("error", "Some draws are not finite.")
        return result
    columns = np.concatenate([draws.values, draws.lp[..., None]], axis=2)
    moving = varies(columns)
    if moving[:-1].any():
        names, found = np.array([*draws.names, "lp"])[moving].tolist(), mixing(columns[..., moving])
        # A diagnostic that cannot be computed, as for a chain that never moved, counts as the worst.
        ess = np.nan_to_num(np.minimum(found.ess_bulk, found.ess_tail), nan=0.0)
        rhats = np.nan_to_num(found.rhat, nan=np.inf, posinf=np.inf)
        result.min_ess, result.slowest = float(ess.min()), label(names[ess.argmin()])
        result.max_rhat = float(rhats.max())
        if result.max_rhat > FAILING_RHAT:
            result.fail("unconverged", f"R-hat is {rhats.max():.4g} for {label(names[rhats.argmax()])}.")
    else:
        result.fail("unconverged", "No parameter moved.")
    result.warnings = _stan_warnings(result, draws) if draws.warnings is None else draws.warnings
    return result


def _stan_warnings(result: Result, draws: Draws) -> list[str]:
    """What Stan's usual checks would tell the user of a sampler that has none of its own."""
    deep = [f"Transitions at the greatest tree depth: {draws.at_max_depth}."] * bool(draws.at_max_depth)
    return result.doubts(len(draws.lp)) + deep


def _check_reference(result: Result, draws: Draws, reference: Sequence[Moment]) -> None:
    if not reference or result.min_ess is None:
        return
    if checks := compare_moments(draws.names, draws.values, reference):
        check = worst(checks)
        result.reference_z, result.reference_limit = abs(check.z), check.limit
        if not check.agrees:
            result.fail("wrong", f"Against the reference, {check}.")
    if unknown := sorted({moment.name for moment in reference}.difference(draws.names)):
        names = ", ".join(map(label, unknown[:3])) + (", ..." if unknown[3:] else "")
        result.remark(f"The reference gives moments of {names}, which the program does not have.")
