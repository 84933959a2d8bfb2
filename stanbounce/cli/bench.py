"""The command `bench`."""

import shutil
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from stanbounce.benchmark.suite.defaults import DEFAULTS
from stanbounce.cli import INTERRUPTED
from stanbounce.cli import options as opt
from stanbounce.cli.compare import SAMPLER_HELP, print_text, progress_lines
from stanbounce.cli.output import print_aside, print_json
from stanbounce.errors import OptionError

_WIDTH_OF_A_LOG = 200


def _setting(name: str, metavar: str, text: str, shown: str = "") -> Any:
    """An option that replaces what a suite file says."""
    return Option(metavar=metavar, help=f"{text}  [default: {shown or DEFAULTS[name]}]")


_RIVALS = "stanbounce, and cmdstan if it is installed or else stan"
Samplers = Annotated[
    list[str] | None, _setting("samplers", "SPEC", f"May be repeated: {SAMPLER_HELP}", _RIVALS)
]
Seeds = Annotated[int | None, _setting("seeds", "N", "Run the seeds 1 to N.")]
Chains = Annotated[int | None, _setting("chains", "N", "Chains in each run.")]
Draws = Annotated[int | None, _setting("draws", "N", "Draws in each chain.")]
TimeLimit = Annotated[
    float | None, _setting("time_limit", "SECONDS", "The wall time that sampling may take.")
]
Backend = Annotated[str | None, _setting("backend", "NAME", "auto, stanli or cpp.")]
FastMath = Annotated[
    bool | None,
    Option("--fast-math/--no-fast-math", help="Let samplers use stanli's fast mode.  [default: fast-math]"),
]


def bench(
    source: Annotated[
        Path,
        Argument(
            metavar="SOURCE", help="A TOML suite, a .stan file or a folder of them, or a posteriordb copy."
        ),
    ],
    output: Annotated[Path, Option(metavar="FOLDER", help="Where runs, tables and plots go.")],
    model: Annotated[list[str] | None, Option(metavar="NAMES", help="Run these models only.")] = None,
    names: Annotated[
        Path | None, Option(metavar="FILE", help="Run the models listed here, one a line.")
    ] = None,
    sampler: Samplers = None,
    seeds: Seeds = None,
    seed: Annotated[list[int] | None, Option(metavar="N", help="Run this seed; may be repeated.")] = None,
    chains: Chains = None,
    draws: Draws = None,
    time_limit: TimeLimit = None,
    backend: Backend = None,
    fast_math: FastMath = None,
    developed_on: Annotated[
        Path | None, Option(metavar="FILE", help="Report the models listed here apart from the others.")
    ] = None,
    workers: Annotated[
        int, Option(metavar="N", help="Single-core runs to make at once on this machine.")
    ] = 1,
    executor: Annotated[
        str | None, Option(metavar="ADDRESS", help="Run on the Dask scheduler at this address.")
    ] = None,
    retry: Annotated[bool, Option("--retry", help="Repeat stored errors, crashes and time-outs.")] = False,
    json: opt.Json = False,
) -> None:
    """Benchmark models by samplers by seeds.

    \b
    stanbounce bench stan_models --output out/bench
    stanbounce bench posteriordb --names list.txt --sampler stanbounce --sampler nutpie --output out/pdb

    Each run is stored as it ends. The same command continues a stopped benchmark, and a wider one runs only
    what is new.
    """
    from stanbounce.benchmark.suite.definition import load_suite
    from stanbounce.benchmark.suite.problems import read_names
    from stanbounce.benchmark.suite.run import run_suite
    from stanbounce.benchmark.suite.summary_text import as_text

    if seed and seeds is not None:
        raise OptionError("Give --seeds for a count or --seed for particular seeds, not both.")
    chosen = [name.strip() for value in model or [] for name in value.split(",")]
    suite = load_suite(
        source,
        chosen + (read_names(names) if names else []),
        samplers=sampler or None,
        seeds=seed or seeds,
        chains=chains,
        draws=draws,
        time_limit=time_limit,
        backend=backend,
        fast_math=fast_math,
        developed_on=read_names(developed_on) if developed_on else None,
    )
    try:
        with progress_lines():
            summary = run_suite(suite, output, workers=workers, scheduler=executor, retry=retry)
    except KeyboardInterrupt:
        print_aside(f"Interrupted. The finished runs are in {output}, and the same command continues.")
        raise Exit(INTERRUPTED) from None
    if json:
        print_json(summary.to_dict())
    else:
        print_text(as_text(summary, shutil.get_terminal_size((_WIDTH_OF_A_LOG, 24)).columns))
    print_aside(f"The full tables are in {output / 'summary.md'}.")
