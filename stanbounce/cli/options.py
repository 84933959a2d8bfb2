"""The options that commands share, and their translation into the library's."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from stanbounce.dynamics.request import INERTIAS, INTEGRATORS, METRICS, SURROGATES
from stanbounce.errors import OptionError, require

TEXT_ROWS, JSON_ROWS = 100, 5000
_CHOSEN = "chosen in warm-up"


def _option(metavar: str, text: str, unset: str | None = None) -> Any:
    return Option(metavar=metavar, help=text if unset is None else f"{text}  [default: {unset}]")


def _choice(text: str, choices: tuple[str, ...]) -> Any:
    return _option("NAME", f"{text}: {', '.join(choices)}.", _CHOSEN)


Program = Annotated[Path, Argument(metavar="PROGRAM", help="A .stan file, or a library built by BridgeStan.")]
Folder = Annotated[Path, Argument(metavar="FOLDER", help="The output folder of a run.")]
Data = Annotated[Path | None, _option("FILE", "The data, as JSON or an R dump.")]
Backend = Annotated[str, _option("NAME", "auto, stanli (needs no compiler) or cpp (BridgeStan's C++ build).")]
FastMath = Annotated[
    bool, Option("--fast-math/--no-fast-math", help="Use stanli's fast mode where it checks out.")
]
ThreadsPerChain = Annotated[int, _option("N", "Threads that share each chain's reduce_sum.")]
Chains = Annotated[int, _option("N", "Chains to run.")]
Draws = Annotated[int, _option("N", "Draws to keep from each chain.")]
Thin = Annotated[int, _option("N", "Iterations for each kept draw.")]
Seed = Annotated[int | None, _option("N", "Gives the same draws on any number of cores.", "random")]
Cores = Annotated[int | None, _option("N", "Threads to run the chains on.", "all available")]
Warmup = Annotated[int | None, _option("N", "Warm-up iterations.", "as many as the posterior needs")]
SaveWarmup = Annotated[bool, Option("--save-warmup", help="Store warm-up's draws too.")]
TargetAccept = Annotated[
    float | None,
    _option("SHARE", "The mean accept_stat to aim at; nearer to 1, steps diverge less.", _CHOSEN),
]
Inits = Annotated[
    list[str] | None,
    _option(
        "PATH",
        "A file of starting values, a Stan CSV file, an earlier run's folder, or a radius about zero. "
        "Repeat for one file a chain.",
        "random",
    ),
]
Tuning = Annotated[
    Path | None, _option("FOLDER", "Start warm-up from this earlier run's geometry and positions.")
]
Surrogate = Annotated[
    str | None, _choice("What moves the chain between bounces", (*SURROGATES, "or a .stan file"))
]
Integrator = Annotated[str | None, _choice("How bounces are found", INTEGRATORS)]
Metric = Annotated[str | None, _choice("The fitted scale", METRICS)]
Inertia = Annotated[
    list[str] | None,
    _option(
        "KIND",
        f"{', '.join(INERTIAS)}, or a block of parameters. Repeat for each block: "
        "--inertia mu,tau --inertia theta.",
        _CHOSEN,
    ),
]
TravelTime = Annotated[str | None, _option("TIME", "The length of a trajectory, or no-u-turn.", _CHOSEN)]
StepSize = Annotated[float | None, _option("SIZE", "The integrator's step.", _CHOSEN)]
RefreshInterval = Annotated[
    float | None, _option("TIME", "Redraw the inertia this often; 0 for the Markov limit.", "never")
]
RefreshRate = Annotated[
    float | None, _option("RATE", "With --refresh-interval 0, redraw the velocity at this rate.", "0")
]
Discontinuous = Annotated[
    list[str] | None,
    _option("NAMES", 'The parameters in which the density jumps; "" for none.', "those found"),
]
Keep = Annotated[list[str] | None, _option("NAMES", "The variables to store, separated by commas.", "all")]
Output = Annotated[
    Path | None, _option("FOLDER", "Stream the draws to this folder, with Stan CSV files and checkpoints.")
]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace a run that is in the output folder.")]
TargetEss = Annotated[float | None, _option("ESS", "Go on until every ESS is this large and R-hat is good.")]
MaxTime = Annotated[float | None, _option("SECONDS", "Stop after this long, and keep the draws so far.")]
Executor = Annotated[str | None, _option("ADDRESS", "Run the chains on the Dask scheduler at this address.")]
Progress = Annotated[
    bool | None,
    Option("--progress/--no-progress", help="Show progress.  [default: at a terminal]", show_default=False),
]
Variables = Annotated[
    list[str] | None, _option("NAMES", "The variables to summarise, separated by commas.", "all")
]
MaxRows = Annotated[
    int | None,
    _option(
        "N",
        "Cut long variables short to fit this many rows; 0 for all.",
        f"{TEXT_ROWS}, or {JSON_ROWS} in JSON",
    ),
]
Json = Annotated[bool, Option("--json", help="Print the result as JSON.")]


def names(values: list[str]) -> list[str]:
    """From an option that may be repeated, and may hold several names."""
    return [name for value in values for name in value.replace(",", " ").split()]


def inertia(values: list[str]) -> str | list[list[str]]:
    if len(values) == 1 and values[0] in INERTIAS:
        return values[0]
    return [names([block]) for value in values for block in value.split(";")]


def travel_time(value: str) -> float | str:
    try:
        return float(value)
    except ValueError:
        return value


def inits(values: list[str]) -> float | Path | list[Path]:
    """A number is a radius, as in CmdStan. A file with such a name is written ./2."""
    if len(values) > 1:
        return list(map(Path, values))
    try:
        return float(values[0])
    except ValueError:
        return Path(values[0])


_TRANSLATIONS: dict[str, Any] = {
    "keep": names,
    "discontinuous": names,
    "inertia": inertia,
    "travel_time": travel_time,
    "inits": inits,
}


def for_library(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The options that were given, as `stanbounce.sample` takes them."""
    given = {name: value for name, value in arguments.items() if value is not None}
    return {
        name: _TRANSLATIONS[name](value) if name in _TRANSLATIONS else value for name, value in given.items()
    }


@contextmanager
def dask_client(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    distributed = require("distributed", "dask")
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise OptionError(f"Could not reach a Dask scheduler at {address!r}: {error}") from error
    with client:
        yield client
