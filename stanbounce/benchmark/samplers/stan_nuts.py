"""Stan's NUTS, as built into stanli and as CmdStan."""

import hashlib
import io
import logging
import re
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from ctypes import c_bool, c_void_p
from dataclasses import replace
from functools import lru_cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from stanbounce.benchmark.samplers.clock import Elapsed, stopwatch
from stanbounce.benchmark.samplers.settings import Draws, Loaded, Settings, column_names, pick_columns
from stanbounce.compilation.decorators import Floats
from stanbounce.errors import ModelError, OptionError, StanBounceError, require
from stanbounce.stan.backends.embedded import translation
from stanbounce.stan.backends.switches import switched
from stanbounce.stan.model import Model
from stanbounce.stan.variables import Variable

_MAX_DEPTH = 10  # Stan's default.
# With fixed dynamics, so that every model compiles the same code.
_CHECKING_RUN: dict[str, Any] = {"surrogate": "target", "metric": "diagonal", "warmup": 100}
_CHECKING_RUN |= {"chains": 2, "draws": 1, "seed": 1, "cores": 1, "progress": False}
_NEGLIGIBLE_SHARE = 0.01
_CSV_SECONDS_PER_VALUE = 1e-6  # A generous guess at writing a number and reading it back.
_SIGNIFICANT_FIGURES = 12  # CmdStan's default would round a narrow posterior to a few values.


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
    text = {"mir": translation(model._loaded.build, fast_math)} if shared else {"stan_code": _source(model)}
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
        stats = {name: fit[name].reshape(settings.chains, -1) for name in _STATS}
        draws = _draws(fit.names, values, stats, variables, settings, elapsed, printed)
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


def cmdstan_is_installed() -> bool:
    """Whether cmdstanpy is present and finds an installation that can compile programs."""
    if find_spec("cmdstanpy") is None:
        return False
    try:
        folder = Path(require("cmdstanpy", "compare").cmdstan_path())
    except ValueError:
        return False
    return (folder / "src").is_dir()


def load_cmdstan(model: Model, executable: Path | None) -> Loaded:
    """CmdStan's NUTS, from an executable of this program or else compiled by the user's installation."""
    cmdstanpy = require("cmdstanpy", "compare")
    if executable is None and not cmdstan_is_installed():
        raise OptionError(
            "No CmdStan installation was found. Set CMDSTAN to its folder, name an executable built from "
            "this program (cmdstan_exe), or use the sampler 'stan', which needs neither."
        )
    started = time.perf_counter()
    try:
        with _quiet_cmdstanpy():
            if executable is None:
                program = _compile(cmdstanpy, _source(model))
            else:
                program = cmdstanpy.CmdStanModel(exe_file=str(executable))
                if "stan_version_major" not in program.exe_info():
                    raise ValueError("It does not answer as an executable built by CmdStan does.")
    except (ValueError, RuntimeError, OSError) as error:
        raise ModelError(
            f"CmdStan cannot load {executable or model.name} (the sampler 'stan' needs no CmdStan): {error}"
        ) from error
    load_seconds = time.perf_counter() - started

    def run(settings: Settings, save_warmup: bool) -> tuple[list[str], Floats, Elapsed, str]:
        seeding = _seeding(model, settings)
        with tempfile.TemporaryDirectory() as folder, _quiet_cmdstanpy():
            data = Path(folder) / "data.json"
            data.write_text(model.data_json, encoding="utf-8")
            with stopwatch() as elapsed:
                fit = program.sample(
                    data=str(data),
                    chains=settings.chains,
                    iter_sampling=settings.draws,
                    parallel_chains=settings.cores,
                    save_warmup=save_warmup,
                    sig_figs=_SIGNIFICANT_FIGURES,
                    output_dir=folder,
                    show_progress=False,
                    **seeding,
                )
                values = fit.draws(inc_warmup=save_warmup).swapaxes(0, 1)
            printed = "".join(path.read_text(errors="replace") for path in Path(folder).glob("*.txt"))
        return list(fit.column_names), values, elapsed, printed

    def sample(settings: Settings, variables: Sequence[Variable]) -> Draws:
        names, values, elapsed, printed = run(settings, save_warmup=True)
        if _saving_mattered(model, values, settings, elapsed, _CSV_SECONDS_PER_VALUE):
            _, _, elapsed, printed = run(settings, save_warmup=False)
        stats = {name: values[..., names.index(name)] for name in _STATS}
        return _draws(names, values, stats, variables, settings, elapsed, printed)

    return Loaded(sample, load_seconds, "cmdstan")


_STATS = ("lp__", "n_leapfrog__", "divergent__", "treedepth__")


def _draws(
    names: Sequence[str],
    values: Floats,
    stats: dict[str, Floats],
    variables: Sequence[Variable],
    settings: Settings,
    elapsed: Elapsed,
    printed: str,
) -> Draws:
    """The result of a run whose `values` and `stats` begin with its warm-up."""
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


def _saving_mattered(
    model: Model, values: Floats, settings: Settings, elapsed: Elapsed, seconds_per_value: float = 0.0
) -> bool:
    """Whether Stan should be timed again without saving its warm-up.

    It reports the evaluations of warm-up only when it saves those draws, which it does not do by default and
    which runs the generated quantities. That cost must not be charged to it.
    """
    chains, iterations, columns = values.shape
    cost = chains * (iterations - settings.draws) * (_seconds_to_write(model) + columns * seconds_per_value)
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


def _seeding(model: Model, settings: Settings) -> dict[str, Any]:
    """CmdStan draws random transformed data from its seed. To keep them, vary the chains' numbers instead."""
    block = re.search(r"\btransformed\s+data\s*\{(.*?)\bparameters\s*\{", model.code or "", re.DOTALL)
    if block is None or "_rng" not in block[1]:
        return {"seed": settings.seed}
    first = 1 + settings.seed * settings.chains % 10_000
    return {"seed": model._loaded.seed, "chain_ids": list(range(first, first + settings.chains))}


def _source(model: Model) -> str:
    if model.code is None:
        raise ModelError(
            "Stan's NUTS needs the program's source, which a built library does not hold. "
            "Give the .stan file, or name a CmdStan executable of it (cmdstan_exe)."
        )
    return model.code


def _compile(cmdstanpy: Any, code: str) -> Any:
    """Build in the cache, because cmdstanpy writes beside the source and overlooks changed includes."""
    import platformdirs
    from filelock import FileLock

    digest = hashlib.sha256((cmdstanpy.cmdstan_path() + code).encode()).hexdigest()[:16]
    source = platformdirs.user_cache_path("stanbounce") / "cmdstan" / digest / "program.stan"
    source.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(source.with_suffix(".lock")):
        if not source.exists() or source.read_bytes() != code.encode():
            source.write_bytes(code.encode())
        return cmdstanpy.CmdStanModel(stan_file=str(source))


@contextmanager
def _quiet_cmdstanpy() -> Iterator[None]:
    """The report says what its log would say. Its errors arrive as exceptions."""
    logger = logging.getLogger("cmdstanpy")
    was_disabled, logger.disabled = logger.disabled, True
    try:
        yield
    finally:
        logger.disabled = was_disabled
