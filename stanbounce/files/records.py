"""Dataclasses of arrays and plain values, as flat mappings of arrays that `numpy.savez` can store."""

from collections.abc import Iterable, Mapping
from dataclasses import MISSING, fields, is_dataclass
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

import numpy as np

_Record = TypeVar("_Record")


def to_arrays(record: Any, prefix: str = "") -> dict[str, Any]:
    """Each field under its dotted name.

    A field is an array, a number, a string, another such record, or a tuple of records. Each of a tuple's is
    stored under its index, with the name of its class as `kind`.
    """
    arrays = {}
    for field in fields(record):
        value = getattr(record, field.name)
        if is_dataclass(value):
            arrays.update(to_arrays(value, f"{prefix}{field.name}."))
        elif type(value) is tuple:
            for i, member in enumerate(value):
                arrays[f"{prefix}{field.name}.{i}.kind"] = np.asarray(type(member).__name__)
                arrays.update(to_arrays(member, f"{prefix}{field.name}.{i}."))
        else:
            arrays[prefix + field.name] = np.asarray(value)
    return arrays


def from_arrays(kind: type[_Record], arrays: Mapping[str, Any], prefix: str = "") -> _Record:
    """The inverse of `to_arrays`. A field that was added after the arrays were stored takes its default.

    A class with a `from_stored` method, which takes the last two arguments, is read by that.
    """
    if hasattr(kind, "from_stored"):
        return kind.from_stored(arrays, prefix)  # type: ignore[attr-defined]
    values: dict[str, Any] = {}
    hints = get_type_hints(kind)
    for field in fields(kind):  # type: ignore[arg-type]
        name, key, hint = field.name, prefix + field.name, hints[field.name]
        if isinstance(hint, type) and is_dataclass(hint):
            required = field.default is field.default_factory is MISSING  # An empty record stores nothing.
            if required or any(stored.startswith(key + ".") for stored in arrays):
                values[name] = from_arrays(hint, arrays, key + ".")
        elif get_origin(hint) is tuple:
            values[name] = members_from_arrays(get_args(hint)[:1], arrays, key + ".")
        elif key in arrays:
            value = np.array(arrays[key])
            values[name] = value.item() if value.ndim == 0 else value
    return kind(**values)


def members_from_arrays(kinds: Iterable[type], arrays: Mapping[str, Any], prefix: str) -> tuple[Any, ...]:
    """A stored tuple of records, each of one of these classes."""
    by_name = {kind.__name__: kind for kind in kinds}
    members: list[Any] = []
    while (place := f"{prefix}{len(members)}.") + "kind" in arrays:
        members.append(from_arrays(by_name[str(arrays[place + "kind"])], arrays, place))
    return tuple(members)
