"""The commands `sample`, `summary` and `resume`."""

import shlex
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import typer

from stanbounce.cli import INTERRUPTED
from stanbounce.cli import options as opt
from stanbounce.cli.options import option, takes
from stanbounce.cli.output import print_aside, print_json, print_warnings
from stanbounce.compilation.standby import stand_by
from stanbounce.errors import OptionError
from stanbounce.results.fit import Fit
from stanbounce.results.loading import load
from stanbounce.results.storage.reader import MANIFEST
from stanbounce.run.options import available_cores


@takes(
    "program data output overwrite chains draws thin seed cores warmup save_warmup target_accept",
    "inits tuning keep target_ess max_time",
    opt.DYNAMICS,
    "discontinuous backend fast_math threads_per_chain executor progress max_rows json",
)
def sample(**given: Any) -> None:
    """Sample a Stan program, and print a summary.

    \b
    stanbounce sample model.stan --data data.json --output out/

    Ctrl-C stops the run and keeps the draws so far. Whatever you fix about the dynamics is obeyed, and
    warm-up chooses the rest.
    """
    if given["executor"] is None and min(given["cores"] or 2, available_cores()) > 1:
        stand_by("import stanbounce.run.first_run")
    from stanbounce.run.api import start

    run_and_show(start, given, given["output"])


@takes(
    "folder",
    option("draws", int, "N", "A new total for each chain.", "as first asked"),
    "target_ess max_time cores executor",
    option("program", Path, "FILE", "The library, for a run that did not come from a .stan file."),
    "progress max_rows json",
)
def resume(**given: Any) -> None:
    """Continue a stopped run, or add draws to a finished one.

    \b
    stanbounce resume out/
    stanbounce resume out/ --draws 5000

    The draws are the very ones that an undisturbed run would have made.
    """
    from stanbounce.workflow.resuming import restart

    run_and_show(restart, given, given["folder"])


@takes(
    "folder",
    option("variables", list[str], "NAMES", "The variables to summarise, separated by commas.", "all"),
    "max_rows json",
)
def summary(folder: Path, variables: list[str] | None, max_rows: int | None, json: bool) -> None:
    """Print the summary and the warnings of a stored run.

    \b
    stanbounce summary out/ --variables mu,tau
    """
    rows = row_limit(max_rows, json)
    show(load(folder), opt.names(variables) if variables else None, rows, json)


def run_and_show(function: Callable[..., Fit], arguments: dict[str, Any], folder: Path | None) -> None:
    as_json = arguments.pop("json")
    rows = row_limit(arguments.pop("max_rows"), as_json)
    with _advice_on_interrupt(folder):
        with opt.dask_client(arguments["executor"]) as arguments["executor"]:
            fit = function(**opt.for_library(arguments))
        # Draws that are safe on disk can be summarised later. Otherwise the summary is all there will be.
        if fit.status != "interrupted" or folder is None:
            show(fit, None, rows, as_json)
        elif as_json:
            print_json(_description(fit))
        if fit.status == "interrupted":
            raise KeyboardInterrupt


@contextmanager
def _advice_on_interrupt(folder: Path | None) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        if folder is not None and (folder / MANIFEST).exists():
            command = f"stanbounce resume {shlex.quote(str(folder))}"
            print_aside(f"Interrupted. The run is saved. Continue it with: {command}")
        else:
            print_aside("Interrupted.")
        raise typer.Exit(INTERRUPTED) from None


def row_limit(max_rows: int | None, as_json: bool) -> int | None:
    if max_rows is None:
        return opt.JSON_ROWS if as_json else opt.TEXT_ROWS
    if max_rows < 0:
        raise OptionError(f"--max-rows must be 0 or more, not {max_rows}.")
    return max_rows or None


def _description(fit: Fit) -> dict[str, Any]:
    facts = ("name", "status", "chains", "draws", "seed", "evaluations", "dynamics", "timing")
    return {fact: getattr(fit, fact) for fact in facts}


def show(fit: Fit, variables: list[str] | None, max_rows: int | None, as_json: bool) -> None:
    table = fit.summary(variables, max_rows=max_rows)
    if as_json:
        print_json(
            _description(fit) | {"warnings": fit.warnings, "summary": table, "omitted_rows": table.omitted}
        )
    else:
        print(table, end=" Use --max-rows 0 to see them.\n" if table.omitted else "\n")
    print_warnings(fit.warnings)
