"""The commands `optimize`, `laplace` and `pathfinder`."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from stanbounce.approximations import ITERATIONS, PATHS
from stanbounce.cli import options as opt
from stanbounce.cli.output import print_json, print_warnings
from stanbounce.cli.runs import row_limit, show
from stanbounce.results.fit import Fit
from stanbounce.results.shapes import label
from stanbounce.run.options import Options

_Jacobian = Annotated[
    bool, typer.Option("--jacobian/--no-jacobian", help="Find the mode on the unconstrained scale.")
]
_Draws = Annotated[int, typer.Option(metavar="N", help="Draws to keep.")]
_Output = Annotated[
    Path | None, typer.Option(metavar="FOLDER", help="Save the result here, where --inits can take it from.")
]


def optimize(
    program: opt.Program,
    data: opt.Data = None,
    output: _Output = None,
    overwrite: opt.Overwrite = False,
    jacobian: _Jacobian = False,
    iterations: Annotated[int, typer.Option(metavar="N", help="The most to take.")] = ITERATIONS,
    seed: opt.Seed = None,
    inits: opt.Inits = None,
    backend: opt.Backend = Options.backend,
    json: opt.Json = False,
) -> None:
    """Find a mode of the posterior, and print each variable there.

    \b
    stanbounce optimize model.stan --data data.json
    """
    arguments = dict(locals())
    from stanbounce.approximations.api import fit_mode

    fit = _saved(fit_mode, arguments)
    names, values = fit.columns()
    rows = {"lp__": fit.stats["lp"][0, 0]} | dict(zip(map(label, names), values[0, 0], strict=True))
    if json:
        facts = {"converged": fit.dynamics["converged"], "seed": fit.seed, "warnings": fit.warnings}
        print_json(facts | {"values": rows})
    else:
        width = max(map(len, rows))
        print("\n".join(f"{name:{width}}  {value:.6g}" for name, value in rows.items()))
    print_warnings(fit.warnings)


def laplace(
    program: opt.Program,
    data: opt.Data = None,
    output: _Output = None,
    overwrite: opt.Overwrite = False,
    jacobian: _Jacobian = True,
    draws: _Draws = Options.draws,
    seed: opt.Seed = None,
    inits: opt.Inits = None,
    backend: opt.Backend = Options.backend,
    max_rows: opt.MaxRows = None,
    json: opt.Json = False,
) -> None:
    """Draw from the Gaussian at a mode, and print a summary.

    \b
    stanbounce laplace model.stan --data data.json
    """
    arguments, rows = dict(locals()), row_limit(max_rows, json)
    from stanbounce.approximations.api import fit_laplace

    show(_saved(fit_laplace, arguments), None, rows, json)


def pathfinder(
    program: opt.Program,
    data: opt.Data = None,
    output: _Output = None,
    overwrite: opt.Overwrite = False,
    paths: Annotated[int, typer.Option(metavar="N", help="Ways to a mode, each from its own start.")] = PATHS,
    draws: _Draws = Options.draws,
    seed: opt.Seed = None,
    inits: opt.Inits = None,
    backend: opt.Backend = Options.backend,
    max_rows: opt.MaxRows = None,
    json: opt.Json = False,
) -> None:
    """Draw from Pathfinder's approximation, and print a summary.

    \b
    stanbounce pathfinder model.stan --data data.json --output first/
    stanbounce sample model.stan --data data.json --inits first/
    """
    arguments, rows = dict(locals()), row_limit(max_rows, json)
    from stanbounce.approximations.api import fit_pathfinder

    show(_saved(fit_pathfinder, arguments), None, rows, json)


def _saved(method: Callable[..., Fit], arguments: dict[str, Any]) -> Fit:
    own = {name: arguments.pop(name, None) for name in ("output", "overwrite", "max_rows", "json")}
    fit = method(data=arguments.pop("data"), **opt.for_library(arguments))
    if own["output"]:
        fit.save(own["output"], overwrite=own["overwrite"])
    return fit
