"""Draws that rounding has moved off their constraint, such as a simplex written with six digits."""

from collections.abc import Callable

import numpy as np

from stanbounce.results.draws import Floats
from stanbounce.results.info import column_numbers
from stanbounce.results.shapes import declared, flattened
from stanbounce.stan.model import Model

_NOTICED, _ROUNDING = 1e-12, 1e-5  # Relative to the largest element.


def _unit_rows(x: Floats) -> Floats:
    return x / np.linalg.norm(x, axis=-1, keepdims=True)


def _centred(x: Floats, axis: int = -1) -> Floats:
    return x - x.mean(axis=axis, keepdims=True)


_NEAREST: dict[str, Callable[[Floats], Floats]] = {
    "simplex": lambda x: x / x.sum(axis=-1, keepdims=True),
    "row_stochastic_matrix": lambda x: x / x.sum(axis=-1, keepdims=True),
    "column_stochastic_matrix": lambda x: x / x.sum(axis=-2, keepdims=True),
    "unit_vector": _unit_rows,
    "cholesky_factor_corr": _unit_rows,
    "sum_to_zero_vector": _centred,
    "sum_to_zero_matrix": lambda x: _centred(_centred(x), -2),
}


@np.errstate(all="ignore")
def unrounded(model: Model, name: str, values: Floats) -> Floats:
    """A parameter's draws (draw, *shape). Those further off than rounding explains are left to be refused."""
    outline = model._loaded.outline
    kind = next((d.type for d in outline.declarations["parameters"] if d.name == name), "") if outline else ""
    shape = next(variable.shape for variable in model.variables if variable.name == name)
    if kind not in _NEAREST or not values.size or values.shape[1:] != shape:
        return values
    nearest, axes = _NEAREST[kind](values), tuple(range(1, values.ndim))
    moved = np.abs(nearest - values).max(axes, keepdims=True) / np.abs(values).max(axes, keepdims=True)
    return np.where((moved > _NOTICED) & (moved < _ROUNDING), nearest, values)


def unrounded_columns(model: Model, rows: Floats) -> Floats:
    """The same, for rows of the parameters' columns."""
    rows, places = rows.copy(), column_numbers(model.variables)
    for v in model.variables:
        if v.block == "parameters" and v.kind == "real" and v.shape:
            rows[:, places[v.name]] = flattened(
                v, unrounded(model, v.name, declared(v, rows[:, places[v.name]]))
            )
    return rows
