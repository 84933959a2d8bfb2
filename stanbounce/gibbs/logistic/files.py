"""The data of a logistic regression, from a table as any spreadsheet saves it and perhaps a sparse matrix."""

import os
import zipfile
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import io, sparse

from stanbounce.compilation.decorators import Floats
from stanbounce.errors import DataError
from stanbounce.gibbs.table_text import Row, align_header, check_decimal_marks, number, read_rows
from stanbounce.results.info import suggestion
from stanbounce.stan.file_text import absolute


def read_regression(
    table: str | os.PathLike[str], outcome: str, ignore: Sequence[str] = (), matrix: Any = None
) -> tuple[Any, Floats]:
    """`X` and `y`. The predictors are the table's other named columns, less `ignore`, or else `matrix`."""
    label = str(absolute(table))
    rows, delimiter = read_rows(absolute(table))
    header, body = _split_header(rows, outcome, label)
    for name in ignore:
        if name not in header:
            raise DataError(f"{label} has no column {name!r} to ignore. {suggestion(name, header)}")
    names = [] if matrix else [name for name in header if name and name != outcome and name not in ignore]
    if not (matrix or names):
        raise DataError(f"{label} has no predictors, only the outcome. Add their columns, or give --matrix.")
    places = [header.index(name) for name in (outcome, *names)]
    body = [Row(row.place, [row.cells[place] for place in places]) for row in body]
    check_decimal_marks(body, delimiter, label, first=0)
    values = _values(body, [outcome, *names], label)
    if not (binary := np.isin(values[:, 0], (0, 1))).all():
        row = body[binary.argmin()]
        raise DataError(
            f"In {label}, {row.place} has {row.cells[0]!r} for {outcome!r}, which must be 0 or 1."
        )
    X = _read_matrix(matrix) if matrix else values[:, 1:]
    if X.shape[0] != len(body):
        raise DataError(f"{absolute(matrix)} has {X.shape[0]:,} rows, and {label} has {len(body):,}.")
    return X, values[:, 0]


def _split_header(rows: list[Row], outcome: str, label: str) -> tuple[list[str], list[Row]]:
    """The header is the first row that names the outcome. Only row names may lack a heading."""
    start = next((place for place, row in enumerate(rows) if outcome in row.cells), None)
    if start is None:
        widest = max(rows[:20], key=lambda row: sum(map(bool, row.cells)), default=Row("", []))
        raise DataError(f"{label} has no column {outcome!r}. {suggestion(outcome, widest.cells)}")
    header, body = rows[start].cells, rows[start + 1 :]
    if not body:
        raise DataError(f"{label} has no rows below its header.")
    named = list(filter(None, header))
    if len(set(named)) < len(named):
        raise DataError(f"{label} has two columns named {next(n for n in named if named.count(n) > 1)!r}.")
    header = align_header(header, body, label)
    unnamed = [column for column in range(1, len(header)) if not header[column]]
    for place, cells in body:
        if any(cells[column] for column in unnamed):
            raise DataError(f"In {label}, {place} has a value in a column with no heading. Name the column.")
    return header, body


def _values(rows: list[Row], names: list[str], label: str) -> Floats:
    known = {cell: number(cell) for cell in {cell for row in rows for cell in row.cells}}
    values = np.array([[known[cell] for cell in row.cells] for row in rows], np.float64)
    for place, column in np.argwhere(np.isnan(values))[:1]:
        cell, where = rows[place].cells[column], f"In {label}, {rows[place].place}"
        if known[cell] is None:
            raise DataError(
                f"{where} has {cell!r} for {names[column]!r}, which is not a plain number. Write a category "
                "as columns of 0 and 1, and leave out a column that is no predictor with --ignore."
            )
        raise DataError(f"{where} has no value for {names[column]!r}. Fill it in, or drop the row.")
    return values


def _read_matrix(name: str | os.PathLike[str]) -> Any:
    path = absolute(name)
    if not path.is_file():
        raise DataError(f"The file {path} does not exist.")
    try:
        return sparse.load_npz(path) if zipfile.is_zipfile(path) else io.mmread(path)
    except (OSError, ValueError, KeyError, OverflowError, EOFError, zipfile.BadZipFile) as cause:
        raise DataError(f"Cannot read {path} as Matrix Market, or as SciPy's sparse .npz: {cause}") from None
