"""Named values from a JSON file, an R dump file or a mapping, before any program has looked at them."""

import json
import math
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import orjson

from stanbounce.errors import StanBounceError
from stanbounce.stan.data.numbers import MAX_NESTING, Unusable
from stanbounce.stan.data.rdump import RDumpError, parse_rdump
from stanbounce.stan.file_text import absolute, read_text

MAX_DATA_BYTES = 2**31

_STRING = r'"[^"\\]*+(?:\\.[^"\\]*+)*+"?'
_SPELLINGS = {"Inf": "Infinity", "-NaN": "NaN"}
_BINARY_R_SUFFIXES = (".rds", ".rda", ".rdata")
_JSON_FAULTS: dict[str | tuple[str, ...], str] = {
    ("//", "/*", "#"): "JSON has no comments",
    "```": "remove the Markdown fence around it",
    ("'", "\u201c"): "JSON needs plain double quotes",
    "NA": "Stan has no missing values",
}


@dataclass(frozen=True)
class Values:
    """What the user gave, and how to speak of it."""

    items: Mapping[str, Any]
    label: str  # Such as "the data file /a/b.json".
    file: Path | None = None


def read_values(source: Any, what: str, error: type[StanBounceError]) -> Values:
    """Read `what` ("data" or "inits") from a path, JSON text, a mapping or a data frame's columns."""
    if source is None:
        return Values({}, f"the {what} (none were given)")
    if isinstance(source, str) and re.match(r'\s*\{\s*["}]', source):
        return Values(_parse_json(source, f"the {what}", error), f"the {what}")
    if isinstance(source, str | os.PathLike):
        path = absolute(source)
        items = _read_file(path, error)
        if items is None and what != "data":  # An empty data file suits a program without data.
            raise error(f"The {what} file {path} is empty.")
        return Values(items or {}, f"the {'empty ' if items is None else ''}{what} file {path}", path)
    if callable(getattr(source, "items", None)):
        return Values(_collect(list(source.items())), f"the {what}")
    raise error(f"The {what} must be a mapping from names to values or a path, not {type(source).__name__}.")


def _read_file(path: Path, error: type[StanBounceError]) -> Mapping[str, Any] | None:
    suffix = path.suffix.lower()
    try:
        text = read_text(path, MAX_DATA_BYTES, error)
    except error as cause:
        if suffix in _BINARY_R_SUFFIXES and path.is_file():
            raise error(f"{cause} In R, write it with cmdstanr::write_stan_json or dump.") from None
        raise
    first = re.search(r"\S", text)
    if first is None:
        return None
    if first[0] in "{[" or (suffix == ".json" and "<-" not in text):
        return _parse_json(text, str(path), error)
    try:
        return _collect(parse_rdump(text))
    except RDumpError as cause:
        raise error(f"{path} is neither JSON nor a valid R dump: {cause}.") from None


def _collect(pairs: list[tuple[Any, Any]]) -> dict[str, Any]:
    """A dictionary in which a name given two different values is an error, should it ever be used."""
    items: dict[str, Any] = {}
    for key, value in pairs:
        name = str(key)
        repeated = name in items and not _same(items[name], value)
        items[name] = Unusable("it is given more than once, with different values") if repeated else value
    return items


def _same(first: Any, second: Any) -> bool:
    try:
        return bool(np.array_equal(first, second))
    except (TypeError, ValueError):
        return False


def _parse_json(text: str, where: str, error: type[StanBounceError]) -> Mapping[str, Any]:
    with suppress(orjson.JSONDecodeError):
        quick = orjson.loads(text)
        if isinstance(quick, dict) and len(quick) == text.count(":"):  # So no name is repeated.
            return quick
    if "Inf" in text or "-NaN" in text:  # Stan allows these spellings without quotes.
        text = re.sub(rf"{_STRING}|\bInf\b|-NaN\b", lambda found: _SPELLINGS.get(found[0], found[0]), text)
    try:
        items = json.loads(text, object_pairs_hook=_collect, parse_float=_real, strict=False)
    except RecursionError:
        raise error(f"Brackets in {where} are nested deeper than the limit of {MAX_NESTING}.") from None
    except json.JSONDecodeError as cause:
        near = text[max(cause.pos - 20, 0) : cause.pos + 20]
        place = f"line {cause.lineno}, column {cause.colno}, near {near!r}"
        raise error(f"Invalid JSON in {where}, {place}: {_json_fault(cause)}.") from None
    except ValueError:
        raise error(f"A number in {where} has too many digits.") from None
    if not isinstance(items, dict):
        raise error(f'The JSON in {where} must be one object of named values, such as {{"N": 3}}.')
    return items


def _real(text: str) -> float:
    """Python would round a number such as 1e400 to infinity. As an integer, it is refused if it is used."""
    return 10**400 if math.isinf(number := float(text)) else number


def _json_fault(cause: json.JSONDecodeError) -> str:
    before, after = cause.doc[: cause.pos].rstrip()[-1:], cause.doc[cause.pos : cause.pos + 3]
    if not after:
        return "it ends too soon, so it may have been cut short"
    if before == "," and after[0] in "]}":
        return "JSON allows no comma before a closing bracket"
    return next((fault for start, fault in _JSON_FAULTS.items() if after.startswith(start)), cause.msg)
