"""Sparse symmetric matrices and their patterns. On small ones, SciPy's own operations are mostly overhead."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from stanbounce.compilation.decorators import Floats, Integers

Mask = NDArray[np.bool_]


class Matrix(NamedTuple):
    rows: Integers
    columns: Integers
    entries: Floats
    size: int

    @classmethod
    def of(cls, matrix: sparse.sparray) -> "Matrix":
        found = matrix.tocoo()
        rows, columns = found.row.astype(np.int64), found.col.astype(np.int64)
        return cls(rows, columns, found.data, found.shape[0]).pruned()

    def for_scipy(self) -> sparse.coo_array:
        return sparse.coo_array((self.entries, (self.rows, self.columns)), (self.size, self.size))

    def pruned(self) -> "Matrix":
        kept = self.entries != 0
        return Matrix(self.rows[kept], self.columns[kept], self.entries[kept], self.size)

    def times(self, vector: Floats) -> Floats:
        return np.bincount(self.rows, self.entries * vector[self.columns], self.size).astype(float)


def ranges(starts: Integers, lengths: Integers) -> tuple[Integers, Integers]:
    """The members of all these ranges: the range of each, and the member itself."""
    owners = np.repeat(np.arange(len(starts)), lengths)
    return owners, np.arange(len(owners)) + (starts - np.cumsum(lengths) + lengths)[owners]


def pattern_of(rows: Integers, columns: Integers, size: int) -> sparse.csr_array:
    """With these entries, and the diagonal."""
    keys = np.unique(np.append(rows * size + columns, np.arange(size) * (size + 1)))
    starts = np.searchsorted(keys, size * np.arange(size + 1))
    return sparse.csr_array((np.ones(len(keys), bool), keys % size, starts), (size, size))


def entries_of(pattern: sparse.csr_array) -> tuple[Integers, Integers]:
    return np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr)), pattern.indices.astype(np.int64)


def among(rows: Integers, columns: Integers, members: Integers, size: int) -> tuple[Integers, Integers]:
    """The entries that join two members, which are numbered by their order there."""
    places = np.full(size, -1)
    places[members] = np.arange(len(members))
    rows, columns = places[rows], places[columns]
    kept = (rows >= 0) & (columns >= 0)
    return rows[kept], columns[kept]


def coupled_part(pattern: sparse.csr_array, members: Integers) -> sparse.csr_array | None:
    """The pattern among some members, unless that is diagonal."""
    rows, columns = among(*entries_of(pattern), members, pattern.shape[0])
    return pattern_of(rows, columns, len(members)) if (rows != columns).any() else None


def dense_columns(pattern: sparse.csr_array) -> Mask:
    """Chosen so that their number plus the longest of the other rows is least."""
    lengths = np.diff(pattern.indptr)

    def probes(limit: int) -> int:
        light = lengths <= limit
        return int(np.count_nonzero(~light) + (pattern @ light.astype(np.int64))[light].max(initial=0))

    limits = sorted(set(lengths.tolist()), reverse=True)
    return lengths > (min(limits, key=probes) if len(limits) > 1 else limits[0])
