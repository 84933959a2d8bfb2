"""Draws from elsewhere as a `Fit`: Stan CSV files, a cmdstanpy fit, ArviZ, or a mapping of arrays."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np

from stanbounce.errors import OptionError
from stanbounce.results.draws import Floats, MemoryDraws
from stanbounce.results.fit import Fit
from stanbounce.results.info import RunInfo
from stanbounce.results.shapes import flattened
from stanbounce.results.storage.csv_reader import StanCsv, read_stan_csv, stacked
from stanbounce.stan.output_layout import root, variable_from_names
from stanbounce.stan.variables import Variable

_LEADING = ("chain", "draw", "sample")


def from_files(source: Any) -> Fit | None:
    """Stan CSV files, or the cmdstanpy fit that they belong to. None if `source` is anything else."""
    if type(source).__module__.startswith("cmdstanpy.stanfit"):
        source = getattr(source, "runset", source)  # Before version 2.
        source = getattr(source, "csv_files", None) or source.csv_file
    paths = source if isinstance(source, list | tuple) else [source]
    if not paths or not all(
        isinstance(p, str | os.PathLike) and str(p).lower().endswith(".csv") for p in paths
    ):
        return None
    return from_csv(list(map(read_stan_csv, paths)))


def from_csv(files: Sequence[StanCsv]) -> Fit:
    fit, method = from_columns(files[0].names, stacked(files)), files[0].setting("method", "sample")
    return (
        fit if method == "sample" else Fit(replace(fit._info, dynamics={"approximation": method}), fit._draws)
    )


def from_columns(names: Sequence[str], table: Floats) -> Fit:
    """`table` is (draw, chain, column), under the names of a Stan CSV file."""
    variables, kept = [], []
    for name, group in groupby(range(len(names)), lambda i: root(names[i])):
        columns = list(group)
        if not name.endswith("__"):
            variables.append(
                variable_from_names(name, "parameters", [names[i][len(name) :] for i in columns])
            )
            if variables[-1].column_names() != [names[i] for i in columns]:
                raise OptionError(f"The columns of {name!r} are not all there, or not in Stan's order.")
            kept += columns
    stats = {name: table[:, :, i] for i, name in enumerate(names) if name.endswith("__")}
    return _fit(variables, table[:, :, kept], stats.get("lp__", np.nan), stats.get("divergent__", 0))


def arrays_in(source: Any) -> Mapping[str, Any] | None:
    """The posterior of ArviZ, or else a mapping itself."""
    if isinstance(posterior := getattr(source, "posterior", None), Mapping):
        return posterior
    return source if isinstance(source, Mapping) else None


def from_arrays(arrays: Mapping[str, Any], parameters: Sequence[Variable]) -> Fit:
    """Each is (chain, draw, *shape), (draw, *shape) or one draw. Other variables are left out."""
    variables, parts, leading = [], [], {}
    for parameter in (p for p in parameters if p.n_columns and p.name in arrays):
        array = arrays[parameter.name]
        if hasattr(array, "dims"):
            array = array.transpose(*(axis for axis in _LEADING if axis in array.dims), ...)
        try:
            array = np.asarray(array)
            axes = array.ndim - len(parameter.shape)
            if not 0 <= axes <= 2 or array.shape[axes:] != parameter.shape or not array.size:
                raise ValueError(f"they have the shape {array.shape}, and one draw has {parameter.shape}")
            parts.append(flattened(parameter, array[(None,) * (2 - axes)]).swapaxes(0, 1))
        except (ValueError, TypeError, IndexError) as cause:
            raise OptionError(f"The draws of {parameter.name!r} cannot be used: {cause}.") from None
        variables.append(parameter)
        leading[parameter.name] = array.shape[:axes]
    if not parts:
        raise OptionError(
            f"The draws hold no parameter of the program: {', '.join(p.name for p in parameters)}."
        )
    if len(set(leading.values())) > 1:
        raise OptionError(f"The parameters must have the same numbers of chains and draws, not {leading}.")
    fit = _fit(variables, np.concatenate(parts, axis=2), np.nan, 0)
    return fit if axes else Fit(replace(fit._info, dynamics={"approximation": "one point"}), fit._draws)


def _fit(variables: Sequence[Variable], values: Floats, lp: Any, divergent: Any) -> Fit:
    table = np.empty((*values.shape[:2], 2 + values.shape[2]))
    table[:, :, 0], table[:, :, 1], table[:, :, 2:] = lp, divergent, values
    stats, chains = {"lp": "float64", "divergent": "bool"}, values.shape[1]
    info = RunInfo("draws", tuple(variables), stats, values.shape[2], chains, 1, 0, "finished")
    return Fit(replace(info, failures=("",) * chains), MemoryDraws(table))
