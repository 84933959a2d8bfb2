"""Laying out a record of arrays from Python, so that a C function can take it as `Borrowed`.

A record is a named tuple or a dataclass, and may hold others. Of a dataclass, compiled code sees the
`Floats`, the `Integers` as `uint32`, which spares it tests for negative indices, and whatever is `derived`.
"""

import inspect
from collections.abc import Callable, Iterator
from dataclasses import fields, is_dataclass
from functools import cache
from typing import Any, TypeVar, cast

import numba
import numpy as np

from stanbounce.compilation.borrowing import Borrowed
from stanbounce.compilation.decorators import Floats, Integers, private_zeros, start_of

_Member = TypeVar("_Member")
_DTYPES: dict[Any, type] = {Floats: np.float64, Integers: np.uint32}
_known: dict[type, tuple[Borrowed, list[int]]] = {}  # Each class's type, and the axes of its arrays.


class _Derived(property):
    pass


def derived(make: Callable[[Any], _Member]) -> _Member:
    """Declare a member of a dataclass that is not stored, but made anew for each layout."""
    return cast(_Member, _Derived(make))


def scratch(size: Callable[[Any], int]) -> Floats:
    return derived(lambda record: private_zeros(size(record)))


def laid_out(record: Any) -> tuple[Borrowed, list[int], list[Any]]:
    """The type, which is the same for all of a class; the words; and the arrays that those point to."""
    arrays = list(_arrays(record))
    axes = [array.ndim for array in arrays]
    kind, expected = _known.get(type(record)) or _known.setdefault(type(record), (_type_of(record), axes))
    if axes != expected:
        raise TypeError(f"The arrays of a {type(record).__name__} have {axes} axes, and not {expected}.")
    return kind, [word for array in arrays for word in (start_of(array), *array.shape)], arrays


def _arrays(record: Any) -> Iterator[Any]:
    for _, member in _members(record):
        yield from [member] if isinstance(member, np.ndarray) else _arrays(member)


def _type_of(member: Any) -> Any:
    if isinstance(member, np.ndarray):
        return numba.types.Array(numba.from_dtype(member.dtype), member.ndim, "C")
    return Borrowed(type(member), {name: _type_of(own) for name, own in _members(member)})


def _members(record: Any) -> Iterator[tuple[str, Any]]:
    for name, dtype in _dtypes(record.__class__).items():
        member = getattr(record, name)
        yield name, np.ascontiguousarray(member, dtype) if dtype or isinstance(member, np.ndarray) else member


@cache
def _dtypes(kind: Any) -> dict[str, type | None]:
    """None for a member that is taken as it is."""
    if not is_dataclass(kind):
        return dict.fromkeys(kind._fields)
    stored = {f.name: _DTYPES.get(f.type) for f in fields(kind) if f.type in _DTYPES or is_dataclass(f.type)}
    return stored | {name: None for name, member in inspect.getmembers(kind) if isinstance(member, _Derived)}
