"""The commands `generate-quantities`, `marginal-likelihood`, `cmdstan` and `brms`."""

from dataclasses import asdict
from importlib.resources import files
from pathlib import Path
from typing import Annotated

import typer

from stanbounce.cli import options as opt
from stanbounce.cli.output import print_json, print_warnings
from stanbounce.cli.runs import row_limit, show
from stanbounce.results.loading import load
from stanbounce.run.options import Options


def generate_quantities(
    program: opt.Program,
    fit: Annotated[
        list[Path],
        typer.Option(metavar="PATH", help="A run's folder, or a Stan CSV file. Repeat for each chain's."),
    ],
    data: Annotated[
        Path | None, typer.Option(metavar="FILE", help="As JSON or an R dump.  [default: the run's data]")
    ] = None,
    output: Annotated[Path | None, typer.Option(metavar="FOLDER", help="Save the result here.")] = None,
    overwrite: opt.Overwrite = False,
    seed: opt.Seed = None,
    cores: opt.Cores = None,
    keep: opt.Keep = None,
    backend: opt.Backend = Options.backend,
    max_rows: opt.MaxRows = None,
    json: opt.Json = False,
) -> None:
    """Run a program's generated quantities on stored draws.

    \b
    stanbounce generate-quantities predict.stan --data new.json --fit out/ --output predictions/
    """
    arguments = dict(locals())
    from stanbounce.workflow.generated import generate

    arguments["fit"] = fit if fit[1:] else fit[0]
    rows = row_limit(arguments.pop("max_rows"), arguments.pop("json"))
    show(generate(**opt.for_library(arguments)), None, rows, json)


def marginal_likelihood(
    folder: opt.Folder,
    observed: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAMES",
            help="The observed variables, separated by commas.  [default: the data that have a density]",
        ),
    ] = None,
    json: opt.Json = False,
) -> None:
    """Estimate a stored run's log marginal likelihood.

    \b
    stanbounce marginal-likelihood out/

    The truth is within each stated error 95% of the time.
    """
    from stanbounce.workflow.evidence import estimate

    found = estimate(load(folder), opt.names(observed) if observed else None)
    if json:
        print_json(asdict(found))
    else:
        subject = f" of {', '.join(found.observed)}" * bool(found.observed)
        print(f"Log marginal likelihood{subject}: {found.log_value:.4f} +/- {found.error:.4f}")
        print(
            f"Log integral of the density as written: {found.log_integral:.4f} +/- {found.integral_error:.4f}"
        )
    print_warnings(found.warnings)


def cmdstan() -> None:
    """Print the path of a folder that stands in for CmdStan.

    \b
    CMDSTAN="$(stanbounce cmdstan)" python script.py

    cmdstanpy, cmdstanr and brms then run stanbounce. The folder remembers the real CmdStan that CMDSTAN
    names now, for programs that need C++.
    """
    from stanbounce.cmdstan.folder import cmdstan_path

    print(cmdstan_path())


def brms() -> None:
    """Print the path of the R file that fits brms models.

    \b
    source(system2("stanbounce", "brms", stdout = TRUE))
    fit <- brm_stanbounce(Reaction ~ Days + (Days | Subject), lme4::sleepstudy)
    """
    print(files("stanbounce.workflow") / "brm_stanbounce.R")
