"""CmdStan's NUTS with its defaults, through cmdstanpy."""

import hashlib
import logging
import shutil
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from stanbounce.benchmark.samplers.clock import children_stopwatch
from stanbounce.benchmark.samplers.settings import Draws, Loaded, Settings
from stanbounce.benchmark.samplers.stan_nuts import STATS, source_of, stan_draws
from stanbounce.errors import ModelError, OptionError, require
from stanbounce.stan.backends.toolchain import Toolchain, real_cmdstan
from stanbounce.stan.model import Model
from stanbounce.stan.program.stand_ins.catalogue import catalogue
from stanbounce.stan.variables import Variable

_SIGNIFICANT_FIGURES = 12  # CmdStan's default would round a narrow posterior to a few values.


def cmdstan_is_installed() -> bool:
    """Whether cmdstanpy is present, and a real CmdStan to compile programs with."""
    return find_spec("cmdstanpy") is not None and real_cmdstan() is not None


def generators_unlike_cmdstans(model: Model) -> list[str]:
    """Those that the transformed data may call, and that have Stan's distribution but not its stream."""
    outline = model._loaded.outline
    if model.backend != "stanli" or outline is None or not model._loaded.may_draw("transformed data"):
        return []
    words = {*outline.words_in("transformed data"), *outline.words_in("functions")}
    return sorted(word for word in words if word.endswith("_rng") and word in catalogue())


def load_cmdstan(model: Model, executable: Path | None) -> Loaded:
    """CmdStan's NUTS, from an executable of this program or else compiled by the user's installation."""
    cmdstanpy = require("cmdstanpy", "compare")
    if executable is None and not cmdstan_is_installed():
        raise OptionError(
            "No CmdStan installation was found. Set CMDSTAN to its folder, name an executable built from "
            "this program (cmdstan_exe), or use the sampler 'stan', which needs neither."
        )
    if generators := generators_unlike_cmdstans(model):
        raise ModelError(
            f"CmdStan would sample another posterior: stanli's stand-in for {', '.join(generators)} draws "
            "other transformed data from the same seed. Use the backend 'cpp', or the sampler 'stan'."
        )
    try:
        built, build_seconds = (executable, None) if executable else build(source_of(model))
        started = time.perf_counter()
        with _quiet_cmdstanpy():
            program = cmdstanpy.CmdStanModel(exe_file=str(built))
            if "stan_version_major" not in (facts := program.exe_info()) or "stanbounce_version" in facts:
                raise ValueError("It does not answer as an executable built by CmdStan does.")
    except (ValueError, RuntimeError, OSError) as error:
        raise ModelError(
            f"CmdStan cannot load {executable or model.name} (the sampler 'stan' needs no CmdStan): {error}"
        ) from error

    def sample(settings: Settings, variables: Sequence[Variable]) -> Draws:
        with tempfile.TemporaryDirectory() as folder, _quiet_cmdstanpy():
            data = Path(folder) / "data.json"
            data.write_text(model.data_json, encoding="utf-8")
            # Only CmdStan's own processes are charged, and not Python's reading of their files.
            with children_stopwatch() as elapsed:
                fit = program.sample(
                    data=str(data),
                    chains=settings.chains,
                    iter_sampling=settings.draws,
                    parallel_chains=settings.cores,
                    sig_figs=_SIGNIFICANT_FIGURES,
                    output_dir=folder,
                    show_progress=False,
                    **_seeding(model, settings),
                )
            names, values = list(fit.column_names), fit.draws().swapaxes(0, 1)
            printed = "".join(path.read_text(errors="replace") for path in Path(folder).glob("*.txt"))
        stats = {name: values[..., names.index(name)] for name in STATS}
        # It reports warm-up's evaluations only if it saves those draws, which would add to its time.
        draws = stan_draws(names, values, stats, variables, settings, elapsed, printed)
        return replace(draws, warmup_counted=False)

    return Loaded(sample, time.perf_counter() - started, "cmdstan", build_seconds)


def build(code: str) -> tuple[Path, float]:
    """A program's executable, and the CPU seconds that it took to build, now or earlier."""
    import platformdirs
    from filelock import FileLock

    if (folder := real_cmdstan()) is None:
        raise ModelError("No CmdStan was found. Name its folder in CMDSTAN.")
    digest = hashlib.sha256(f"{folder}{code}".encode()).hexdigest()[:16]
    source = platformdirs.user_cache_path("stanbounce") / "cmdstan" / digest / "program.stan"
    executable = source.with_suffix(".exe" if sys.platform == "win32" else "")
    cost = source.with_name("build_seconds.txt")  # Written last, so it also marks a finished build.
    source.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(source.with_suffix(".lock")):
        with suppress(OSError, ValueError):
            if executable.is_file():
                return executable, float(cost.read_bytes())
        cost.unlink(missing_ok=True)
        source.write_bytes(code.encode())
        tools = Toolchain(folder)
        with tempfile.TemporaryDirectory() as work, children_stopwatch() as elapsed:  # make takes no spaces.
            built = Path(shutil.copy(source, work)).with_name(executable.name)
            if errors := tools.run([tools.make or "make", "-s", built.as_posix()]):
                raise ModelError(f"CmdStan could not build the program:\n{errors[-2000:]}")
            shutil.move(built, executable)
        cost.write_text(f"{elapsed.cpu}\n")
    return executable, elapsed.cpu


def _seeding(model: Model, settings: Settings) -> dict[str, Any]:
    """CmdStan draws random transformed data from its seed. To keep them, vary the chains' numbers instead."""
    if model.code is None or not model._loaded.may_draw("transformed data"):
        return {"seed": settings.seed}
    first = 1 + settings.seed * settings.chains % 10_000
    return {"seed": model._loaded.seed, "chain_ids": list(range(first, first + settings.chains))}


@contextmanager
def _quiet_cmdstanpy() -> Iterator[None]:
    """The report says what its log would say. Its errors arrive as exceptions."""
    logger = logging.getLogger("cmdstanpy")
    was_disabled, logger.disabled = logger.disabled, True
    try:
        yield
    finally:
        logger.disabled = was_disabled
