"""Stan's NUTS as built into stanli, and the reading of its draws, which CmdStan shares."""

import io
import re
import time
from collections.abc import Sequence
from contextlib import redirect_stdout
from ctypes import c_bool, c_void_p
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from stanbounce.benchmark.samplers.clock import Elapsed, stopwatch
from stanbounce.benchmark.samplers.settings import Draws, Loaded, Settings, column_names, pick_columns
from stanbounce.compilation.decorators import Floats
from stanbounce.errors import ModelError, StanBounceError
from stanbounce.stan.backends.embedded import translation
from stanbounce.stan.backends.switches import switched
from stanbounce.stan.model import Model
from stanbounce.stan.variables import Variable

_MAX_DEPTH = 10  # Stan's default.
# With fixed dynamics, so that every model compiles the same code.
_CHECKING_RUN: dict[str, Any] = {"surrogate": "target", "metric": "diagonal", "warmup": 100}
_CHECKING_RUN |= {"chains": 2, "draws": 1, "seed": 1, "cores": 1, "progress": False}
_NEGLIGIBLE_SHARE = 0.01


def load_stanli(model: Model, metric: str, fast_math: bool = False) -> Loaded:
    """Stan's NUTS on stanli's gradients: with `fast_math`, the fast ones unless they are wrong."""
    import stanli

    class SameTransformedData(stanli.Model):
        def _prepare_run(self, seed: int, threads_per_chain: int) -> None:
            """stanli would draw random transformed data afresh from each run's seed: another posterior."""

    # On this backend, the very translation that the other samplers run.
    shared = model.backend == "stanli"
    fast_math = fast_math and shared and _fast_mode_holds(model)
    started = time.perf_counter()
    text = {"mir": translation(model._loaded.build, fast_math)} if shared else {"stan_code": source_of(model)}
    try:
        with switched(model._loaded.build.switches):
            program = SameTransformedData(
                **text, data=model.data_json, seed=model._loaded.seed, fast_math=fast_math
            )
    except RuntimeError as error:
        raise ModelError(f"stanli cannot run Stan's NUTS on this program; CmdStan can. {error}") from error
    load_seconds = model.load_seconds if shared and not fast_math else time.perf_counter() - started

    def run(settings: Settings, save_warmup: bool) -> tuple[Any, Elapsed, str]:
        # stanli prints its warm-up and sampling times, and keeps them nowhere.
        with redirect_stdout(io.StringIO()) as printed, stopwatch() as elapsed:
            fit = program.sample(
                chains=settings.chains,
                samples=settings.draws,
                seed=settings.seed,
                parallel_chains=settings.cores,
                metric=metric,
                save_warmup=save_warmup,
                refresh=2**30,
            )
        return fit, elapsed, printed.getvalue()

    def sample(settings: Settings, variables: Sequence[Variable]) -> Draws:
        fit, elapsed, printed = run(settings, save_warmup=True)
        values = fit.draws()
        if _saving_mattered(model, values, settings, elapsed):
            _, elapsed, printed = run(settings, save_warmup=False)
        stats = {name: fit[name].reshape(settings.chains, -1) for name in STATS}
        draws = stan_draws(fit.names, values, stats, variables, settings, elapsed, printed)
        return replace(draws, fast_math=fast_math)

    return Loaded(sample, load_seconds, "stanli")


@lru_cache(maxsize=1)
def _fast_mode_holds(model: Model) -> bool:
    """Whether it passes the checks of a short stanbounce run. Stan has none, and others are judged by it."""
    from stanbounce.run.api import sample_quietly

    if (outline := model._loaded.outline) is None:
        return False
    try:
        code, seed = outline.through("model"), model._loaded.seed
        density = Model.from_source(code, model.data_json, backend="stanli", seed=seed)
        return sample_quietly(density, **_CHECKING_RUN).dynamics["fast_math"]
    except StanBounceError:
        return False


STATS = ("lp__", "n_leapfrog__", "divergent__", "treedepth__")


def stan_draws(
    names: Sequence[str],
    values: Floats,
    stats: dict[str, Floats],
    variables: Sequence[Variable],
    settings: Settings,
    elapsed: Elapsed,
    printed: str,
) -> Draws:
    """The result of a run whose `values` and `stats` begin with its warm-up, if that was saved."""
    kept = np.s_[:, -settings.draws :]
    wanted = column_names(variables)
    warmup, sampling = (
        sum(map(float, re.findall(rf"([\d.e+-]+) seconds \({phase}\)", printed)))
        for phase in ("Warm-up", "Sampling")
    )
    return Draws(
        wanted,
        pick_columns(names, values[kept], wanted, "Stan"),
        stats["lp__"][kept],
        elapsed,
        evaluations=int(stats["n_leapfrog__"].sum()),
        divergences=int(stats["divergent__"][kept].sum()),
        at_max_depth=int((stats["treedepth__"][kept] >= _MAX_DEPTH).sum()),
        warmup_share=warmup / (warmup + sampling) if warmup + sampling else None,
    )


def _saving_mattered(model: Model, values: Floats, settings: Settings, elapsed: Elapsed) -> bool:
    """Whether Stan should be timed again without saving its warm-up.

    It reports the evaluations of warm-up only when it saves those draws, which it does not do by default and
    which runs the generated quantities. That cost must not be charged to it.
    """
    chains, iterations, _ = values.shape
    cost = chains * (iterations - settings.draws) * _seconds_to_write(model)
    return bool(cost > _NEGLIGIBLE_SHARE * elapsed.cpu)


def _seconds_to_write(model: Model) -> float:
    """The cost of one draw's outputs, or infinity if it cannot be told.

    Through the C function, because BridgeStan's Python wrapper costs more than most programs' outputs.
    """
    library = model.bridgestan()
    rng, write = library.new_rng(0), library.stanlib["bs_param_constrain"]
    write.argtypes = [c_void_p, c_bool, c_bool, c_void_p, c_void_p, c_void_p, c_void_p]
    point, row = np.zeros(model.dimension), np.empty(library.param_num(include_tp=True, include_gq=True))
    arguments = library.model, True, True, point.ctypes.data, row.ctypes.data, rng.ptr, None
    seconds = []
    for _ in range(5):
        started = time.perf_counter()
        if write(*arguments):
            return np.inf
        seconds.append(time.perf_counter() - started)
    return min(seconds)


def source_of(model: Model) -> str:
    if model.code is None:
        raise ModelError(
            "Stan's NUTS needs the program's source, which a built library does not hold. "
            "Give the .stan file, or name a CmdStan executable of it (cmdstan_exe)."
        )
    return model.code
