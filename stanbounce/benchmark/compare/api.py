"""Is it right, and is it faster, on my model?"""

import logging
import os
import secrets
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from stanbounce.benchmark.agreement import compare_draws
from stanbounce.benchmark.compare.report import Report
from stanbounce.benchmark.environment import environment
from stanbounce.benchmark.measure import measure
from stanbounce.benchmark.measurement import Result
from stanbounce.benchmark.samplers.cmdstan import cmdstan_is_installed, generators_unlike_cmdstans
from stanbounce.benchmark.samplers.names import Sampler, SamplerSpec, parse_sampler, parse_samplers
from stanbounce.benchmark.samplers.settings import LARGEST_SEED, Draws, Settings
from stanbounce.errors import OptionError, StanBounceError
from stanbounce.run.options import Options
from stanbounce.stan.model import Model

BASELINES = ("auto", "cmdstan", "stan")

log = logging.getLogger(__name__)


def compare(
    program: Any,
    data: Any = None,
    *,
    samplers: SamplerSpec | Iterable[SamplerSpec] = (),
    baseline: str = "auto",
    cmdstan_exe: str | os.PathLike[str] | None = None,
    chains: int = Options.chains,
    draws: int = Options.draws,
    seed: int | None = None,
    cores: int = 1,
    backend: str = Options.backend,
    fast_math: bool = Options.fast_math,
    **dynamics: Any,
) -> Report:
    """Sample a program with stanbounce and with Stan's NUTS, and compare their answers and their speeds.

    Args:
        program: A `.stan` path or a `Model`. A library built by BridgeStan needs `cmdstan_exe` too.
        data: A mapping or a path.
        samplers: More samplers to run, such as `"nutpie"` or `"stanbounce:surrogate=flat"`.
        baseline: `"cmdstan"`, `"stan"` (Stan's NUTS as built into stanli), or `"auto"` for the first of
            those that is at hand.
        cmdstan_exe: A CmdStan executable of this program, to run instead of compiling one.
        chains, draws, seed, cores: The same for every sampler.
        backend: As for `Model`.
        fast_math: Whether stanbounce and Stan's NUTS may use stanli's fast mode, which the others cannot.
        **dynamics: Options of `sample` that fix the dynamics or the warm-up, such as `surrogate`.

    A failure of stanbounce or of the baseline is raised. That of an added sampler is a row of the report.
    """
    settings = Settings(chains, draws, secrets.randbelow(LARGEST_SEED) if seed is None else seed, cores)
    executable = _executable(cmdstan_exe, baseline)
    added = [samplers] if isinstance(samplers, str | Mapping) else list(samplers)
    ours = {"sampler": "stanbounce", "label": "stanbounce", **dynamics}
    if dynamics:
        # Beside fixed dynamics, the automatic choice needs a name of its own.
        automatic = parse_sampler("stanbounce")
        added = ["stanbounce:label=automatic" if parse_sampler(spec) == automatic else spec for spec in added]
    model = _model(program, data, backend)
    chosen = parse_samplers([ours, _baseline(baseline, executable, model), *added], fast_math)
    for sampler in chosen:
        sampler.check_installed()

    runs: list[tuple[Result, Draws | None]] = []
    for place, sampler in enumerate(chosen):
        log.info("Running %s on %s.", sampler.name, model.name)
        try:
            runs.append(measure(sampler, model, settings, cmdstan_exe=executable))
        except StanBounceError as error:
            if place < 2:
                raise
            runs.append((Result(sampler.name, "error", str(error)), None))
    return build_report(model.name, settings, chosen, runs, list(model.notes))


def build_report(
    name: str,
    settings: Settings,
    samplers: tuple[Sampler, ...],
    runs: list[tuple[Result, Draws | None]],
    notes: list[str],
) -> Report:
    """Check every run against the second, which is the baseline."""
    draws = {result.name: found for result, found in runs if found and result.status != "error"}
    baseline = draws.get(samplers[1].name)
    checks = {
        sampler: compare_draws(found.names, found.values, baseline.values, families=len(draws) - 1)
        for sampler, found in draws.items()
        if baseline is not None and found is not baseline
    }
    for result, _ in runs:
        # A baseline that has itself failed is no evidence against another run.
        if runs[1][0].ok and not all(check.agrees for check in checks.get(result.name, [])):
            result.fail("wrong", f"It disagrees with {samplers[1].name}.")
    kinds = {sampler.name: sampler.kind for sampler in samplers}
    return Report(name, settings, [result for result, _ in runs], kinds, checks, draws, notes, environment())


def _executable(path: str | os.PathLike[str] | None, baseline: str) -> Path | None:
    if baseline not in BASELINES:
        raise OptionError(f"baseline must be one of {', '.join(BASELINES)}, not {baseline!r}.")
    if path is None:
        return None
    executable = Path(path).expanduser().absolute()
    if not executable.is_file() or not os.access(executable, os.X_OK):
        raise OptionError(f"cmdstan_exe must be an executable built by CmdStan, and {path} is no executable.")
    return executable


def _baseline(baseline: str, executable: Path | None, model: Model) -> str:
    if baseline != "auto":
        return baseline
    can_build = model.code and cmdstan_is_installed() and not generators_unlike_cmdstans(model)
    return "cmdstan" if executable or can_build else "stan"


def _model(program: Any, data: Any, backend: str) -> Model:
    if not isinstance(program, Model):
        return Model(program, data, backend=backend)
    if data is not None or backend not in ("auto", program.backend):
        raise OptionError("A Model already has its data and backend. Give them to Model, not to compare.")
    return program
