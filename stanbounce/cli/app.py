"""The commands."""

from typing import Annotated

import typer

from stanbounce import __version__
from stanbounce.cli.applications import phylogenetic_probit, sparse_logistic
from stanbounce.cli.approximations import laplace, optimize, pathfinder
from stanbounce.cli.benchmarks import bench, compare
from stanbounce.cli.runs import resume, sample, summary
from stanbounce.cli.workflow import brms, cmdstan, generate_quantities, marginal_likelihood

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"stanbounce {__version__}")
        raise typer.Exit


@app.callback()
def _program(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Sample any Stan program with bouncy Hamiltonian dynamics.

    Results go to standard output. Progress, warnings and whatever the program prints go to standard error.
    """


app.command()(sample)
app.command()(summary)
app.command()(resume)
app.command()(optimize)
app.command()(laplace)
app.command()(pathfinder)
app.command()(generate_quantities)
app.command()(marginal_likelihood)
app.command()(cmdstan)
app.command()(brms)
app.command()(sparse_logistic)
app.command()(phylogenetic_probit)
app.command()(compare)
app.command()(bench)
