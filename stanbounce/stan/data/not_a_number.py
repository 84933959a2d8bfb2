"""Where the data hold NaN. Stan accepts it as a real, and it is the likeliest cause of a later failure."""

import json
from collections.abc import Iterator
from typing import Any

from stanbounce.stan.program.declarations import BLOCKS, Outline

_MAX_NAMED = 5


def describe_nans(data_json: str, outline: Outline | None) -> str:
    """A sentence that names each variable with a NaN and its first such element, or "" if there is none."""
    if '"NaN"' not in data_json:
        return ""
    found = []
    for name, value in json.loads(data_json).items():
        places = _places(value, ())
        if (first := next(places, None)) is not None and (outline is None or _matters(name, outline)):
            element = f" at element {first[0] if len(first) == 1 else list(first)}" if first else ""
            others = sum(1 for _ in places)
            found.append(f"{name!r} holds NaN{element}" + (f" and {others} more" if others else ""))
    if not found:
        return ""
    listed = "; ".join(found[:_MAX_NAMED]) + ("; and so do others" if found[_MAX_NAMED:] else "")
    return f"The data variable {listed}. Stan has no missing values: drop them, or model them as parameters."


def _matters(name: str, outline: Outline) -> bool:
    """Whether the variable is checked against a constraint, or used before the generated quantities."""
    declared = next(declared for declared in outline.declarations["data"] if declared.name == name)
    plain = not declared.constraint and declared.type in ("real", "vector", "row_vector", "matrix")
    return not plain or any(name in outline.words(block) for block in BLOCKS[2:-1])


def _places(value: Any, index: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
    """Indices from 1. The parts of a tuple count as one more axis."""
    if isinstance(value, list | dict):
        for number, part in enumerate(value.values() if isinstance(value, dict) else value, 1):
            yield from _places(part, (*index, number))
    elif value == "NaN":
        yield index
