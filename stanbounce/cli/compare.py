"""The command `compare`."""

import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

from typer import Option

from stanbounce.benchmark.samplers.names import KINDS
from stanbounce.cli import options as opt
from stanbounce.cli.output import print_aside, print_json
from stanbounce.errors import StorageError, require
from stanbounce.run.options import Options

SAMPLER_HELP = f"{', '.join(KINDS)}, or fixed dynamics as in stanbounce:surrogate=flat,label=hbps."


def compare(
    program: opt.Program,
    data: opt.Data = None,
    report: Annotated[Path | None, Option(metavar="FILE", help="Also write an HTML page with plots.")] = None,
    sampler: Annotated[
        list[str] | None, Option(metavar="SPEC", help=f"Add a sampler; may be repeated: {SAMPLER_HELP}")
    ] = None,
    baseline: Annotated[
        str, Option(metavar="NAME", help="cmdstan, stan (Stan's NUTS in stanli), or auto: the first at hand.")
    ] = "auto",
    cmdstan_exe: Annotated[
        Path | None, Option(metavar="FILE", help="A CmdStan executable of this program.")
    ] = None,
    chains: opt.Chains = Options.chains,
    draws: opt.Draws = Options.draws,
    seed: opt.Seed = None,
    cores: Annotated[
        int, Option(metavar="N", help="Chains to run at once. One gives the steadiest times.")
    ] = 1,
    warmup: opt.Warmup = None,
    surrogate: opt.Surrogate = None,
    integrator: opt.Integrator = None,
    inertia: opt.Inertia = None,
    travel_time: opt.TravelTime = None,
    step_size: opt.StepSize = None,
    metric: opt.Metric = None,
    refresh_interval: opt.RefreshInterval = None,
    refresh_rate: opt.RefreshRate = None,
    backend: opt.Backend = Options.backend,
    fast_math: opt.FastMath = Options.fast_math,
    json: opt.Json = False,
) -> None:
    """Check stanbounce's answer and its speed against Stan's NUTS.

    \b
    stanbounce compare model.stan --data data.json --report report.html

    The warm-up and dynamics options apply to stanbounce. The other samplers run with their defaults.
    """
    arguments = {name: value for name, value in locals().items() if name not in ("report", "sampler", "json")}
    if report is not None:
        _check_report(report, [program, data, cmdstan_exe])
    from stanbounce.benchmark.compare.api import compare as run_comparison

    with progress_lines():
        found = run_comparison(samplers=sampler or (), **opt.for_library(arguments))
    if json:
        print_json(found.to_dict())
    else:
        print_text(str(found))
    if report is not None:
        found.save(report)
        print_aside(f"Wrote {report}.")


def print_text(text: str) -> None:
    """Print names that the terminal's encoding may lack."""
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding))


@contextmanager
def progress_lines() -> Iterator[None]:
    """Show what the benchmark modules log, on standard error."""
    logger, handler = logging.getLogger("stanbounce.benchmark"), logging.StreamHandler(sys.stderr)
    before = logger.level, logger.propagate
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    logger.propagate = False
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(before[0])
        logger.propagate = before[1]


def _check_report(report: Path, inputs: list[Path | None]) -> None:
    """Find out now, and not after the sampling, that the page cannot be written."""
    require("matplotlib", "compare")
    if report.is_dir() or report.resolve() in [path.resolve() for path in inputs if path]:
        raise StorageError(f"The report cannot replace {report}. Name a file such as report.html.")
    folder = next(parent for parent in report.absolute().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise StorageError(f"The report cannot be written: {folder} is not a writable folder.")
