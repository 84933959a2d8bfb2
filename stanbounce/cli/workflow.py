"""The commands `generate-quantities`, `marginal-likelihood`, `cmdstan` and `brms`."""

from dataclasses import asdict
from importlib.resources import files
from pathlib import Path
from typing import Any

from stanbounce.cli.options import REQUIRED, for_library, names, option, takes
from stanbounce.cli.output import print_json, print_warnings
from stanbounce.cli.runs import row_limit, show
from stanbounce.results.loading import load


@takes(
    "program",
    option(
        "fit",
        list[Path],
        "PATH",
        "A run's folder, or a Stan CSV file. Repeat for each chain's.",
        default=REQUIRED,
    ),
    option("data", Path, "FILE", "As JSON or an R dump.", "the run's data"),
    option("output", Path, "FOLDER", "Save the result here."),
    "overwrite seed cores keep backend max_rows json",
)
def generate_quantities(fit: list[Path], max_rows: int | None, json: bool, **given: Any) -> None:
    """Run a program's generated quantities on stored draws.

    \b
    stanbounce generate-quantities predict.stan --data new.json --fit out/ --output predictions/
    """
    from stanbounce.workflow.generated import generate

    rows = row_limit(max_rows, json)
    show(generate(fit=fit if fit[1:] else fit[0], **for_library(given)), None, rows, json)


@takes(
    "folder",
    option(
        "observed",
        list[str],
        "NAMES",
        "The observed variables, separated by commas.",
        "the data that have a density",
    ),
    "json",
)
def marginal_likelihood(folder: Path, observed: list[str] | None, json: bool) -> None:
    """Estimate a stored run's log marginal likelihood.

    \b
    stanbounce marginal-likelihood out/

    The truth is within each stated error 95% of the time.
    """
    from stanbounce.workflow.evidence import estimate

    found = estimate(load(folder), names(observed) if observed else None)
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
