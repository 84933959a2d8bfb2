"""Declaring a command's options, those that commands share, and their translation into the library's."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from inspect import Parameter, Signature
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from stanbounce.dynamics.request import INERTIAS, INTEGRATORS, METRICS, SURROGATES
from stanbounce.errors import OptionError, require
from stanbounce.run.options import Options

TEXT_ROWS, JSON_ROWS = 100, 5000
REQUIRED = Parameter.empty
_CHOSEN = "chosen in warm-up"

_Command = Callable[..., None]


def takes(*declared: Parameter | str) -> Callable[[_Command], _Command]:
    """Give a command its arguments and options, in the order of its help. Each reaches it as a keyword.

    A string names some of `_SHARED`, parted by spaces.
    """
    parameters: list[Parameter] = []
    for each in declared:
        parameters += [_SHARED[name] for name in each.split()] if isinstance(each, str) else [each]

    def declare(command: Any) -> _Command:
        # Typer reads both.
        command.__signature__ = Signature(parameters)
        command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return command

    return declare


def argument(name: str, text: str) -> Parameter:
    """A path that is known by its place."""
    return _parameter(name, Annotated[Path, Argument(metavar=name.upper(), help=text)], REQUIRED)


def option(
    name: str, kind: Any, metavar: str | None, text: str, unset: object = None, default: Any = None
) -> Parameter:
    """`unset` tells in the help what happens without an option that has no `default`."""
    text = text if unset is None else f"{text}  [default: {unset}]"
    return _parameter(name, Annotated[kind, Option(metavar=metavar, help=text)], default)


def switch(name: str, text: str, unset: str | None = None, default: bool | None = None) -> Parameter:
    """The pair `--name` and `--no-name`."""
    return option(name, bool, None, text, unset, default)


def flag(name: str, text: str) -> Parameter:
    """`--name` alone."""
    return _parameter(name, Annotated[bool, Option(f"--{name.replace('_', '-')}", help=text)], False)


def _parameter(name: str, annotation: Any, default: Any) -> Parameter:
    return Parameter(name, Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


def _choice(name: str, text: str, choices: tuple[str, ...]) -> Parameter:
    return option(name, str, "NAME", f"{text}: {', '.join(choices)}.", _CHOSEN)


def _of_run(name: str, metavar: str, text: str) -> Parameter:
    """With the type and the default that `sample` has for it."""
    default = getattr(Options, name)
    return option(name, type(default), metavar, text, default=default)


_DECLARED = [
    argument("program", "A .stan file, or a library built by BridgeStan."),
    argument("folder", "The output folder of a run."),
    option("data", Path, "FILE", "The data, as JSON or an R dump."),
    _of_run("backend", "NAME", "auto, stanli (needs no compiler) or cpp (BridgeStan's C++ build)."),
    switch("fast_math", "Use stanli's fast mode where it checks out.", default=Options.fast_math),
    _of_run("threads_per_chain", "N", "Threads that share each chain's reduce_sum."),
    _of_run("chains", "N", "Chains to run."),
    _of_run("draws", "N", "Draws to keep from each chain."),
    _of_run("thin", "N", "Iterations for each kept draw."),
    option("seed", int, "N", "Gives the same draws on any number of cores.", "random"),
    option("cores", int, "N", "Threads to run the chains on.", "all available"),
    option("warmup", int, "N", "Warm-up iterations.", "as many as the posterior needs"),
    flag("save_warmup", "Store warm-up's draws too."),
    option(
        "target_accept",
        float,
        "SHARE",
        "The mean accept_stat to aim at; nearer to 1, steps diverge less.",
        _CHOSEN,
    ),
    option(
        "inits",
        list[str],
        "PATH",
        "A file of starting values, a Stan CSV file, an earlier run's folder, or a radius about zero. "
        "Repeat for one file a chain.",
        "random",
    ),
    option("tuning", Path, "FOLDER", "Start warm-up from this earlier run's geometry and positions."),
    _choice("surrogate", "What moves the chain between bounces", (*SURROGATES, "or a .stan file")),
    _choice("integrator", "How bounces are found", INTEGRATORS),
    _choice("metric", "The fitted scale", METRICS),
    option(
        "inertia",
        list[str],
        "KIND",
        f"{', '.join(INERTIAS)}, or a block of parameters. Repeat for each block: "
        "--inertia mu,tau --inertia theta.",
        _CHOSEN,
    ),
    option("travel_time", str, "TIME", "The length of a trajectory, or no-u-turn.", _CHOSEN),
    option("step_size", float, "SIZE", "The integrator's step.", _CHOSEN),
    option(
        "refresh_interval", float, "TIME", "Redraw the inertia this often; 0 for the Markov limit.", "never"
    ),
    option("refresh_rate", float, "RATE", "With --refresh-interval 0, redraw the velocity at this rate.", 0),
    option(
        "discontinuous",
        list[str],
        "NAMES",
        'The parameters in which the density jumps; "" for none.',
        "those found",
    ),
    option("keep", list[str], "NAMES", "The variables to store, separated by commas.", "all"),
    option("output", Path, "FOLDER", "Stream the draws to this folder, with Stan CSV files and checkpoints."),
    flag("overwrite", "Replace a run that is in the output folder."),
    option("target_ess", float, "ESS", "Go on until every ESS is this large and R-hat is good."),
    option("max_time", float, "SECONDS", "Stop after this long, and keep the draws so far."),
    option("executor", str, "ADDRESS", "Run the chains on the Dask scheduler at this address."),
    switch("progress", "Show progress.", "at a terminal"),
    option(
        "max_rows",
        int,
        "N",
        "Cut long variables short to fit this many rows; 0 for all.",
        f"{TEXT_ROWS}, or {JSON_ROWS} in JSON",
    ),
    flag("json", "Print the result as JSON."),
]
_SHARED = {parameter.name: parameter for parameter in _DECLARED}
DYNAMICS = "surrogate integrator inertia travel_time step_size metric refresh_interval refresh_rate"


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
