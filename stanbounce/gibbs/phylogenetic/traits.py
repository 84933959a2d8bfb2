"""A table of traits, from a CSV file as any spreadsheet saves it, or from a data frame."""

import os
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

import numpy as np

from stanbounce.compilation.decorators import Floats
from stanbounce.errors import DataError
from stanbounce.gibbs.table_text import UNOBSERVED, Row, align_header, check_decimal_marks, number, read_rows
from stanbounce.stan.file_text import absolute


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


def read_traits(source: Any, taxa: Sequence[str]) -> Traits:
    """With a row for each of `taxa`, in their order."""
    tips = set(map(_key, taxa))
    if isinstance(source, str | os.PathLike):
        label = str(path := absolute(source))
        rows, delimiter = read_rows(path)
    elif hasattr(source, "columns"):
        label, rows, delimiter = "the data frame", _frame_rows(source, tips), ","
    else:
        raise DataError(
            f"traits must be the path of a CSV file or a data frame, not a {type(source).__name__}."
        )
    _check_names_come_first(rows, tips, label)
    names, rows = _split_header(rows, tips, label)
    _check_no_units(rows[0], tips, label)
    rows = _in_order_of(taxa, rows, label)
    check_decimal_marks(rows, delimiter, label, first=1)
    values = np.array([_values(row, names, label) for row in rows])
    for name, column in zip(names, values.T, strict=True):
        if np.isnan(column).all():
            raise DataError(f"The trait {name!r} in {label} is never observed. Drop its column.")
    return Traits(tuple(names), values)


def _frame_rows(frame: Any, tips: set[str]) -> list[Row]:
    """Names are the first column, or failing that a pandas index."""
    if len(set(frame.columns)) < len(frame.columns):
        raise DataError("The data frame has two columns of one name.")
    columns = [[str(name), *map(_text, frame[name])] for name in frame.columns]
    index = ["", *map(_text, getattr(frame, "index", ()))]
    if columns and len(tips & set(map(_key, index))) > len(tips & set(map(_key, columns[0]))):
        columns.insert(0, index)
    rows = [Row(f"row {place}", list(cells)) for place, cells in enumerate(zip(*columns, strict=True))]
    return [row for row in rows if any(row.cells)]


def _text(value: Any) -> str:
    if value is None or str(value) in ("nan", "<NA>"):
        return ""
    # A blank row turns a column of whole numbers, names included, into floats.
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value).strip()


def _check_names_come_first(rows: list[Row], tips: set[str], label: str) -> None:
    """Any column before them would be taken for a trait, or is a row number, so this does not guess."""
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


def _check_no_units(row: Row, tips: set[str], label: str) -> None:
    words = [cell for cell in row.cells[1:] if cell.lower() not in UNOBSERVED]
    if words and all(number(cell) is None for cell in words) and _key(row.cells[0]) not in tips:
        raise DataError(
            f"In {label}, {row.place} looks like a row of units or a second header ({_some(words)}). The "
            "header must be a single row: delete this one."
        )


def _split_header(rows: list[Row], tips: set[str], label: str) -> tuple[list[str], list[Row]]:
    """The traits' names and the rows below them, without titles, comments or empty columns."""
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
    header = align_header(header, body, label)
    used = [place for place, name in enumerate(header) if name or any(row.cells[place] for row in body)]
    if len(used) < 3:
        raise DataError(f"{label} must have a column of names and at least two traits.")
    names = [header[place] or f"column {place + 1}" for place in used[1:]]
    return names, [Row(row.place, [row.cells[place] for place in used]) for row in body]


def _key(name: str) -> str:
    """Newick writes a space as an underscore."""
    return " ".join(unicodedata.normalize("NFC", name).replace("_", " ").split())


def _in_order_of(taxa: Sequence[str], rows: list[Row], label: str) -> list[Row]:
    tips = {_key(name): name for name in taxa}
    found: dict[str, Row] = {}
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


def _values(row: Row, names: list[str], label: str) -> list[float | None]:
    values = [number(cell) for cell in row.cells[1:]]
    if None in values:
        column = values.index(None)
        raise DataError(
            f"In {label}, {row.place} has {row.cells[1 + column]!r} for {names[column]!r}. A trait is a "
            "plain number, with 0 and 1 for a binary one, and an empty cell or NA where it is unobserved."
        )
    return values
