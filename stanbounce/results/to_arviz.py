"""A run as ArviZ's container. The datasets are built here because `from_dict` differs between versions."""

import logging
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stanbounce import __version__
from stanbounce.errors import OptionError, require
from stanbounce.results.info import RunInfo, select, suggestion

_ARVIZ_STATS = {"accept_stat": "acceptance_rate", "divergent": "diverging"}
_SAMPLE_DIMS = ("chain", "draw")


def to_arviz(
    info: RunInfo,
    values: Mapping[str, NDArray[Any]],
    stats: Mapping[str, NDArray[Any]],
    dims: Mapping[str, Sequence[str]],
    coords: Mapping[str, Any],
    log_likelihood: str | Iterable[str] | None,
    posterior_predictive: str | Iterable[str],
) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # ArviZ 0.23 announces version 1 when imported.
        arviz, xarray = require("arviz", "arviz"), require("xarray", "arviz")
    arrays = {v.name: dict(_members(v.name, values[v.name])) for v in info.variables}
    axes = _axes({name: a for members in arrays.values() for name, a in members.items()}, dims, coords)
    groups = {
        group: {_free_name(n, arrays): (axes[n], a) for name in names for n, a in arrays[name].items()}
        for group, names in _groups(info, log_likelihood, posterior_predictive).items()
    }
    groups["sample_stats"] = {_ARVIZ_STATS.get(n, n): (_SAMPLE_DIMS, a.copy()) for n, a in stats.items()}
    datasets = {}
    for group, variables in groups.items():
        dataset = xarray.Dataset(variables, attrs=_attributes(info))
        datasets[group] = dataset.assign_coords(
            {dim: np.asarray(coords.get(dim, np.arange(size))) for dim, size in dataset.sizes.items()}
        )
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**datasets)
    return xarray.DataTree.from_dict(datasets)


def _groups(
    info: RunInfo, log_likelihood: str | Iterable[str] | None, posterior_predictive: str | Iterable[str]
) -> dict[str, list[str]]:
    if log_likelihood is None:
        log_likelihood = [v.name for v in info.variables if v.name == "log_lik" and v.block != "parameters"]
    named = {"log_likelihood": log_likelihood, "posterior_predictive": posterior_predictive}
    moved = {group: [v.name for v in select(info.variables, names)] for group, names in named.items()}
    rest = [v.name for v in info.variables if not any(v.name in names for names in moved.values())]
    return {"posterior": rest} | {group: names for group, names in moved.items() if names}


def _members(name: str, array: NDArray[Any]) -> Iterator[tuple[str, NDArray[Any]]]:
    """A tuple's elements become variables such as `pair.1`, since xarray cannot compute on records."""
    if array.dtype.names is None:
        yield name, array
    for field in array.dtype.names or ():
        yield from _members(f"{name}.{field}", np.ascontiguousarray(array[field]))


def _axes(
    arrays: Mapping[str, NDArray[Any]], dims: Mapping[str, Sequence[str]], coords: Mapping[str, Any]
) -> dict[str, tuple[str, ...]]:
    """The names of every variable's axes, checked against the shapes and the labels."""
    for name in dims.keys() - arrays.keys():
        raise OptionError(f"dims names {name!r}, which is not a variable. {suggestion(name, list(arrays))}")
    sizes = {dim: len(labels) for dim, labels in coords.items()}
    axes = {}
    for name, array in arrays.items():
        own = _own_axes(name, array.shape[2:], dims.get(name), arrays)
        axes[name] = (*_SAMPLE_DIMS, *own)
        for dim, size in zip(axes[name], array.shape, strict=True):
            if sizes.setdefault(dim, size) != size:
                raise OptionError(
                    f"The dimension {dim!r} has length {size} in {name}, but {sizes[dim]} in coords or in "
                    "another variable."
                )
    return axes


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
