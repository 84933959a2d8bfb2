"""A table of traits, from a CSV file as any spreadsheet saves it, or from a data frame."""

import csv
import io
import math
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np

from stanbounce.compilation.decorators import Floats
from stanbounce.errors import DataError
from stanbounce.stan.file_text import absolute, read_text

LARGEST_FILE = 2**28
LARGEST_VALUE = 1e100
DELIMITERS = "\t;,|"
UNOBSERVED = frozenset(["", "na", "n/a", "#n/a", "nan", "<na>", "null", "none", "?"])
_TRUTH = {"true": 1.0, "false": 0.0}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.ASCII)
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


@dataclass(frozen=True)
class Traits:
    names: tuple[str, ...]
    values: Floats  # (tip, trait), NaN where unobserved.

    @property
    def binary(self) -> np.ndarray:
        return np.asarray((np.isin(self.values, (0, 1)) | np.isnan(self.values)).all(axis=0))

    def notes(self) -> tuple[str, ...]:
        """A sentence for each continuous trait that looks like a binary one in another code."""
        levels = [np.unique(column[~np.isnan(column)]) for column in self.values.T]
        return tuple(
            f"The trait {name!r} has only the values {own[0]:g} and {own[1]:g}, and was taken as continuous. "
            "If it is binary, write it as 0 and 1."
            for name, own, binary in zip(self.names, levels, self.binary, strict=True)
            if len(own) == 2 and not binary
        )


class _Row(NamedTuple):
    place: str  # For messages.
    cells: list[str]


def read_traits(source: Any, taxa: Sequence[str]) -> Traits:
    """With a row for each of `taxa`, in their order."""
    if isinstance(source, str | os.PathLike):
        label = str(path := absolute(source))
        rows, delimiter = _file_rows(read_text(path, LARGEST_FILE, DataError), label)
    elif hasattr(source, "columns"):
        label, rows, delimiter = "the data frame", _frame_rows(source, taxa), ","
    else:
        raise DataError(
            f"traits must be the path of a CSV file or a data frame, not a {type(source).__name__}."
        )
    _check_names_come_first(rows, taxa, label)
    names, rows = _split_header(rows, taxa, label)
    _check_no_units(rows[0], taxa, label)
    rows = _in_order_of(taxa, rows, label)
    _check_decimal_marks(rows, delimiter, label)
    values = np.array(
        [
            [_value(cell, name, row, label) for name, cell in zip(names, row.cells[1:], strict=True)]
            for row in rows
        ]
    )
    for name, column in zip(names, values.T, strict=True):
        if np.isnan(column).all():
            raise DataError(f"The trait {name!r} in {label} is never observed. Drop its column.")
    return Traits(tuple(names), values)


def _file_rows(text: str, label: str) -> tuple[list[_Row], str]:
    """Split by the delimiter that gives the most lines of one width, unless Excel's `sep=` line names it."""
    declared = re.match(r'"?sep=(.)"?\s*\n', text)
    tables = {}
    for delimiter in declared[1] if declared else DELIMITERS:
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [_Row(f"line {reader.line_num}", [cell.strip() for cell in cells]) for cells in reader]
        except csv.Error as cause:
            raise DataError(f"Cannot read line {reader.line_num} of {label}: {cause}.") from None
        tables[delimiter] = [row for row in rows[bool(declared) :] if any(row.cells)]

    def regular_lines(delimiter: str) -> int:
        widths = Counter(len(row.cells) for row in tables[delimiter] if len(row.cells) > 1)
        return max(widths.values(), default=0)

    best = max(tables, key=regular_lines)
    return tables[best], best


def _frame_rows(frame: Any, taxa: Sequence[str]) -> list[_Row]:
    """Names are the first column, or failing that a pandas index."""
    if len(set(frame.columns)) < len(frame.columns):
        raise DataError("The data frame has two columns of one name.")
    columns = [[str(name), *map(_text, frame[name])] for name in frame.columns]
    index, tips = ["", *map(_text, getattr(frame, "index", ()))], set(map(_key, taxa))
    if columns and len(tips & set(map(_key, index))) > len(tips & set(map(_key, columns[0]))):
        columns.insert(0, index)
    rows = [_Row(f"row {number}", list(cells)) for number, cells in enumerate(zip(*columns, strict=True))]
    return [row for row in rows if any(row.cells)]


def _text(value: Any) -> str:
    if value is None or str(value) in ("nan", "<NA>"):
        return ""
    # A blank row turns a column of whole numbers, names included, into floats.
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value).strip()


def _check_names_come_first(rows: list[_Row], taxa: Sequence[str], label: str) -> None:
    """Any column before them would be taken for a trait, or is a row number, so this does not guess."""
    tips = set(map(_key, taxa))
    columns = list(zip_longest(*(row.cells for row in rows), fillvalue=""))
    found = [len(tips & set(map(_key, column))) for column in columns]
    if not found or max(found) <= max(found[0], len(tips) / 2):
        return
    place = found.index(max(found))
    if any(any(cells[:place]) for cells in zip(*columns, strict=True) if _key(cells[place]) in tips):
        raise DataError(
            f"In {label}, the taxon names are in column {place + 1}, and they must be in the first. Move "
            "them there, and remove any column that is not a trait."
        )


