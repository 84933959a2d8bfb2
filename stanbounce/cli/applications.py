"""The commands `sparse-logistic` and `phylogenetic-probit`."""

from pathlib import Path
from typing import Any

from stanbounce.cli.options import REQUIRED, argument, flag, option, switch, takes
from stanbounce.cli.runs import run_and_show
from stanbounce.errors import OptionError
from stanbounce.results.fit import Fit

_REFRESH_RATE = option("refresh_rate", float, "RATE", "Of the velocity, for bps.")
_OF_THE_RUN = (
    "output overwrite chains draws thin seed cores",
    option("warmup", int, "N", "Warm-up scans.", 500),
    "keep target_ess max_time executor progress max_rows json",
)


@takes(
    argument("table", "A CSV file with a header, and a row for each case."),
    option(
        "outcome", str, "COLUMN", "The column of 0s and 1s. The others are the predictors.", default=REQUIRED
    ),
    option("ignore", list[str], "COLUMN", "Leave this column out. Repeat for more."),
    option("matrix", Path, "FILE", "Take the predictors from a Matrix Market or SciPy .npz file."),
    option("exponent", float, "POWER", "Of the bridge prior, in (0, 1].", 0.5),
    option("global_scale", float, "SCALE", "Fix the prior's scale.", "sampled"),
    switch("intercept", "Whether there is one.", default=True),
    option("method", str, "NAME", "sweep, hmc, hbps, hbps-gaussian, bps or polya-gamma.", "sweep"),
    option("travel_time", str, "TIME", "A number, or for hbps, no-u-turn."),
    option("step_size", float, "SIZE", "Of hmc, or the base step of no-u-turn."),
    _REFRESH_RATE,
    option("preconditioner", str, "NAME", "curvature, or prior as in the paper."),
    *_OF_THE_RUN,
)
def sparse_logistic(**given: Any) -> None:
    """Sample a sparse logistic regression, and print a summary.

    \b
    stanbounce sparse-logistic cases.csv --outcome bled --ignore id --output out/

    beta follows the order of the predictors' columns.
    """
    run_and_show(_logistic_from_files, given, given["output"])


def _logistic_from_files(
    table: Path, outcome: str, ignore: Any = (), matrix: Any = None, **options: Any
) -> Fit:
    from stanbounce.gibbs.logistic.files import read_regression
    from stanbounce.gibbs.logistic.sampler import start_logistic

    if matrix and ignore:
        raise OptionError("--ignore has no meaning with --matrix, where the table gives only the outcome.")
    return start_logistic(*read_regression(table, outcome, ignore, matrix), **options)


@takes(
    argument("tree", "A Newick file with one rooted tree."),
    argument("traits", "A CSV file with a header, and taxon names first."),
    option("method", str, "NAME", "sweep, zigzag, hbps or bps.", "sweep; zigzag if splitting"),
    flag("splitting", "Move latent values and covariance jointly."),
    option("travel_time", float, "TIME", "Of the latent values, without splitting."),
    option("step_size", float, "SIZE", "Of the latent values, with splitting."),
    _REFRESH_RATE,
    *_OF_THE_RUN,
)
def phylogenetic_probit(**given: Any) -> None:
    """Sample the correlations of traits along a tree, and print a summary.

    \b
    stanbounce phylogenetic-probit tree.nwk traits.csv --output out/

    Traits keep the order of their columns.
    """
    from stanbounce.gibbs.phylogenetic.sampler import start_probit

    run_and_show(start_probit, given, given["output"])
