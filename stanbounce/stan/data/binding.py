"""The user's data, checked against the data block and rewritten as clean Stan JSON."""

import difflib
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stanbounce.errors import DataError
from stanbounce.stan.data import numbers
from stanbounce.stan.data.numbers import BadValueError, Unusable
from stanbounce.stan.data.reading import Values
from stanbounce.stan.program.reader import Declaration
from stanbounce.stan.program.removed_syntax import NEW_KEYWORDS
from stanbounce.stan.sizes import Sizes
from stanbounce.stan.variables import Kind


def clean_data(values: Values, sizes: Sizes) -> str:
    """JSON of exactly the declared variables, in their order and types. Fills `sizes.data` on the way."""
    declarations = sizes.outline.declarations["data"]
    for declared in declarations:
        shape = sizes.shape(declared)
        key = declared.name
        if key not in values.items and key.removesuffix("_") in NEW_KEYWORDS:
            key = key.removesuffix("_")  # As it was before the program's upgrade.
        if key not in values.items and 0 not in (shape or ()):  # Stan lets empty data be left out.
            unused = set(values.items) - {other.name for other in declarations}
            raise DataError(
                f"The program needs the variable {key!r}, which is missing from {values.label}."
                + suggestion(declared.name, unused, " Is {!r} meant to be it?")
            )
        try:
            sizes.data[declared.name] = _conform(values.items.get(key, []), declared, sizes)
        except BadValueError as cause:
            raise DataError(f"Variable {key!r} in {values.label}: {cause}.") from None
    return numbers.to_json(sizes.data)


def clean_undeclared(values: Values) -> tuple[str, dict[str, str]]:
    """JSON for a library whose declarations are unknown, and why any entries were left out of it."""
    data, left_out = {}, {}
    for name in sorted(values.items):
        try:
            if name.isascii() and name.isidentifier() and name[0] != "_":
                data[name] = _undeclared(values.items[name], 0)
        except BadValueError as cause:
            left_out[name] = str(cause)
    return numbers.to_json(data), left_out


def suggestion(name: str, candidates: Iterable[str], template: str) -> str:
    """The template filled with the candidate nearest to `name`, or nothing if none is near."""
    spellings = {candidate.strip().lower(): candidate for candidate in sorted(candidates)}
    nearest = difflib.get_close_matches(name.strip().lower(), spellings, n=1)
    return template.format(spellings[nearest[0]]) if nearest else ""


def shaped(value: Any, kind: Kind, rank: int, shape: tuple[int, ...] | None, sizes: str = "") -> NDArray[Any]:
    """An array of the declared kind and shape. `sizes` is how the program spells that shape."""
    array = numbers.to_array(value)
    if kind == "complex":
        array = numbers.to_complex(array, rank)
    else:
        array = numbers.to_integer(array) if kind == "int" else numbers.to_real(array)
    if shape is None or array.shape == shape:
        return array
    if min(shape, default=0) < 0:
        raise BadValueError(f"its declared size{sizes} is negative: {_describe(shape)}")
    # JSON cannot write the shape of nothing, and R does not tell one number from a vector of one.
    if array.size == math.prod(shape) <= 1:
        return array.reshape(shape if array.size else 0)
    hint = ". It may be transposed" if array.ndim > 1 and array.shape[::-1] == shape else ""
    raise BadValueError(f"it is {_describe(array.shape)}, but is declared{sizes} as {_describe(shape)}{hint}")


def _describe(shape: tuple[int, ...]) -> str:
    if not shape:
        return "a single number"
    return f"of length {shape[0]}" if len(shape) == 1 else f"of shape {' x '.join(map(str, shape))}"


def _conform(value: Any, declared: Declaration, sizes: Sizes) -> Any:
    shape = sizes.shape(declared)
    if declared.kind == "tuple":
        return _conform_tuples(value, declared, shape or (None,) * len(declared.sizes), sizes)
    spelled = "" if all(map(str.isdigit, declared.sizes)) else f" by [{', '.join(declared.sizes)}]"
    array = shaped(value, declared.kind, len(declared.sizes), shape, spelled)
    return int(array) if declared.kind == "int" and not array.ndim else array


def _conform_tuples(value: Any, declared: Declaration, shape: tuple[int | None, ...], sizes: Sizes) -> Any:
    if shape:
        return [_conform_tuples(row, declared, shape[1:], sizes) for row in rows(value, shape[0])]
    conformed = {}
    for field, element in zip(declared.fields, elements(value, len(declared.fields)), strict=True):
        try:
            conformed[field.name] = _conform(element, field, sizes)
        except BadValueError as cause:
            raise BadValueError(f"in part {field.name} of the tuple, {cause}") from None
    return conformed


def rows(value: Any, length: int | None) -> list[Any]:
    """The entries along the first axis of an array of tuples."""
    if isinstance(value, Unusable):
        raise BadValueError(value.reason)
    if not (isinstance(value, list | tuple) or np.ndim(value) > 0):
        raise BadValueError("it must be an array of tuples")
    if length not in (None, len(value)):
        raise BadValueError(f"it has {len(value)} entries along an axis that is declared with {length}")
    return list(value)


def elements(value: Any, count: int) -> list[Any]:
    """The parts of one tuple, given in order or under the keys "1", "2", ..."""
    if isinstance(value, Unusable):
        raise BadValueError(value.reason)
    if isinstance(value, np.void | np.ndarray):
        value = value.tolist()
    if isinstance(value, Mapping):
        keyed = {str(key): part for key, part in value.items()}
        if set(keyed) == {str(number + 1) for number in range(count)}:
            return [keyed[str(number + 1)] for number in range(count)]
    elif isinstance(value, list | tuple) and len(value) == count:
        return list(value)
    raise BadValueError(f'it must be a tuple of {count} parts, in order or under the keys "1" to "{count}"')


def _undeclared(value: Any, depth: int) -> Any:
    """Whole numbers are written as integers, which Stan also takes where it wants reals."""
    if depth > numbers.MAX_NESTING:
        raise BadValueError(f"it is nested deeper than the limit of {numbers.MAX_NESTING}")
    if isinstance(value, Mapping | tuple):
        parts = elements(value, len(value))
        return {str(number): _undeclared(part, depth + 1) for number, part in enumerate(parts, 1)}
    first = value
    for _ in range(numbers.MAX_NESTING):
        first = first[0] if isinstance(first, list) and first else first
    if isinstance(first, Mapping | tuple):
        return [_undeclared(row, depth + 1) for row in rows(value, None)]
    array = numbers.to_array(value)
    try:
        return array if array.dtype.kind == "c" else numbers.to_integer(array)
    except BadValueError:
        return array
