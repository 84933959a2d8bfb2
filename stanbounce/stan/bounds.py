"""The bounds of a program's parameters that depend on data alone, for each unconstrained coordinate."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stanbounce.stan.backends.bridgestan import Floats, StanError
from stanbounce.stan.loaded_model import Loaded
from stanbounce.stan.variables import Variable

_SIDES = {"lower", "upper"}
_LITERAL = re.compile(r"(?:\s*(?:lower|upper)\s*=\s*[-+]?[\d.]+(?:[eE][-+]?\d+)?\s*,?)+")
_TOLERANCE = 1e-6


class Declared(NamedTuple):
    """Stand-in bounds of 0 and 1, on the sides that are declared. They differ from the true ones by a shift
    and a scale, which leave a quadratic quadratic."""

    lower: Floats
    upper: Floats
    certain: NDArray[np.bool_]  # False where the data may hold infinite bounds.


def declared_walls(loaded: Loaded) -> Declared | None:
    """From the text alone. None unless there are bounds, and none of them depends on a parameter."""
    bounded = _bounded(loaded)
    if not bounded or bounded.intersection(loaded.dependent):
        return None
    size = loaded.instance.dimension
    found = Declared(np.full(size, -np.inf), np.full(size, np.inf), np.ones(size, bool))
    for i, (variable, _, coordinates) in enumerate(_parameters(loaded)):
        if i in bounded:
            declared = loaded.parameter_declarations[i]
            words = declared.constraint_words()
            found.lower[coordinates] = 0.0 if "lower" in words else -np.inf
            found.upper[coordinates] = 1.0 if "upper" in words else np.inf
            found.certain[coordinates] = variable.shape == () or bool(_LITERAL.fullmatch(declared.constraint))
    return found


def find_walls(loaded: Loaded) -> tuple[Floats, Floats]:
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
    constant = _bounded(loaded).difference(loaded.dependent)
    for i, (variable, columns, coordinates) in enumerate(_parameters(loaded)):
        if loaded.outline and i not in constant:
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


def _bounded(loaded: Loaded) -> set[int]:
    """The positions of the parameters that are declared with a bound."""
    return {i for i, d in enumerate(loaded.parameter_declarations) if d.constraint_words() & _SIDES}


def _parameters(loaded: Loaded) -> Iterator[tuple[Variable, slice, slice]]:
    """Each, with its columns and its coordinates."""
    sizes = [variable.n_columns for variable in loaded.parameters]
    if sum(sizes) != loaded.instance.dimension:  # No parameter has more coordinates than columns.
        owners = loaded.owners()
        sizes = [owners.count(variable.name) for variable in loaded.parameters]
    column = coordinate = 0
    for variable, size in zip(loaded.parameters, sizes, strict=True):
        yield variable, slice(column, column + variable.n_columns), slice(coordinate, coordinate + size)
        column, coordinate = column + variable.n_columns, coordinate + size


def _bounds_from(before: Floats, middle: Floats, after: Floats, beyond: Floats) -> tuple[Floats, Floats]:
    """From the values at the coordinates -1, 0, 1 and 2."""
    rise = after - middle
    one_sided = np.abs(np.abs(middle - before) * math.e - np.abs(rise)) < 0.1 * np.abs(rise)
    two_sided = ~one_sided & (beyond - after < 0.9 * rise)
    half_width = rise / math.tanh(0.5)
    lower = np.where(two_sided, middle - half_width, np.where(one_sided & (rise > 0), middle - 1, -np.inf))
    upper = np.where(two_sided, middle + half_width, np.where(one_sided & (rise < 0), middle + 1, np.inf))
    return lower, upper


def _inverse(lower: Floats, upper: Floats, values: Floats) -> Floats:
    below, above = np.log(values - lower), np.log(upper - values)
    with_lower = np.where(np.isfinite(upper), below - above, below)
    return np.where(np.isfinite(lower), with_lower, np.where(np.isfinite(upper), above, values))
