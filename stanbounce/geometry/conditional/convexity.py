"""Removing negative curvature, which a likelihood has where two sets of effects multiply or one is a scale.

The prior hides it at typical parents. At larger scales a pivot would pass through zero, and the map blow up.
"""

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dpotrf
from scipy.sparse.csgraph import connected_components

from stanbounce.compilation.decorators import Floats
from stanbounce.geometry.conditional.patterns import Matrix

LARGEST_BLOCK = 500  # Of coupled values, for its eigenvectors to be quick.
LEAST_FILL = 0.5  # The share of a block's entries. A sparser one would lose its cheap factor.
NEGLIGIBLE = 1e-3  # An eigenvalue, for a unit diagonal, that finite differences could have made negative.
SMALL = 150  # Values, for which one dense factorisation is quicker than finding the blocks.


def plainly_convex(curvature: Matrix, spread: Floats) -> bool:
    """Whether it is small, and `convexified` would add nothing to it."""
    if curvature.size > SMALL:
        return False
    dense = np.zeros((curvature.size, curvature.size))
    dense[curvature.rows, curvature.columns] = curvature.entries
    dense.flat[:: len(dense) + 1] += NEGLIGIBLE * np.maximum(np.abs(dense.diagonal()), spread**-2)
    return dpotrf(dense)[1] == 0


def convexified(curvature: sparse.coo_array, spread: Floats) -> sparse.coo_array:
    """What to add to each dense block, for it to have no negative eigenvalue."""
    matrix = curvature.tocsr()
    labels = connected_components(matrix, directed=False)[1]
    sizes, entries = np.bincount(labels), np.bincount(labels, np.diff(matrix.indptr))
    units = np.sqrt(np.maximum(np.abs(matrix.diagonal()), spread**-2))
    dense = (sizes <= LARGEST_BLOCK) & (entries >= LEAST_FILL * sizes**2)
    by_block, added = np.argsort(labels, kind="stable"), sparse.coo_array(matrix.shape)
    for size in np.unique(sizes[dense]):
        members = by_block[(dense & (sizes == size))[labels[by_block]]].reshape(-1, size)
        rows, columns = np.repeat(members, size, axis=1).ravel(), np.tile(members, size).ravel()
        scales = units[rows] * units[columns]
        values, vectors = np.linalg.eigh((matrix[rows, columns] / scales).reshape(-1, size, size))
        lifts = np.where(values.min(1, keepdims=True) < -NEGLIGIBLE, np.maximum(-values, 0.0), 0.0)
        lifted = ((vectors * lifts[:, None]) @ vectors.mT).ravel() * scales
        added = added + sparse.coo_array((lifted, (rows, columns)), matrix.shape)
    return added.tocoo()
