"""The commands `compare` and `bench`."""

import logging
import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from typer import Exit

from stanbounce.benchmark.samplers.names import KINDS
from stanbounce.benchmark.suite import DEFAULTS
from stanbounce.cli import INTERRUPTED
from stanbounce.cli import options as opt
from stanbounce.cli.options import REQUIRED, argument, flag, option, switch, takes
from stanbounce.cli.output import print_aside, print_json
from stanbounce.errors import OptionError, StorageError, require

_SAMPLER_HELP = f"{', '.join(KINDS)}, or fixed dynamics as in stanbounce:surrogate=flat,label=hbps."
_RIVALS = "stanbounce, and cmdstan if it is installed or else stan"
_WIDTH_OF_A_LOG = 200


@takes(
    "program data",
    option("report", Path, "FILE", "Also write an HTML page with plots."),
    option("sampler", list[str], "SPEC", f"Add a sampler; may be repeated: {_SAMPLER_HELP}"),
    option(
        "baseline",
        str,
        "NAME",
        "cmdstan, stan (Stan's NUTS in stanli), or auto: the first at hand.",
        default="auto",
    ),
    option("cmdstan_exe", Path, "FILE", "A CmdStan executable of this program."),
    "chains draws seed",
    option("cores", int, "N", "Chains to run at once. One gives the steadiest times.", default=1),
    "warmup",
    opt.DYNAMICS,
    "backend fast_math json",
)
def compare(report: Path | None, sampler: list[str] | None, json: bool, **given: Any) -> None:
    """Check stanbounce's answer and its speed against Stan's NUTS.

    \b
    stanbounce compare model.stan --data data.json --report report.html

    The warm-up and dynamics options apply to stanbounce. The other samplers run with their defaults.
    """
    if report is not None:
        _check_report(report, [given["program"], given["data"], given["cmdstan_exe"]])
    from stanbounce.benchmark.compare.api import compare as run_comparison

    with _progress_lines():
        found = run_comparison(samplers=sampler or (), **opt.for_library(given))
    if json:
        print_json(found.to_dict())
    else:
        _print_text(str(found))
    if report is not None:
        found.save(report)
        print_aside(f"Wrote {report}.")


@takes(
    argument("source", "A TOML suite, a .stan file or a folder of them, or a posteriordb copy."),
    option("output", Path, "FOLDER", "Where runs, tables and plots go.", default=REQUIRED),
    option("model", list[str], "NAMES", "Run these models only."),
    option("names", Path, "FILE", "Run the models listed here, one a line."),
    # These have no default of their own, so that a suite file's settings stand.
    option("sampler", list[str], "SPEC", f"May be repeated: {_SAMPLER_HELP}", _RIVALS),
    option("seeds", int, "N", "Run the seeds 1 to N.", DEFAULTS["seeds"]),
    option("seed", list[int], "N", "Run this seed; may be repeated."),
    option("chains", int, "N", "Chains in each run.", DEFAULTS["chains"]),
    option("draws", int, "N", "Draws in each chain.", DEFAULTS["draws"]),
    option("time_limit", float, "SECONDS", "The wall time that sampling may take.", DEFAULTS["time_limit"]),
    option("backend", str, "NAME", "auto, stanli or cpp.", DEFAULTS["backend"]),
    switch("fast_math", "Let samplers use stanli's fast mode.", "fast-math"),
    option("developed_on", Path, "FILE", "Report the models listed here apart from the others."),
    option("workers", int, "N", "Single-core runs to make at once on this machine.", default=1),
    option("executor", str, "ADDRESS", "Run on the Dask scheduler at this address."),
    flag("retry", "Repeat stored errors, crashes and time-outs."),
    "json",
)
def bench(output: Path, workers: int, executor: str | None, retry: bool, json: bool, **given: Any) -> None:
    """Benchmark models by samplers by seeds.

    \b
    stanbounce bench stan_models --output out/bench
    stanbounce bench posteriordb --names list.txt --sampler stanbounce --sampler nutpie --output out/pdb

    Each run is stored as it ends. The same command continues a stopped benchmark, and a wider one runs only
    what is new.
    """
    from stanbounce.benchmark.suite.run import run_suite
    from stanbounce.benchmark.suite.summary_text import as_text

    suite = _suite(**given)
    cluster = opt.dask_client(executor) if executor else None
    try:
        with _progress_lines():
            summary = run_suite(suite, output, workers=workers, cluster=cluster, retry=retry)
    except KeyboardInterrupt:
        print_aside(f"Interrupted. The finished runs are in {output}, and the same command continues.")
        raise Exit(INTERRUPTED) from None
    if json:
        print_json(summary.to_dict())
    else:
        _print_text(as_text(summary, shutil.get_terminal_size((_WIDTH_OF_A_LOG, 24)).columns))
    print_aside(f"The full tables are in {output / 'summary.md'}.")


def _suite(
    source: Path, model: list[str] | None, names: Path | None, seed: list[int] | None, **settings: Any
) -> Any:
    from stanbounce.benchmark.suite.definition import load_suite
    from stanbounce.benchmark.suite.problems import read_names

    if seed and settings["seeds"] is not None:
        raise OptionError("Give --seeds for a count or --seed for particular seeds, not both.")
    chosen = [name.strip() for value in model or [] for name in value.split(",")]
    chosen += read_names(names) if names else []
    settings["seeds"] = seed or settings["seeds"]
    if settings["developed_on"]:
        settings["developed_on"] = read_names(settings["developed_on"])
    return load_suite(source, chosen, samplers=settings.pop("sampler") or None, **settings)


def _print_text(text: str) -> None:
    """Print names that the terminal's encoding may lack."""
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding))


@contextmanager
def _progress_lines() -> Iterator[None]:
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