def _check_no_units(row: _Row, taxa: Sequence[str], label: str) -> None:
    words = [cell for cell in row.cells[1:] if cell.lower() not in UNOBSERVED]
    values = [cell for cell in words if cell.lower() in _TRUTH or _NUMBER.fullmatch(cell.lower())]
    if words and not values and _key(row.cells[0]) not in map(_key, taxa):
        raise DataError(
            f"In {label}, {row.place} looks like a row of units or a second header ({_some(words)}). The "
            "header must be a single row: delete this one."
        )


def _split_header(rows: list[_Row], taxa: Sequence[str], label: str) -> tuple[list[str], list[_Row]]:
    """The traits' names and the rows below them, without titles, comments or empty columns."""
    tips = set(map(_key, taxa))
    rows = [
        row
        for row in rows
        if not row.cells[0].startswith("#") or _key(row.cells[0]) in tips or row is rows[0]
    ]
    while rows and sum(map(bool, rows[0].cells)) < 2 and _key(rows[0].cells[0]) not in tips:
        rows = rows[1:]
    if len(rows) < 2:
        raise DataError(f"{label} must have a header, and rows of a taxon's name and at least two traits.")
    header, body = rows[0].cells, rows[1:]
    if _key(header[0]) in tips and all(_key(row.cells[0]) != _key(header[0]) for row in body):
        raise DataError(f"{label} needs a header that names the traits, above the row of {header[0]!r}.")
    if all(len(row.cells) == len(header) + 1 for row in body) and any(row.cells[-1] for row in body):
        header = ["", *header]  # R leaves its row names without a heading.
    width = max(place for place, name in enumerate(header) if name) + 1
    for row in body:
        if len(row.cells) < width or any(row.cells[width:]):
            raise DataError(
                f"In {label}, {row.place} has {len(row.cells)} cells, and the header has {width}."
            )
    used = [place for place in range(width) if header[place] or any(row.cells[place] for row in body)]
    if len(used) < 3:
        raise DataError(f"{label} must have a column of names and at least two traits.")
    names = [header[place] or f"column {place + 1}" for place in used[1:]]
    return names, [_Row(row.place, [row.cells[place] for place in used]) for row in body]


def _key(name: str) -> str:
    """Newick writes a space as an underscore."""
    return " ".join(unicodedata.normalize("NFC", name).replace("_", " ").split())


def _in_order_of(taxa: Sequence[str], rows: list[_Row], label: str) -> list[_Row]:
    tips = {_key(name): name for name in taxa}
    found: dict[str, _Row] = {}
    if len(tips) < len(taxa):
        twin = next(name for name in taxa if tips[_key(name)] != name)
        raise DataError(
            f"The tips {twin!r} and {tips[_key(twin)]!r} have the same name, but for its spelling."
        )
    for row in rows:
        if (first := found.setdefault(_key(row.cells[0]), row)) is not row:
            raise DataError(f"In {label}, {first.place} and {row.place} are both for {row.cells[0]!r}.")
    problems = []
    if strangers := [row.cells[0] for key, row in found.items() if key not in tips]:
        problems.append(f"Rows with no tip: {_some(strangers)}.")
    if absent := [name for key, name in tips.items() if key not in found]:
        problems.append(f"Tips with no row: {_some(absent)}. A tip with nothing observed needs an empty row.")
    if problems:
        raise DataError(
            f"The names in the first column of {label} do not match the tree. {' '.join(problems)}"
        )
    return [found[key] for key in tips]


def _some(names: Iterable[str]) -> str:
    shown = list(map(repr, names))
    return ", ".join(shown[:5]) + (f" and {len(shown) - 5:,} more" if len(shown) > 5 else "")


def _check_decimal_marks(rows: list[_Row], delimiter: str, label: str) -> None:
    """Refuse a table in which a mark might part thousands."""
    numbers = [(cell, row) for row in rows for cell in row.cells[1:] if _NUMBER.fullmatch(cell.lower())]
    points, commas = ([(cell, row) for cell, row in numbers if mark in cell] for mark in ".,")
    advice = "Save it with one decimal mark and no thousands separator."
    if points and commas:
        (first, here), (second, there) = points[0], commas[0]
        raise DataError(f"{label} has both {first} ({here.place}) and {second} ({there.place}). {advice}")
    unusual = points if delimiter == ";" else commas
    if unusual and all(_MAYBE_THOUSANDS.fullmatch(cell) for cell, _ in unusual):
        cell, row = unusual[0]
        raise DataError(
            f"In {label}, {cell} ({row.place}) could be a decimal or thousands. Save it with commas between "
            "cells, decimal points, and no thousands separator."
        )


def _value(cell: str, trait: str, row: _Row, label: str) -> float:
    text = cell.lower().replace("\N{MINUS SIGN}", "-")
    if text in UNOBSERVED:
        return math.nan
    if text in _TRUTH:
        return _TRUTH[text]
    if _NUMBER.fullmatch(text) and abs(value := float(text.replace(",", "."))) < LARGEST_VALUE:
        return value
    raise DataError(
        f"In {label}, {row.place} has {cell!r} for {trait!r}. A trait is a plain number, with 0 and 1 for a "
        "binary one, and an empty cell or NA where it is unobserved."
    )
