"""From whatever holds one variable's numbers to the array, and the JSON, that Stan expects."""

import math
import numbers
import reprlib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from itertools import chain
from typing import Any

import numpy as np
import orjson
from numpy.typing import NDArray

MAX_NESTING = 50
MAX_ELEMENTS = 250_000_000  # In one variable.

_INT = np.iinfo(np.int32)
_NOT_FINITE = {sign + word for sign in ("", "+", "-") for word in ("inf", "infinity", "nan")}
_SPELLINGS = {"nan": '"NaN"', "inf": '"Inf"', "-inf": '"-Inf"'}  # The only ones that both backends read.
_MISSING = "Stan has no missing values: leave them out, or model them as parameters"


class BadValueError(Exception):
    """Why a value is wrong, as a clause. The caller adds the variable and the file."""


@dataclass(frozen=True)
class Unusable:
    """Stands for a value that could not be read, which matters only if the program needs it."""

    reason: str


def to_array(value: Any) -> NDArray[Any]:
    """A rectangular array of floats, or of complex numbers if there are any."""
    if isinstance(value, Unusable):
        raise BadValueError(value.reason)
    array = _rectangular(value)
    _check_size(array.size)
    if array.dtype.kind == "O":
        flat = [_number(item, index, array.shape) for index, item in enumerate(array.reshape(-1))]
        array = np.array(flat).reshape(array.shape)
    elif array.dtype.kind not in "biufc" and array.size:
        raise BadValueError(f"it holds values of type {array.dtype}, not numbers")
    return array.astype(complex if array.dtype.kind == "c" else float)


def _rectangular(value: Any) -> NDArray[Any]:
    if hasattr(value, "toarray"):  # A sparse matrix.
        _check_size(math.prod(value.shape))
        return value.toarray()
    if _is_masked(value):
        value = np.where(value.mask, np.array(None), value.data)
    elif hasattr(value, "isna") and np.any(np.asarray(value.isna())):
        value = value.astype(object)  # Or pandas would turn its NA into a NaN.
    _check_nesting(value)
    try:
        array = np.asarray(value)
    except (TypeError, ValueError, RuntimeError) as cause:
        if isinstance(value, Sequence):
            raise BadValueError("its rows have different lengths, but Stan needs a rectangle") from None
        raise BadValueError(f"it cannot be turned into an array: {cause}") from None
    if array.dtype.kind in "UT":
        return np.asarray(value, dtype=object)
    if array.dtype.kind == "O" and array.size and isinstance(array.flat[0], list | tuple | np.ndarray):
        return _rectangular([to_array(row) for row in array]) if array.ndim else array  # A column of rows.
    has_arrays = isinstance(value, list | tuple) and array.ndim > 1 and set(map(type, value)) != {list}
    if has_arrays and any(map(_is_masked, value)):
        return _rectangular([_rectangular(row) for row in value])
    return array


def _check_size(size: int) -> None:
    if size > MAX_ELEMENTS:
        raise BadValueError(f"it has more than the limit of {MAX_ELEMENTS} elements")


def _is_masked(value: Any) -> bool:
    return isinstance(value, np.ndarray) and hasattr(value, "mask") and np.ma.is_masked(value)


def _check_nesting(value: Any) -> None:
    """Follow first elements down, which also ends a list that holds itself."""
    size = 1
    for _ in range(MAX_NESTING):
        if isinstance(value, np.ndarray) and value.dtype.kind == "O" and value.size:
            value = value.flat[0]
        elif isinstance(value, list | tuple | range) and value:
            size, value = size * len(value), value[0]
        else:
            return
        _check_size(size)
    raise BadValueError(f"it is nested deeper than the limit of {MAX_NESTING}")


def _number(item: Any, index: int, shape: tuple[int, ...]) -> float | complex:
    if isinstance(item, numbers.Real | np.bool_ | Decimal) and not isinstance(item, np.timedelta64):
        with suppress(OverflowError, ValueError):
            if not math.isinf(number := float(item)) or number == item:
                return number
        raise BadValueError(f"{_element(index, shape)} does not fit in a real")
    if isinstance(item, complex | np.complexfloating):
        return complex(item)
    if isinstance(item, str) and item.strip().lower() in _NOT_FINITE:
        return float(item)
    where = _element(index, shape)
    if type(item).__name__ in ("NoneType", "NAType", "NaTType") or (isinstance(item, str) and item == "NA"):
        raise BadValueError(f"{where} is missing (null or NA). {_MISSING}")
    if isinstance(item, str):
        raise BadValueError(f"{where} is the text {reprlib.repr(item)}, not a number")
    kind = "an object with keys" if isinstance(item, Mapping) else f"of type {type(item).__name__}"
    raise BadValueError(f"{where} is {kind}, not a number")


def _element(index: int, shape: tuple[int, ...]) -> str:
    if not shape:
        return "it"
    return f"element [{', '.join(str(i + 1) for i in np.unravel_index(index, shape))}]"


def to_real(array: NDArray[Any]) -> NDArray[np.float64]:
    if array.dtype.kind == "c":
        _refuse(array, array.imag != 0, "but it must not be complex")
    return array.real


def to_integer(array: NDArray[Any]) -> NDArray[np.int64]:
    array = to_real(array)
    _refuse(array, np.isnan(array), f"but it must be an integer. {_MISSING}")
    _refuse(array, array != np.round(array), "but it must be an integer")
    _refuse(array, (array < _INT.min) | (array > _INT.max), f"outside Stan's int, {_INT.min} to {_INT.max}")
    return array.astype(np.int64)


def to_complex(array: NDArray[Any], rank: int) -> NDArray[np.complex128]:
    """Stan's JSON writes a complex number as a pair, so one axis more than declared holds the parts."""
    if array.dtype.kind != "c" and array.ndim == rank + 1 and array.shape[-1] == 2:
        return np.ascontiguousarray(array).view(np.complex128)[..., 0]
    return array.astype(np.complex128)


def _refuse(array: NDArray[Any], wrong: NDArray[np.bool_], reason: str) -> None:
    if wrong.any():
        index = int(np.argmax(wrong))
        value = str(array.flat[index]).removesuffix(".0")
        raise BadValueError(f"{_element(index, array.shape)} is {value}, {reason}")


def to_json(data: Mapping[str, Any]) -> str:
    return orjson.dumps(data, default=spell).decode()


def to_plain(array: NDArray[Any]) -> Any:
    return orjson.loads(orjson.dumps(spell(array)))


def spell(array: NDArray[Any]) -> orjson.Fragment:
    """JSON with numbers as Python writes them, because stored runs know their data by this text."""
    if array.dtype.kind == "c":
        array = np.stack([array.real, array.imag], axis=-1)
    # orjson differs where there is an exponent. It is given NaN there, for which it writes null.
    other = (array != 0) & ~((abs(array) >= 1e-4) & (abs(array) < 1e16))
    words = [_SPELLINGS.get(word, word).encode() for word in map(repr, array[other].tolist())]
    common = np.asarray(np.where(other, np.nan, array) if words else array, order="C")
    text = orjson.dumps(common if common.ndim else common.item(), option=orjson.OPT_SERIALIZE_NUMPY)
    pieces = zip(text.split(b"null") if words else [text], [*words, b""], strict=True)
    return orjson.Fragment(b"".join(chain.from_iterable(pieces)))
