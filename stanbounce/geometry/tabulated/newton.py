"""Newton's method for the latent values' mode given the parents, at many places at once."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from stanbounce.compilation.decorators import Floats, Integers
from stanbounce.geometry.conditional.curvature import Hessians
from stanbounce.geometry.conditional.patterns import Mask
from stanbounce.geometry.map import Density

MOST_HESSIANS, STEPS_PER_HESSIAN = 4, 6
SETTLED = 0.02  # The squared length of a Newton step, in standard deviations.
LINEAR = 1e-4  # The share of that length which one step leaves, if the model is Gaussian.
UNMOVED = 2.0  # After a shorter step than this, the Hessian still holds.
HOPEFUL = 0.15  # The share of the places that two Hessians must settle, for it to go on.
DAMPINGS = (0.1, 0.4, 1.6)  # Shares of the typical curvature, added in turn to one that is not convex.


class Modes(NamedTuple):
    values: Floats  # (place, latent value)
    entries: Floats  # (place, entry) of the potential's Hessian.
    found: Mask


def factorise(hessians: Hessians, entries: Floats) -> Any:
    """SuperLU's factors of all the places' matrices along one diagonal, without pivoting."""
    offsets = len(hessians.latent) * np.arange(len(entries))[:, None]
    places = (hessians.rows + offsets).ravel(), (hessians.columns + offsets).ravel()
    matrix = sparse.csc_array((entries.ravel(), places), (len(hessians.latent) * len(entries),) * 2)
    try:
        return splu(matrix, "NATURAL", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    except RuntimeError as error:  # It is singular.
        raise np.linalg.LinAlgError from error


def pivots(factors: Any) -> Floats:
    """In the matrix's own order. SuperLU may take independent columns in another."""
    return factors.U.diagonal()[factors.perm_c]


def conditional_modes(places: Floats, hessians: Hessians, scale: Floats, density: Density) -> Modes:
    """`scale` is each latent value's, given the others."""
    search = _Search(places.copy(), hessians.latent, density)
    entries, found = np.zeros((len(places), len(hessians.rows))), np.zeros(len(places), bool)
    rows = np.flatnonzero(np.isfinite(search.gradients).all(1))
    for taken in range(MOST_HESSIANS):
        if taken > 1 and found.mean() < HOPEFUL:
            break
        for row in rows:
            entries[row] = -hessians.at(density.gradient, search.places[row])
        diagonals = entries[rows][:, hessians.rows == hessians.columns]
        if not len(rows := rows[np.isfinite(entries[rows]).all(1) & diagonals.all(1)]):
            break
        factors, convex = _damped(hessians, entries[rows], scale)
        first, second = search.descend(rows, factors, 1)
        last = search.descend(rows, factors, STEPS_PER_HESSIAN - 1)[1]
        done = convex & (last < SETTLED) & ((second < LINEAR * first) | (first < UNMOVED))
        found[rows[done]], rows = True, rows[~done]
    return Modes(search.places[:, hessians.latent], entries, found)


def _damped(hessians: Hessians, entries: Floats, scale: Floats) -> tuple[Any, Mask]:
    """The factors, and the mask of the places that needed no damping."""
    typical = (hessians.rows == hessians.columns) / scale[hessians.rows] ** 2
    undamped = np.ones(len(entries), bool)
    for damping in DAMPINGS:
        factors = factorise(hessians, entries)
        if (convex := (pivots(factors).reshape(len(entries), -1) > 0).all(1)).all():
            break
        entries, undamped = entries + damping * np.outer(~convex, typical), undamped & convex
    return factors, undamped


class _Search:
    def __init__(self, places: Floats, latent: Integers, density: Density) -> None:
        self.places, self.latent, self.density = places, latent, density
        self.gradients = density.gradient(places)[:, latent]

    def descend(self, rows: Integers, factors: Any, steps: int) -> tuple[Floats, Floats]:
        """Move those rows, and return the squared length of a Newton step before and after.

        A step is taken if it shortens the next one, and is otherwise tried again at a third of its length.
        """

        def newton(gradients: Floats) -> tuple[Floats, Floats]:
            moves = factors.solve(np.nan_to_num(gradients).ravel()).reshape(gradients.shape)
            return moves, np.abs(np.vecdot(moves, gradients))

        moves, first = newton(self.gradients[rows])
        lengths, shares = first.copy(), np.ones(len(rows))
        for _ in range(steps):
            if not (going := lengths > SETTLED**2).any():
                break
            trials, there = self.places[rows], self.gradients[rows]
            trials[:, self.latent] += (going * shares)[:, None] * moves
            there[going] = self.density.gradient(trials[going])[:, self.latent]
            onward, left = newton(there)
            better = left < lengths
            self.places[rows[better]], self.gradients[rows[better]] = trials[better], there[better]
            moves[better], lengths[better] = onward[better], left[better]
            shares = np.where(better, np.minimum(1.0, 2 * shares), shares / 3)
        return first, lengths
