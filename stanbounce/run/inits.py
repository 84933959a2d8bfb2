"""The forms that `inits` takes, as one checked mapping a chain."""

import os
from numbers import Real
from pathlib import Path
from typing import Any

from stanbounce.errors import InitializationError
from stanbounce.results import foreign
from stanbounce.results.fit import Fit, values_at
from stanbounce.results.loading import load
from stanbounce.results.rounding import unrounded
from stanbounce.results.storage.reader import MANIFEST
from stanbounce.stan.data.inits import INIT_RADIUS
from stanbounce.stan.data.reading import read_values
from stanbounce.stan.variables import Variable
from stanbounce.targets.base import Init, Target

LARGEST_RADIUS = 10**6


def read_inits(inits: Any, target: Target, chains: int) -> list[Init | None]:
    if inits is None or _is_radius(inits):
        return [None] * chains
    if fit := _as_draws(inits, target):
        inits = _last_draws(fit, target, chains)
    if isinstance(inits, str | os.PathLike) or hasattr(inits, "items"):
        return [target.read_init(inits)] * chains
    if not isinstance(inits, list | tuple):
        raise InitializationError(
            f"inits must be a mapping, a path, a list of those with one a chain, draws, or a radius, not "
            f"{inits!r}."
        )
    if len(inits) != chains:
        raise InitializationError(
            f"The list of inits has length {len(inits)}, but chains is {chains}. Give one for each chain, or "
            "a single one for all."
        )
    return [None if init is None else target.read_init(init) for init in inits]


def read_radius(inits: Any) -> float:
    """Of random starts, on the unconstrained scale."""
    if not _is_radius(inits):
        return INIT_RADIUS
    if not 0 <= inits <= LARGEST_RADIUS:
        raise InitializationError(f"A radius for inits must be from 0 to {LARGEST_RADIUS:,}, not {inits}.")
    return float(inits)


def _is_radius(inits: Any) -> bool:
    return isinstance(inits, Real) and not isinstance(inits, bool)


def portable(inits: Any) -> Any:
    """The same inits with their files read, for a machine that cannot see them."""
    if fit := _stored(inits):
        return fit
    if isinstance(inits, list | tuple):
        return [portable(init) for init in inits]
    if isinstance(inits, str | os.PathLike):
        return dict(read_values(inits, "inits", InitializationError).items)
    return inits


def _stored(inits: Any) -> Fit | None:
    # Unlike Path's own test, this one does not raise on JSON text too long to be a path.
    if isinstance(inits, str | os.PathLike) and os.path.isfile(Path(inits, MANIFEST)):  # noqa: PTH113
        return load(inits)
    return foreign.from_files(inits)


def _as_draws(inits: Any, target: Target) -> Fit | None:
    if isinstance(inits, Fit):
        return inits
    if (arrays := foreign.arrays_in(inits)) is None:
        return _stored(inits)
    parameters = [variable for variable in target.variables if variable.block == "parameters"]
    given = [_holds_draws(arrays[p.name], p) for p in parameters if p.n_columns and p.name in arrays]
    return foreign.from_arrays(arrays, parameters) if arrays is not inits or (given and all(given)) else None


def _holds_draws(array: Any, parameter: Variable) -> bool:
    """Whether it has axes before the parameter's own, and not a last one for a complex number's parts."""
    shape = getattr(array, "shape", ())
    is_stacked = len(shape) > len(parameter.shape) and parameter.shape in (shape[1:], shape[2:])
    is_of_its_kind = parameter.kind == "real" or (is_stacked and array.dtype.kind in "cV")
    return "draw" in getattr(array, "dims", ()) or (is_stacked and is_of_its_kind)


def _last_draws(fit: Fit, target: Target, chains: int) -> list[dict[str, Any]]:
    """Where the earlier chains ended. Further chains take earlier draws, so that none start together."""
    parameters = [variable.name for variable in target.variables if variable.block == "parameters"]
    if parameters and not any(name in fit for name in parameters):
        raise InitializationError(
            f"The fit given as inits holds none of this program's parameters ({', '.join(parameters[:10])})."
        )
    laps = -(-chains // fit.chains)
    inits = []
    for chain in range(chains):
        lap, earlier_chain = divmod(chain, fit.chains)
        values = values_at(fit, parameters, earlier_chain, fit.draws - 1 - lap * fit.draws // laps)
        if model := getattr(getattr(target, "inner", target), "model", None):
            values = {name: unrounded(model, name, array[None])[0] for name, array in values.items()}
        inits.append({name: array.tolist() for name, array in values.items()})
    return inits
