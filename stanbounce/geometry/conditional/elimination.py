"""The order in which a sparse Cholesky factorisation takes its columns, and where its entries lie."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from stanbounce.compilation.decorators import Integers
from stanbounce.geometry.conditional.patterns import among, coupled_part, dense_columns, entries_of, ranges


class Elimination(NamedTuple):
    """As `Factor` describes its fields. Columns that `order` leaves out are to be taken as given."""

    order: Integers
    starts: Integers
    rows: Integers

    def slots(self, rows: Integers, columns: Integers) -> Integers:
        """Where these entries are stored."""
        size = len(self.order) + 1
        keys = np.repeat(np.arange(len(self.order)), np.diff(self.starts)) * size + self.rows
        return np.searchsorted(keys, columns * size + rows)

    def targets(self) -> Integers:
        lengths = np.diff(self.starts)
        left = np.repeat(self.starts[1:], lengths) - np.arange(len(self.rows))
        scattered = (left > 1) & (left != np.append(lengths, 1)[self.rows])  # A diagonal entry is not either.
        first, second = ranges(np.flatnonzero(scattered), left[scattered])
        return self.slots(self.rows[second], self.rows[np.flatnonzero(scattered)[first]])


def eliminate(pattern: sparse.csr_array, most_products: int) -> Elimination | None:
    """A factorisation that takes at most so many products, without the last columns if they cost too much."""
    order = _order(pattern)
    count = len(order)
    below, left = among(*entries_of(pattern), order, count)
    keys = np.sort((left * count + below)[left <= below])
    starts, rows = np.searchsorted(keys, count * np.arange(count + 1)).tolist(), (keys % count).tolist()
    while count >= len(order) / 2:
        if (columns := _filled(starts, rows, count, most_products)) is not None:
            lengths = np.cumsum([0, *map(len, columns)])
            return Elimination(order[:count], lengths, np.array([row for own in columns for row in own]))
        count -= max(4, len(order) - count)
    return None


def _order(pattern: sparse.csr_array) -> Integers:
    """Minimum degree, with the dense columns last, where they would also make its search quadratic."""
    dense, lengths = np.flatnonzero(mask := dense_columns(pattern)), np.diff(pattern.indptr)
    light = np.flatnonzero(~mask)
    if (coupled := coupled_part(pattern, light)) is not None:
        matrix = coupled + len(light) * sparse.eye_array(len(light))
        solved = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
        light = light[np.argsort(solved.perm_c)]
    return np.concatenate([light, dense[np.argsort(lengths[dense], kind="stable")]])


def _filled(starts: list[int], rows: list[int], count: int, most_products: int) -> list[list[int]] | None:
    """Each column's rows. What is left of a column after its first row joins that row's own column."""
    inherited: list[set[int]] = [{count} for _ in range(count + 1)]
    columns = []
    for j in range(count):
        own = sorted(inherited[j].union([j], (row for row in rows[starts[j] : starts[j + 1]] if row < count)))
        inherited[own[1]].update(own[1:])
        columns.append(own)
        most_products -= len(own) * (len(own) - 1) // 2
        if most_products < 0:
            return None
    return columns
