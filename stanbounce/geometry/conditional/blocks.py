"""Cutting a curvature that is too dense into blocks of strongly coupled values, with nothing between them.

Such a matrix is positive definite if the whole was. The many weak couplings that it drops add up to a few
directions, as between all the persons and all the items of a test, and those are left to the maps inside.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from stanbounce.compilation.decorators import Floats, Integers
from stanbounce.geometry.conditional.curvature import MOST_ALONE, STEP, Gradients, probed
from stanbounce.geometry.conditional.patterns import Mask

# Couplings are partial correlations. The least that counts is the first of these to leave cheap blocks.
STRONG = (0.1, 0.2, 0.3, 0.45, 0.6, 0.8, np.inf)
ENTRIES_EACH, FREE_ENTRIES = 6, 1500  # Cheap blocks have no more, for each value and besides.


def strong_pattern(
    gradients: Gradients, point: Floats, latent: Integers, scale: Floats, spread: Floats
) -> sparse.csr_array | None:
    """Whole blocks, from a probe of each coordinate. None if those are too many, or one has no density."""
    if len(latent) > MOST_ALONE:
        return None
    steps, precisions, parts = STEP * scale[latent], np.empty(len(latent)), []
    for first, changes in probed(gradients, point, latent, np.arange(len(latent)), steps):
        if not np.isfinite(changes).all():
            return None
        own = np.arange(first, first + len(changes))
        curvatures = np.abs(changes) / steps[own, None]
        precisions[own] = np.maximum(curvatures[own - first, own], spread[latent[own]] ** -2)
        # A precision that is yet to be measured is at least the marginal one.
        most = curvatures * spread[latent] / np.sqrt(precisions[own, None])
        parts.append(sparse.csr_array(np.where(most > STRONG[0], curvatures, 0.0)))
    couplings = sparse.vstack(parts, format="coo")
    strengths = couplings.data / np.sqrt(precisions[couplings.row] * precisions[couplings.col])
    for least in STRONG:
        labels = _labels(couplings.row, couplings.col, strengths > least, len(latent))
        if _cheap(int(np.sum(np.bincount(labels) ** 2)), len(latent)):
            break
    members = sparse.csr_array((np.ones(len(latent), bool), (np.arange(len(latent)), labels)))
    return (members @ members.T).tocsr()


def within_blocks(curvature: sparse.coo_array, spread: Floats, apart: Mask) -> Mask:
    """A mask of the entries to keep. The values in the mask `apart` join no block, and keep all of theirs."""
    rows, columns = curvature.row, curvature.col
    precisions = np.maximum(curvature.diagonal(), spread**-2)
    loose = apart[rows] | apart[columns]
    strengths = np.where(loose, 0.0, np.abs(curvature.data) / np.sqrt(precisions[rows] * precisions[columns]))
    for least in STRONG:
        labels = _labels(rows, columns, strengths > least, len(spread))
        if _cheap(int(np.sum(inside := labels[rows] == labels[columns])), len(spread)):
            break
    return inside | loose


def _labels(rows: Integers, columns: Integers, joined: Mask, count: int) -> Integers:
    graph = sparse.coo_array((np.ones(joined.sum(), bool), (rows[joined], columns[joined])), (count, count))
    return connected_components(graph, directed=False)[1]


def _cheap(entries: int, count: int) -> bool:
    return entries <= FREE_ENTRIES + ENTRIES_EACH * count
