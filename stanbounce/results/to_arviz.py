"""A run as ArviZ's container. The datasets are built here because `from_dict` differs between versions."""

import json
import logging
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stanbounce import __version__
from stanbounce.errors import OptionError, require
from stanbounce.results.info import RunInfo, select, suggestion
from stanbounce.results.storage.reader import DATA

_ARVIZ_STATS = {"accept_stat": "acceptance_rate", "divergent": "diverging"}
_SAMPLE_DIMS = ("chain", "draw")
_Arrays = Mapping[str, NDArray[Any]]


def to_arviz(
    info: RunInfo,
    draws: Mapping[str, tuple[_Arrays, _Arrays]],
    observed: Mapping[str, NDArray[Any]],
    dims: Mapping[str, Sequence[str]],
    coords: Mapping[str, Any],
    named: Mapping[str, str | Iterable[str] | None],
) -> Any:
    """`draws` has the variables and the statistics, under the prefix of their groups' names.

    `named` has the variables that the user put in `log_likelihood` and in `posterior_predictive`.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # ArviZ 0.23 announces version 1 when imported.
        arviz, xarray = require("arviz", "arviz"), require("xarray", "arviz")
    values = draws[""][0]
    every = {name: array for own in values.items() for name, array in _members(*own)}
    chosen = _groups(info, named, observed)
    twins = {group: _twins(chosen.get(group, []), values, observed) for group in named}
    pairs = [pair for found in twins.values() for pair in found.items()]
    shapes = {n: a.shape[2:] for n, a in every.items()} | {n: a.shape for n, a in observed.items()}
    axes = _axes(shapes, {data: dims[own] for own, data in pairs if own in dims} | dict(dims))
    axes |= {own: axes[data] for own, data in pairs}
    groups: dict[str, Any] = {}
    for prefix, (own, stats) in draws.items():
        for group, names in chosen.items():
            groups[prefix + group] = {
                _free_name(twins.get(group, {}).get(n, n), shapes): ((*_SAMPLE_DIMS, *axes[n]), a)
                for name in names
                for n, a in _members(name, own[name])
            }
        groups[f"{prefix}sample_stats"] = {
            _ARVIZ_STATS.get(n, n): (_SAMPLE_DIMS, a.copy()) for n, a in stats.items()
        }
    if observed:
        groups["observed_data"] = {_free_name(n, shapes): (axes[n], a) for n, a in observed.items()}
    _check_sizes({group: own for group, own in groups.items() if not group.startswith("warmup_")}, coords)
    datasets = {}
    for group, variables in groups.items():
        dataset = xarray.Dataset(variables, attrs=_attributes(info))
        labels = {**coords, "draw": np.arange(info.warmup_draws)} if group.startswith("warmup_") else coords
        datasets[group] = dataset.assign_coords(
            {dim: np.asarray(labels.get(dim, np.arange(size))) for dim, size in dataset.sizes.items()}
        )
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**datasets)
    return xarray.DataTree.from_dict(datasets)


def observed_values(
    checkpoint: Callable[[], Mapping[str, bytes]], names: str | Iterable[str]
) -> dict[str, NDArray[Any]]:
    """From the run's copy of its data."""
    wanted = [names] if isinstance(names, str) else list(names)
    stored = checkpoint().get(DATA) if wanted else b"{}"
    if stored is None:
        raise OptionError(
            "observed_data needs a fit of a Stan program, with its checkpoint's copy of the data."
        )
    data, observed = json.loads(stored), {}
    for name in wanted:
        if name not in data:
            raise OptionError(
                f"observed_data names {name!r}, which is not in the data. {suggestion(name, list(data))}"
            )
        array = np.array(data[name])
        if array.dtype == object:
            raise OptionError(f"observed_data cannot take {name!r}, which is a tuple.")
        # "Inf" and "NaN" are text.
        observed[name] = array.astype(float) if array.dtype.kind == "U" else array
    return observed


