"""Sparse Hessians, from differences of gradients.

Probes of coordinates, or in many dimensions of about `4 sqrt(n)` groups of them, show which entries are not
zero. After that, a probe moves at once all the coordinates of a colour, no two of which act on the same row.
Dense columns are probed alone, and give their rows by symmetry.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse

from stanbounce.compilation.decorators import Floats, Integers
from stanbounce.geometry.conditional.patterns import (
    coupled_part,
    dense_columns,
    entries_of,
    pattern_of,
    ranges,
)

PATTERN_STEP, STEP = 0.3, 0.003  # In units of a coordinate's scale given the others.
NEGLIGIBLE = 1e-8  # An entry, in those units.
BATCH, MOST_PROBES = 200_000, 128  # The numbers and the probes that are held at once.
FEWEST_GROUPED = 200  # Among fewer coordinates, groups would save few probes.
MOST_ALONE = 5000  # Columns that take a probe each.
LONGEST_DECODED = 24  # Entries in a row. Its candidates are the square of that.

Gradients = Callable[[Floats], Floats]  # Of rows.


def probed(
    gradients: Gradients, point: Floats, latent: Integers, groups: Integers, steps: Floats
) -> Iterator[tuple[int, Floats]]:
    """In batches, each with its first group: how the latent gradient changes when a group takes its steps.

    Group -1 stays where it is.
    """
    total, size = int(groups.max()) + 1, max(1, min(BATCH // len(point), MOST_PROBES))
    at_point = gradients(point[None])
    for first in range(0, total, size):
        moved = np.flatnonzero((groups >= first) & (groups < first + size))
        probes = np.tile(point, (min(size, total - first), 1))
        probes[groups[moved] - first, latent[moved]] += steps[moved]
        yield first, (gradients(probes) - at_point)[:, latent]


def find_pattern(
    gradients: Gradients, point: Floats, latent: Integers, scale: Floats, most: int
) -> sparse.csr_array | None:
    """Among the latent coordinates. None if it has over `most` entries, or a probe has no density."""
    count = len(latent)
    steps = PATTERN_STEP * scale[latent] * np.random.default_rng(0).uniform(0.5, 1, count)  # So none cancel.

    def responses(groups: Integers) -> tuple[Integers, Integers] | None:
        """Each row that changes when a group's members move, and that group."""
        found = []
        for first, changes in probed(gradients, point, latent, groups, steps):
            moved, rows = np.nonzero(np.abs(changes) * scale[latent] > NEGLIGIBLE)
            found.append([rows, first + moved])
            if sum(len(rows) for rows, _ in found) > most or not np.isfinite(changes).all():
                return None
        return tuple(np.hstack([np.empty((2, 0), np.int64), *found]))

    entries, alone = np.empty((2, 0), np.int64), np.arange(count)
    if count > FEWEST_GROUPED:
        period = 2 * (math.isqrt(count) // 2) + 3  # Odd, so that it and the next two have no common factor.
        if (first := responses(alone % period)) is None:
            return None
        # Dense columns would lengthen every row, so they stay out of the groups.
        dense, by_group = np.bincount(first[0], minlength=count) > period / 2, []
        for total in range(period, period + 3):
            if (found := responses(np.where(dense, -1, alone % total))) is None:
                return None
            by_group.append(sparse.csr_array((np.ones(len(found[0]), bool), found), (count, total)))
        light, alone = _decoded(*by_group)
        entries, alone = np.array(entries_of(light)), np.union1d(alone, np.flatnonzero(dense))
    if len(alone) > MOST_ALONE:
        return None
    if len(alone):
        groups = np.full(count, -1)
        groups[alone] = np.arange(len(alone))
        if (found := responses(groups)) is None:
            return None
        single = np.array([found[0], alone[found[1]]])
        entries = np.hstack([entries, single, single[::-1]])
    return pattern_of(entries[0], entries[1], count)


def _decoded(
    first: sparse.csr_array, second: sparse.csr_array, third: sparse.csr_array
) -> tuple[sparse.csr_array, Integers]:
    """The entries among the short rows, and the rows that are too long to tell.

    A row's columns have known remainders for three periods. Each pair from the first two names one column, by
    the Chinese remainder theorem. The third period and the Hessian's symmetry rule out the false ones.
    """
    (count, period), lengths = first.shape, np.diff(first.indptr)
    short = np.maximum(lengths, np.diff(second.indptr)) <= min(LONGEST_DECODED, period // 2)
    rows, one = ranges(first.indptr[:-1], lengths * short)
    pairs, other = ranges(second.indptr[rows], np.diff(second.indptr)[rows])
    rows, a, b = rows[pairs], first.indices[one[pairs]].astype(np.int64), second.indices[other]
    columns = a + period * ((a - b) % (period + 1))
    rows, columns = rows[columns < count], columns[columns < count]
    kept = np.asarray(third[rows, columns % (period + 2)] if len(rows) else [], bool) & short[columns]
    claimed = sparse.csr_array((np.ones(kept.sum(), bool), (rows[kept], columns[kept])), (count, count))
    return claimed.multiply(claimed.T).tocsr(), np.flatnonzero(~short)


class Hessians:
    def __init__(
        self, pattern: sparse.csr_array, latent: Integers, scale: Floats, whole: bool = True
    ) -> None:
        """If the pattern is not `whole`, other entries are not zero, and so every column is probed alone."""
        self.latent, self.steps = latent, STEP * scale[latent]
        self.rows, self.columns = entries_of(pattern)
        self.dense = dense_columns(pattern) if whole else np.ones(len(latent), bool)
        self.colours = np.empty(len(latent), np.int64)
        self.colours[self.dense] = np.arange(self.dense.sum())
        light = coupled_part(pattern, np.flatnonzero(~self.dense))
        self.colours[~self.dense] = self.dense.sum() + (0 if light is None else _colours(light))

    def at(self, gradients: Gradients, point: Floats) -> Floats:
        """The entries at `rows` and `columns`."""
        trust = 0.5 + 0.5 * self.dense[self.columns] - 0.5 * self.dense[self.rows]
        entries = np.zeros(len(trust))
        for first, changes in probed(gradients, point, self.latent, self.colours, self.steps):
            for moved, read, share in (
                (self.columns, self.rows, trust),
                (self.rows, self.columns, 1 - trust),
            ):
                probes = self.colours[moved] - first
                now = np.flatnonzero((probes >= 0) & (probes < len(changes)))
                entries[now] += share[now] * changes[probes[now], read[now]] / self.steps[moved[now]]
        return entries


def _colours(pattern: sparse.csr_array) -> Integers:
    """Greedily, so that no two columns of a colour share a row."""
    clashes = (pattern @ pattern).tocsr()
    starts, others, colours = clashes.indptr.tolist(), clashes.indices.tolist(), [-1] * pattern.shape[0]
    for column in range(len(colours)):
        taken = {colours[other] for other in others[starts[column] : starts[column + 1]]}
        colours[column] = next(colour for colour in range(len(taken) + 1) if colour not in taken)
    return np.array(colours, np.int64)
