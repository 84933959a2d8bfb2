"""Sparse Hessians, from differences of gradients.

One probe for each coordinate shows which entries are not zero. After that, a probe moves at once all the
coordinates of a colour, no two of which act on the same row. Dense columns are probed alone, and give their
rows by symmetry.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from stanbounce.compilation.decorators import Floats, Integers

PATTERN_STEP, STEP = 0.3, 0.003  # In units of a coordinate's scale given the others.
NEGLIGIBLE = 1e-8  # An entry, in those units.
BATCH = 200_000  # Numbers in the probes that are held at once.

Gradients = Callable[[Floats], Floats]  # Of rows.


def find_pattern(
    gradients: Gradients, point: Floats, latent: Integers, scale: Floats, most: int
) -> sparse.csr_array | None:
    """Among the latent coordinates. None if it has over `most` entries, or a probe has no density."""
    at_point, parts, count = gradients(point[None]), [], 0
    size = max(1, min(len(latent) // 8, BATCH // len(point)))
    for first in range(0, len(latent), size):
        moved = latent[first : first + size]
        probes = np.tile(point, (len(moved), 1))
        probes[np.arange(len(moved)), moved] += PATTERN_STEP * scale[moved]
        changes = ((gradients(probes) - at_point) * scale)[:, latent]
        parts.append(sparse.csr_array(np.abs(changes) > NEGLIGIBLE))
        count += parts[-1].nnz
        # Dense rows often come first, so the rest is projected from the sparsest of the latest.
        least = int(np.diff(parts[-1].indptr).min()) * (len(latent) - first - len(moved))
        if count + least * (first > len(latent) / 8) > most or not np.isfinite(changes).all():
            return None
    pattern = sparse.vstack(parts, format="csr")
    return (pattern + pattern.T + sparse.eye_array(len(latent), dtype=bool)).tocsr()


def dense_columns(pattern: sparse.csr_array) -> Integers:
    """A mask, chosen so that their number plus the longest of the other rows is least."""
    lengths = np.diff(pattern.indptr)

    def probes(limit: int) -> int:
        light = lengths <= limit
        return int(np.sum(~light) + (pattern @ light.astype(np.int64))[light].max(initial=0))

    return lengths > min(np.unique(lengths)[::-1], key=probes)


class Hessians:
    def __init__(self, pattern: sparse.csr_array, latent: Integers, scale: Floats) -> None:
        self.latent, self.steps = latent, STEP * scale[latent]
        self.rows, self.columns = (index.astype(np.int64) for index in pattern.nonzero())
        self.dense = dense_columns(pattern)
        self.colours = np.empty(len(latent), np.int64)
        self.colours[self.dense] = np.arange(self.dense.sum())
        self.colours[~self.dense] = self.dense.sum() + _colours(pattern[~self.dense][:, ~self.dense])

    def at(self, gradients: Gradients, point: Floats) -> tuple[Floats, Floats]:
        """The latent part of the gradient, and the Hessian's entries at `rows` and `columns`."""
        probes = np.tile(point, (self.colours.max() + 2, 1))
        probes[self.colours, self.latent] += self.steps
        found = gradients(probes)[:, self.latent]
        changes, rows, columns = found[:-1] - found[-1], self.rows, self.columns
        direct = changes[self.colours[columns], rows] / self.steps[columns]
        mirrored = changes[self.colours[rows], columns] / self.steps[rows]
        trust = 0.5 + 0.5 * self.dense[columns] - 0.5 * self.dense[rows]
        return found[-1], trust * direct + (1 - trust) * mirrored


def _colours(pattern: sparse.csr_array) -> Integers:
    """Greedily, so that no two columns of a colour share a row."""
    clashes = (pattern @ pattern).tocsr()
    starts, others, colours = clashes.indptr.tolist(), clashes.indices.tolist(), [-1] * pattern.shape[0]
    for column in range(len(colours)):
        taken = {colours[other] for other in others[starts[column] : starts[column + 1]]}
        colours[column] = next(colour for colour in range(len(taken) + 1) if colour not in taken)
    return np.array(colours, np.int64)