def _groups(
    info: RunInfo, named: Mapping[str, str | Iterable[str] | None], observed: Iterable[str]
) -> dict[str, list[str]]:
    derived, named = [v.name for v in info.variables if v.block != "parameters"], dict(named)
    if named["log_likelihood"] is None:
        named["log_likelihood"] = [name for name in derived if name == "log_lik"]
    moved = {group: [v.name for v in select(info.variables, names or ())] for group, names in named.items()}
    moved["posterior_predictive"] = moved["posterior_predictive"] or [
        f"{name}_rep" for name in observed if f"{name}_rep" in derived
    ]
    rest = [v.name for v in info.variables if not any(v.name in names for names in moved.values())]
    return {"posterior": rest} | {group: names for group, names in moved.items() if names}


def _twins(
    names: list[str], values: Mapping[str, NDArray[Any]], observed: Mapping[str, NDArray[Any]]
) -> dict[str, str]:
    """The data that each of a group's variables is about, where the names and shapes leave no doubt."""
    pairs = [
        (own, data)
        for own in names
        for data, array in observed.items()
        if values[own].shape[2:] == array.shape
        and (f"_{data}_" in f"_{own}_" or len(names) == len(observed) == 1)
    ]
    uses = Counter(name for pair in pairs for name in pair)
    return {own: data for own, data in pairs if uses[own] == uses[data] == 1}


def _members(name: str, array: NDArray[Any]) -> Iterator[tuple[str, NDArray[Any]]]:
    """A tuple's elements become variables such as `pair.1`, since xarray cannot compute on records."""
    if array.dtype.names is None:
        yield name, array
    for field in array.dtype.names or ():
        yield from _members(f"{name}.{field}", np.ascontiguousarray(array[field]))


def _axes(
    shapes: Mapping[str, tuple[int, ...]], dims: Mapping[str, Sequence[str]]
) -> dict[str, tuple[str, ...]]:
    """The names of every variable's own axes, checked against its shape."""
    for name in dims.keys() - shapes.keys():
        raise OptionError(f"dims names {name!r}, which is not a variable. {suggestion(name, list(shapes))}")
    return {name: tuple(_own_axes(name, shape, dims.get(name), shapes)) for name, shape in shapes.items()}


def _check_sizes(groups: Mapping[str, Mapping[str, Any]], coords: Mapping[str, Any]) -> None:
    sizes = {dim: len(labels) for dim, labels in coords.items()}
    for variables in groups.values():
        for name, (axes, array) in variables.items():
            for dim, size in zip(axes, array.shape, strict=True):
                if sizes.setdefault(dim, size) != size:
                    raise OptionError(
                        f"The dimension {dim!r} has length {size} in {name}, but {sizes[dim]} in coords or "
                        "in another variable."
                    )


def _own_axes(
    name: str, shape: tuple[int, ...], given: Sequence[str] | None, taken: Iterable[str]
) -> list[str]:
    if given is None:
        return [_unused(f"{name}_dim_{axis}", taken) for axis in range(len(shape))]
    own = [given] if isinstance(given, str) else list(given)
    if not len(own) == len(set(own)) == len(shape):
        raise OptionError(f"{name} has shape {shape}, so dims must give it {len(shape)} different names.")
    for dim in own:
        if dim in taken or dim in _SAMPLE_DIMS:
            raise OptionError(f"dims cannot call an axis of {name} {dim!r}: that name is already in use.")
    return own


def _free_name(name: str, taken: Iterable[str]) -> str:
    if name not in _SAMPLE_DIMS:
        return name
    free = _unused(f"{name}_", taken)
    logging.getLogger("stanbounce").warning("ArviZ reserves the name %r, so that variable is %r.", name, free)
    return free


def _unused(name: str, taken: Iterable[str]) -> str:
    return _unused(f"{name}_", taken) if name in taken else name


def _attributes(info: RunInfo) -> dict[str, Any]:
    """Strings and floats only, so that netCDF can store them."""
    return {
        "inference_library": "stanbounce",
        "inference_library_version": __version__,
        "seed": str(info.seed),
        "dynamics": ", ".join(f"{key}={value}" for key, value in info.dynamics.items()),
        "sampling_time": info.timing["warmup_wall"] + info.timing["sampling_wall"],
    }
