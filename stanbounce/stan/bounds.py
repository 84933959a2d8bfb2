"""The bounds of a program's parameters that depend on data alone, for each unconstrained coordinate."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stanbounce.stan.backends.bridgestan import StanError
from stanbounce.stan.loaded_model import Loaded
from stanbounce.stan.output_layout import root
from stanbounce.stan.program.reader import Declaration
from stanbounce.stan.variables import Variable

_Floats = NDArray[np.float64]
_SIDES = {"lower", "upper"}
_LITERAL = re.compile(r"(?:\s*(?:lower|upper)\s*=\s*[-+]?[\d.]+(?:[eE][-+]?\d+)?\s*,?)+")
_TOLERANCE = 1e-6


class Declared(NamedTuple):
    """Stand-in bounds of 0 and 1, on the sides that are declared. They differ from the true ones by a shift
    and a scale, which leave a quadratic quadratic."""

    lower: _Floats
    upper: _Floats
    certain: NDArray[np.bool_]  # False where the data may hold infinite bounds.


class _Parameter(NamedTuple):
    variable: Variable
    declaration: Declaration | None
    columns: slice
    coordinates: slice


def declared_walls(loaded: Loaded) -> Declared | None:
    """From the text alone. None unless there are bounds, and none of them depends on a parameter."""
    declarations = loaded.outline.declarations["parameters"] if loaded.outline else ()
    bounded = [declared for declared in declarations if declared.constraint_words() & _SIDES]
    if not bounded or any(_is_dependent(declared, loaded) for declared in bounded):
        return None
    size = loaded.instance.dimension
    found = Declared(np.full(size, -np.inf), np.full(size, np.inf), np.ones(size, bool))
    for variable, declared, _, coordinates in _parameters(loaded):
        if declared in bounded and declared is not None:
            words = declared.constraint_words()
            found.lower[coordinates] = 0.0 if "lower" in words else -np.inf
            found.upper[coordinates] = 1.0 if "upper" in words else np.inf
            found.certain[coordinates] = variable.shape == () or bool(_LITERAL.fullmatch(declared.constraint))
    return found


def find_walls(loaded: Loaded) -> tuple[_Floats, _Floats]:
    """The lower and upper bounds, found by transforming a few points.

    A parameter has walls if each of its values is Stan's transform, for constant bounds, of one coordinate. A
    point whose coordinates all differ shows which one, and gives away any other kind of constraint.
    """
    size = loaded.instance.dimension
    lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
    distinct = np.linspace(-1.5, 1.4, size)
    try:
        with loaded.through("parameters").borrow() as instance:
            values = [instance.constrain(np.full(size, level)) for level in (-1.0, 0.0, 1.0, 2.0)]
            probed = instance.constrain(distinct)
    except StanError:
        return lower, upper
    for variable, declared, columns, coordinates in _parameters(loaded):
        if declared and (not declared.constraint_words() & _SIDES or _is_dependent(declared, loaded)):
            continue
        if variable.n_columns == coordinates.stop - coordinates.start:
            with np.errstate(all="ignore"):
                low, high = _bounds_from(*(value[columns] for value in values))
                free = _inverse(low, high, probed[columns])
            order = np.argsort(free)
            if np.allclose(free[order], distinct[coordinates], rtol=0, atol=_TOLERANCE):
                lower[coordinates], upper[coordinates] = low[order], high[order]
    return lower, upper


def is_unconstrained(loaded: Loaded) -> bool:
    """Whether the parameters are their own coordinates."""
    point = np.linspace(-1.5, 1.4, loaded.instance.dimension)
    try:
        with loaded.through("parameters").borrow() as instance:
            return np.array_equal(np.sort(instance.constrain(point)), point)
    except StanError:
        return False


def _is_dependent(declared: Declaration, loaded: Loaded) -> bool:
    return any(v.block == "parameters" and v.name in declared.constraint_words() for v in loaded.variables)


def _parameters(loaded: Loaded) -> Iterator[_Parameter]:
    variables = [variable for variable in loaded.variables if variable.block == "parameters"]
    declarations = {d.name: d for d in loaded.outline.declarations["parameters"]} if loaded.outline else {}
    sizes = [variable.n_columns for variable in variables]
    if sum(sizes) != loaded.instance.dimension:  # No parameter has more coordinates than columns.
        owners = [root(name) for name in loaded.instance.names("param_unc_names")]
        sizes = [owners.count(variable.name) for variable in variables]
    column = coordinate = 0
    for variable, size in zip(variables, sizes, strict=True):
        columns, coordinates = (
            slice(column, column + variable.n_columns),
            slice(coordinate, coordinate + size),
        )
        yield _Parameter(variable, declarations.get(variable.name), columns, coordinates)
        column, coordinate = columns.stop, coordinates.stop


def _bounds_from(
    before: _Floats, middle: _Floats, after: _Floats, beyond: _Floats
) -> tuple[_Floats, _Floats]:
    """From the values at the coordinates -1, 0, 1 and 2."""
    rise = after - middle
    one_sided = np.abs(np.abs(middle - before) * math.e - np.abs(rise)) < 0.1 * np.abs(rise)
    two_sided = ~one_sided & (beyond - after < 0.9 * rise)
    half_width = rise / math.tanh(0.5)
    lower = np.where(two_sided, middle - half_width, np.where(one_sided & (rise > 0), middle - 1, -np.inf))
    upper = np.where(two_sided, middle + half_width, np.where(one_sided & (rise < 0), middle + 1, np.inf))
    return lower, upper


def _inverse(lower: _Floats, upper: _Floats, values: _Floats) -> _Floats:
    below, above = np.log(values - lower), np.log(upper - values)
    with_lower = np.where(np.isfinite(upper), below - above, below)
    return np.where(np.isfinite(lower), with_lower, np.where(np.isfinite(upper), above, values))
