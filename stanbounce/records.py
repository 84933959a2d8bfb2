"""Dataclasses of arrays and plain values, as flat mappings of arrays that `numpy.savez` can store."""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any, TypeVar, get_type_hints

import numpy as np

_Record = TypeVar("_Record")


def to_arrays(record: Any, prefix: str = "") -> dict[str, Any]:
    """Each field under its dotted name. A field is an array, a number, a string or another such record."""
    arrays = {}
    for field in fields(record):
        value = getattr(record, field.name)
        if is_dataclass(value):
            arrays.update(to_arrays(value, f"{prefix}{field.name}."))
        else:
            arrays[prefix + field.name] = np.asarray(value)
    return arrays


def from_arrays(kind: type[_Record], arrays: Mapping[str, Any], prefix: str = "") -> _Record:
    """The inverse of `to_arrays`. A field that was added after the arrays were stored takes its default."""
    values: dict[str, Any] = {}
    for name, hint in get_type_hints(kind).items():
        key = prefix + name
        if isinstance(hint, type) and is_dataclass(hint):
            if any(stored.startswith(key + ".") for stored in arrays):
                values[name] = from_arrays(hint, arrays, key + ".")
        elif key in arrays:
            value = np.array(arrays[key])
            values[name] = value.item() if value.ndim == 0 else value
    return kind(**values)
