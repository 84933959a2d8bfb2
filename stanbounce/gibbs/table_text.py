"""The cells and numbers of a CSV file, as any spreadsheet saves it."""

import csv
import io
import math
import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from stanbounce.errors import DataError
from stanbounce.stan.file_text import read_text

LARGEST_FILE = 2**28
LARGEST_VALUE = 1e100
DELIMITERS = "\t;,|"
UNOBSERVED = frozenset(["", "na", "n/a", "#n/a", "nan", "<na>", "null", "none", "?"])
_TRUTH = {"true": 1.0, "false": 0.0}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.ASCII)
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


class Row(NamedTuple):
    place: str  # For messages.
    cells: list[str]


def read_rows(path: Path) -> tuple[list[Row], str]:
    """Split by the delimiter that gives the most lines of one width, unless Excel's `sep=` line names it."""
    text = read_text(path, LARGEST_FILE, DataError)
    declared = re.match(r'"?sep=(.)"?\s*\n', text)
    tables = {}
    for delimiter in declared[1] if declared else DELIMITERS:
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [Row(f"line {reader.line_num}", [cell.strip() for cell in cells]) for cells in reader]
        except csv.Error as cause:
            raise DataError(f"Cannot read line {reader.line_num} of {path}: {cause}.") from None
        tables[delimiter] = [row for row in rows[bool(declared) :] if any(row.cells)]

    def regular_lines(delimiter: str) -> int:
        widths = Counter(len(row.cells) for row in tables[delimiter] if len(row.cells) > 1)
        return max(widths.values(), default=0)

    best = max(tables, key=regular_lines)
    return tables[best], best


def align_header(header: list[str], body: list[Row], label: str) -> list[str]:
    """The heading of each column, up to the last that has one. Refuses a row that is shorter or longer."""
    if all(len(row.cells) == len(header) + 1 for row in body) and any(row.cells[-1] for row in body):
        header = ["", *header]  # R leaves its row names without a heading.
    width = max(place for place, name in enumerate(header) if name) + 1
    for place, cells in body:
        if len(cells) < width or any(cells[width:]):
            raise DataError(f"In {label}, {place} has {len(cells)} cells, and the header has {width}.")
    return header[:width]


def check_decimal_marks(rows: list[Row], delimiter: str, label: str, first: int) -> None:
    """Refuse a table in which a mark might part thousands, from column `first` on."""
    places: dict[str, Row] = {}  # Where each distinct cell first stands.
    for row in rows:
        for cell in row.cells[first:]:
            places.setdefault(cell, row)
    numbers = [(cell, row) for cell, row in places.items() if _NUMBER.fullmatch(cell.lower())]
    points, commas = ([(cell, row) for cell, row in numbers if mark in cell] for mark in ".,")
    advice = "Save it with one decimal mark and no thousands separator."
    if points and commas:
        (point, here), (comma, there) = points[0], commas[0]
        raise DataError(f"{label} has both {point} ({here.place}) and {comma} ({there.place}). {advice}")
    unusual = points if delimiter == ";" else commas
    if unusual and all(_MAYBE_THOUSANDS.fullmatch(cell) for cell, _ in unusual):
        cell, row = unusual[0]
        raise DataError(
            f"In {label}, {cell} ({row.place}) could be a decimal or thousands. Save it with commas between "
            "cells, decimal points, and no thousands separator."
        )


def number(cell: str) -> float | None:
    """NaN where it is unobserved, and None where it is not a number."""
    text = cell.lower().replace("\N{MINUS SIGN}", "-")
    if text in UNOBSERVED:
        return math.nan
    if text in _TRUTH:
        return _TRUTH[text]
    if _NUMBER.fullmatch(text) and abs(value := float(text.replace(",", "."))) < LARGEST_VALUE:
        return value
    return None
