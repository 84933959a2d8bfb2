"""Where the data hold NaN or infinity, which Stan accepts as reals and which may explain a failure."""

import json
from collections.abc import Iterator
from typing import Any

from stanbounce.stan.program.reader import BLOCKS, Outline

_MAX_NAMED = 5


def describe_nans(data_json: str, outline: Outline | None) -> str:
    found = _describe(data_json, outline, "NaN")
    return found and f"{found} Stan has no missing values: drop them, or model them as parameters."


def describe_infinities(data_json: str, outline: Outline | None) -> str:
    """Some are meant, such as an open bound. Others are the logarithm of a zero."""
    found = _describe(data_json, outline, "-Inf") or _describe(data_json, outline, "Inf")
    return found and f"{found} Unless that is the cause, give inits inside the support."


def _describe(data_json: str, outline: Outline | None, spelled: str) -> str:
    """A sentence that names each variable with this value and its first such element, or "" if none has."""
    if f'"{spelled}"' not in data_json:
        return ""
    found = []
    for name, value in json.loads(data_json).items():
        places = _places(value, spelled, ())
        if (first := next(places, None)) is not None and (outline is None or _matters(name, outline)):
            element = f" at element {first[0] if len(first) == 1 else list(first)}" if first else ""
            others = sum(1 for _ in places)
            found.append(f"{name!r} holds {spelled}{element}" + (f" and {others} more" if others else ""))
    listed = "; ".join(found[:_MAX_NAMED]) + ("; and so do others" if found[_MAX_NAMED:] else "")
    return listed and f"The data variable {listed}."


def _matters(name: str, outline: Outline) -> bool:
    """Whether the variable is checked against a constraint, or used before the generated quantities."""
    declared = next(declared for declared in outline.declarations["data"] if declared.name == name)
    plain = not declared.constraint and declared.type in ("real", "vector", "row_vector", "matrix")
    return not plain or any(name in outline.words_in(block) for block in BLOCKS[2:-1])


def _places(value: Any, spelled: str, index: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
    """Indices from 1. The parts of a tuple count as one more axis."""
    if isinstance(value, list | dict):
        for number, part in enumerate(value.values() if isinstance(value, dict) else value, 1):
            yield from _places(part, spelled, (*index, number))
    elif value == spelled:
        yield index
