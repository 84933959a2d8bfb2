"""The commands `optimize`, `laplace` and `pathfinder`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from stanbounce.approximations import ITERATIONS, PATHS
from stanbounce.cli.options import for_library, option, switch, takes
from stanbounce.cli.output import print_json, print_warnings
from stanbounce.cli.runs import row_limit, show
from stanbounce.results.fit import Fit
from stanbounce.results.shapes import label
from stanbounce.run.options import Options

_FILES = (
    "program data",
    option("output", Path, "FOLDER", "Save the result here, where --inits can take it from."),
    "overwrite",
)
_JACOBIAN_HELP = "Find the mode on the unconstrained scale."
_DRAWS = option("draws", int, "N", "Draws to keep.", default=Options.draws)


@takes(
    *_FILES,
    switch("jacobian", _JACOBIAN_HELP, default=False),
    option("iterations", int, "N", "The most to take.", default=ITERATIONS),
    "seed inits backend json",
)
def optimize(json: bool, **given: Any) -> None:
    """Find a mode of the posterior, and print each variable there.

    \b
    stanbounce optimize model.stan --data data.json
    """
    from stanbounce.approximations.api import fit_mode

    fit = _saved(fit_mode, **given)
    names, values = fit.columns()
    rows = {"lp__": fit.stats["lp"][0, 0]} | dict(zip(map(label, names), values[0, 0], strict=True))
    if json:
        facts = {"converged": fit.dynamics["converged"], "seed": fit.seed, "warnings": fit.warnings}
        print_json(facts | {"values": rows})
    else:
        width = max(map(len, rows))
        print("\n".join(f"{name:{width}}  {value:.6g}" for name, value in rows.items()))
    print_warnings(fit.warnings)


@takes(*_FILES, switch("jacobian", _JACOBIAN_HELP, default=True), _DRAWS, "seed inits backend max_rows json")
def laplace(max_rows: int | None, json: bool, **given: Any) -> None:
    """Draw from the Gaussian at a mode, and print a summary.

    \b
    stanbounce laplace model.stan --data data.json
    """
    rows = row_limit(max_rows, json)
    from stanbounce.approximations.api import fit_laplace

    show(_saved(fit_laplace, **given), None, rows, json)


@takes(
    *_FILES,
    option("paths", int, "N", "Ways to a mode, each from its own start.", default=PATHS),
    _DRAWS,
    "seed inits backend max_rows json",
)
def pathfinder(max_rows: int | None, json: bool, **given: Any) -> None:
    """Draw from Pathfinder's approximation, and print a summary.

    \b
    stanbounce pathfinder model.stan --data data.json --output first/
    stanbounce sample model.stan --data data.json --inits first/
    """
    rows = row_limit(max_rows, json)
    from stanbounce.approximations.api import fit_pathfinder

    show(_saved(fit_pathfinder, **given), None, rows, json)


def _saved(method: Callable[..., Fit], data: Any, output: Path | None, overwrite: bool, **given: Any) -> Fit:
    fit = method(data=data, **for_library(given))
    if output:
        fit.save(output, overwrite=overwrite)
    return fit
