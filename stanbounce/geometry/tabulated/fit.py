"""Fitting the tabulated map: a Laplace approximation at each of some places, and polynomials through them."""

from contextlib import suppress

import numpy as np
from scipy import sparse

from stanbounce.compilation.decorators import Floats, Integers
from stanbounce.geometry.conditional.curvature import Hessians, find_pattern
from stanbounce.geometry.conditional.elimination import Elimination, eliminate
from stanbounce.geometry.map import Cloud, Density
from stanbounce.geometry.tabulated.newton import conditional_modes, factorise, pivots
from stanbounce.geometry.tabulated.parents import choose_parents
from stanbounce.geometry.tabulated.polynomials import Basis
from stanbounce.geometry.tabulated.transform import Tabulated

FEWEST_DRAWS = 60
MOST_ENTRIES, MOST_PRODUCTS = 25_000, 700_000  # Of a Hessian, and of its factorisation.
DENSE = 0.2  # A pattern that is this full, and that varies, is taken to have no zeros.
MOST_PROBES = 10_000  # For one Hessian at every place.
PLACES_PER_MONOMIAL, FEWEST_PER_MONOMIAL = 2.0, 1.3
WIDER = 1.4  # The places spread this much further than the draws, which have seen little of the tails.
PROBE = 0.03  # Of the usual step, since the curvature may be far greater at some places.
NEGLIGIBLE = 0.02  # An entry of the factor, times the spread of its column.


def fit_tabulated(cloud: Cloud, density: Density) -> Tabulated | None:
    """It takes 200 evaluations to see if there are parents, and about 100 for each probe of a Hessian."""
    if len(cloud.points) < FEWEST_DRAWS:
        return None
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        if (gains := choose_parents(cloud, density)) and (layout := _layout(cloud, density, list(gains))):
            return _tabulate(cloud, density, gains, *layout)
    return None


def _layout(cloud: Cloud, density: Density, parents: list[int]) -> tuple[Hessians, Elimination] | None:
    """Both have the latent values in the order of elimination."""
    latent, scale = np.setdiff1d(np.arange(cloud.points.shape[1]), parents), 1 / cloud.gradients.std(0)
    # An entry can be all but zero at one end of a parent's range.
    ends = cloud.points[[cloud.points[:, parents[0]].argmin(), cloud.points[:, parents[0]].argmax()]]
    low, high = (find_pattern(density.gradient, end, latent, scale, MOST_ENTRIES) for end in ends)
    if low is None or high is None:
        return None
    if (pattern := (low + high).tocsr()).nnz > DENSE * len(latent) ** 2 and (low != high).nnz:
        pattern = sparse.csr_array(np.ones(pattern.shape, bool))
    elimination = eliminate(pattern, MOST_PRODUCTS)
    if elimination is None or len(order := elimination.order) < len(latent):
        return None
    hessians = Hessians(pattern[order][:, order], latent[order], PROBE * scale)
    return (hessians, elimination) if len(elimination.rows) < MOST_ENTRIES else None


def _tabulate(
    cloud: Cloud, density: Density, gains: dict[int, float], hessians: Hessians, elimination: Elimination
) -> Tabulated | None:
    latent, parents, basis = hessians.latent, np.array(list(gains)), Basis.for_gains(list(gains.values()))
    centre, spread = cloud.points[:, parents].mean(0), cloud.points[:, parents].std(0)
    standard = (cloud.points[:, parents] - centre) / spread
    chosen = _far_apart(standard, int(PLACES_PER_MONOMIAL * len(basis.earlier)))
    if len(chosen) * hessians.colours.max() > MOST_PROBES:
        return None
    places = cloud.points[chosen]
    places[:, parents] = centre + WIDER * spread * standard[chosen]
    modes, entries, found = conditional_modes(
        places, hessians, 1 / cloud.gradients[:, latent].std(0), density
    )
    if found.sum() < FEWEST_PER_MONOMIAL * len(basis.earlier):
        return None
    starts, columns, numbers = _factors(hessians, elimination, entries[found], cloud.points[:, latent].std(0))
    coefficients = basis.regression(WIDER * standard[chosen][found]) @ np.hstack(
        [modes[found, ::-1], numbers]
    )
    inputs = (np.tile(values, 2) for values in (parents, centre, spread))
    return Tabulated(np.sort(parents), latent[::-1], starts, columns, coefficients, *basis, *inputs)


def _far_apart(points: Floats, count: int) -> list[int]:
    """The most central row, and then each time the one furthest from all that are chosen."""
    rows, distances = [int((points**2).sum(1).argmin())], np.full(len(points), np.inf)
    while len(rows) < count:
        distances = np.minimum(distances, ((points - points[rows[-1]]) ** 2).sum(1))
        rows.append(int(distances.argmax()))
    return rows


def _factors(
    hessians: Hessians, elimination: Elimination, entries: Floats, spread: Floats
) -> tuple[Integers, Integers, Floats]:
    """The starts and the columns of `N`, and (place, polynomial) for `s` and then its entries.

    A Hessian is `L L'`. With its rows and columns in reverse order, `L'` is `(I + N) exp(-s)`.
    """
    count, factors = len(spread), factorise(hessians, entries)
    roots = np.sqrt(pivots(factors)).reshape(len(entries), count)
    rows, columns = elimination.rows[::-1], np.repeat(np.arange(count), np.diff(elimination.starts))[::-1]
    rows, columns = (index[(columns < rows) & (rows < count)] for index in (rows, columns))
    offsets, lower = count * np.arange(len(entries))[:, None], np.empty((len(entries), len(rows)))
    if len(rows):
        places = tuple(factors.perm_c[index + offsets].ravel() for index in (rows, columns))
        lower[:] = sparse.csr_array(factors.L)[places].reshape(lower.shape)
    lower *= roots[:, columns]
    kept = np.abs(lower).max(0) * spread[rows] > NEGLIGIBLE
    starts = np.append(0, np.cumsum(np.bincount(columns[kept], minlength=count)[::-1]))
    numbers = np.hstack([-np.log(roots[:, ::-1]), lower[:, kept] / roots[:, rows[kept]]])
    return starts, count - 1 - rows[kept], numbers
