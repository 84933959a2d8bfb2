"""From flat columns to the shapes, types and names that a program declares."""

from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stanbounce.results.draws import Floats
from stanbounce.stan.variables import Variable


def declared(variable: Variable, columns: Floats) -> NDArray[Any]:
    """(..., column) as (..., *shape).

    Integers stay floats only if some are NaN. A tuple is a structured array with fields "1", "2", ...
    """
    leading, size = columns.shape[:-1], prod(variable.shape)
    if variable.kind == "tuple":
        cells = columns.reshape(*leading, size, sum(field.n_columns for field in variable.fields))
        flat = _records(variable.fields, cells)
    elif variable.kind == "complex":
        flat = np.ascontiguousarray(columns).view(np.complex128)
    elif variable.kind == "int" and np.isfinite(columns).all():
        flat = columns.astype(np.int64)
    else:
        flat = columns
    # Stan's columns run with the first index fastest.
    reversed_axes = flat.reshape((*leading, *variable.shape[::-1]))
    axes = list(range(len(leading), reversed_axes.ndim))
    return np.asarray(np.moveaxis(reversed_axes, axes, axes[::-1]), order="C")


def flattened(variable: Variable, values: NDArray[Any]) -> Floats:
    """The inverse of `declared`."""
    axes = list(range(values.ndim - len(variable.shape), values.ndim))
    leading = values.shape[: values.ndim - len(axes)]
    flat = np.moveaxis(values, axes, axes[::-1]).reshape(*leading, prod(variable.shape))
    if variable.kind == "tuple":
        names = flat.dtype.names or ()
        parts = [flattened(field, flat[name]) for field, name in zip(variable.fields, names, strict=True)]
        return np.concatenate(parts, axis=-1).reshape(*leading, -1)
    kind = np.complex128 if variable.kind == "complex" else np.float64
    return flat.astype(kind, order="C", casting="same_kind").view(np.float64)


def _records(fields: tuple[Variable, ...], cells: Floats) -> NDArray[Any]:
    ends = np.cumsum([field.n_columns for field in fields])
    parts = [declared(f, cells[..., end - f.n_columns : end]) for f, end in zip(fields, ends, strict=True)]
    layout = [(field.name, part.dtype, field.shape) for field, part in zip(fields, parts, strict=True)]
    records = np.empty(cells.shape[:-1], layout)
    for field, part in zip(fields, parts, strict=True):
        records[field.name] = part
    return records


def integer_columns(variable: Variable) -> NDArray[np.bool_]:
    """Which of a variable's columns are declared as integers."""
    if variable.kind == "tuple":
        cell = np.concatenate([integer_columns(field) for field in variable.fields])
        return np.tile(cell, prod(variable.shape))
    return np.full(variable.n_columns, variable.kind == "int")


def label(column_name: str) -> str:
    """A CSV column's name as a program would write it: `m.2.1` is `m[2,1]`, and `pair.3:1` is `pair[3].1`."""
    parts = []
    for part in column_name.split(":"):
        name, *rest = part.split(".")
        indices = ",".join(piece for piece in rest if piece.isdigit())
        suffix = "".join(f".{piece}" for piece in rest if not piece.isdigit())
        parts.append(f"{name}[{indices}]{suffix}" if indices else name + suffix)
    return ".".join(parts)
