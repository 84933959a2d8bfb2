"""The commands `sparse-logistic` and `phylogenetic-probit`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from stanbounce.cli import options as opt
from stanbounce.cli.runs import run_and_show
from stanbounce.errors import OptionError
from stanbounce.results.fit import Fit
from stanbounce.run.options import Options

Warmup = Annotated[int | None, Option(metavar="N", help="Warm-up scans.  [default: 500]")]
RefreshRate = Annotated[float | None, Option(metavar="RATE", help="Of the velocity, for bps.")]


def sparse_logistic(
    table: Annotated[
        Path, Argument(metavar="TABLE", help="A CSV file with a header, and a row for each case.")
    ],
    outcome: Annotated[
        str, Option(metavar="COLUMN", help="The column of 0s and 1s. The others are the predictors.")
    ],
    ignore: Annotated[
        list[str] | None, Option(metavar="COLUMN", help="Leave this column out. Repeat for more.")
    ] = None,
    matrix: Annotated[
        Path | None,
        Option(metavar="FILE", help="Take the predictors from a Matrix Market or SciPy .npz file."),
    ] = None,
    exponent: Annotated[
        float | None, Option(metavar="POWER", help="Of the bridge prior, in (0, 1].  [default: 0.5]")
    ] = None,
    global_scale: Annotated[
        float | None, Option(metavar="SCALE", help="Fix the prior's scale.  [default: sampled]")
    ] = None,
    intercept: Annotated[bool, Option("--intercept/--no-intercept", help="Whether there is one.")] = True,
    method: Annotated[
        str | None,
        Option(metavar="NAME", help="sweep, hmc, hbps, hbps-gaussian, bps or polya-gamma.  [default: sweep]"),
    ] = None,
    travel_time: Annotated[
        str | None, Option(metavar="TIME", help="A number, or for hbps, no-u-turn.")
    ] = None,
    step_size: Annotated[
        float | None, Option(metavar="SIZE", help="Of hmc, or the base step of no-u-turn.")
    ] = None,
    refresh_rate: RefreshRate = None,
    preconditioner: Annotated[
        str | None, Option(metavar="NAME", help="curvature, or prior as in the paper.")
    ] = None,
    output: opt.Output = None,
    overwrite: opt.Overwrite = False,
    chains: opt.Chains = Options.chains,
    draws: opt.Draws = Options.draws,
    thin: opt.Thin = Options.thin,
    seed: opt.Seed = None,
    cores: opt.Cores = None,
    warmup: Warmup = None,
    keep: opt.Keep = None,
    target_ess: opt.TargetEss = None,
    max_time: opt.MaxTime = None,
    executor: opt.Executor = None,
    progress: opt.Progress = None,
    max_rows: opt.MaxRows = None,
    json: opt.Json = False,
) -> None:
    """Sample a sparse logistic regression, and print a summary.

    \b
    stanbounce sparse-logistic cases.csv --outcome bled --ignore id --output out/

    beta follows the order of the predictors' columns.
    """
    run_and_show(_logistic_from_files, dict(locals()), output)


def _logistic_from_files(
    table: Path, outcome: str, ignore: Any = (), matrix: Any = None, **options: Any
) -> Fit:
    from stanbounce.gibbs.logistic.files import read_regression
    from stanbounce.gibbs.logistic.sampler import start_logistic

    if matrix and ignore:
        raise OptionError("--ignore has no meaning with --matrix, where the table gives only the outcome.")
    return start_logistic(*read_regression(table, outcome, ignore, matrix), **options)


def phylogenetic_probit(
    tree: Annotated[Path, Argument(metavar="TREE", help="A Newick file with one rooted tree.")],
    traits: Annotated[
        Path, Argument(metavar="TRAITS", help="A CSV file with a header, and taxon names first.")
    ],
    method: Annotated[
        str | None,
        Option(metavar="NAME", help="sweep, zigzag, hbps or bps.  [default: sweep; zigzag if splitting]"),
    ] = None,
    splitting: Annotated[
        bool, Option("--splitting", help="Move latent values and covariance jointly.")
    ] = False,
    travel_time: Annotated[
        float | None, Option(metavar="TIME", help="Of the latent values, without splitting.")
    ] = None,
    step_size: Annotated[
        float | None, Option(metavar="SIZE", help="Of the latent values, with splitting.")
    ] = None,
    refresh_rate: RefreshRate = None,
    output: opt.Output = None,
    overwrite: opt.Overwrite = False,
    chains: opt.Chains = Options.chains,
    draws: opt.Draws = Options.draws,
    thin: opt.Thin = Options.thin,
    seed: opt.Seed = None,
    cores: opt.Cores = None,
    warmup: Warmup = None,
    keep: opt.Keep = None,
    target_ess: opt.TargetEss = None,
    max_time: opt.MaxTime = None,
    executor: opt.Executor = None,
    progress: opt.Progress = None,
    max_rows: opt.MaxRows = None,
    json: opt.Json = False,
) -> None:
    """Sample the correlations of traits along a tree, and print a summary.

    \b
    stanbounce phylogenetic-probit tree.nwk traits.csv --output out/

    Traits keep the order of their columns.
    """
    arguments = dict(locals())
    from stanbounce.gibbs.phylogenetic.sampler import start_probit

    run_and_show(start_probit, arguments, output)
