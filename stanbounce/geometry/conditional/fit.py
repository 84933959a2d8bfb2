"""Fitting the conditional map: find the form of the model, measure its curvatures, and lay out the factor."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from stanbounce.compilation.decorators import Floats, Integers, as_floats
from stanbounce.geometry.conditional.curvature import Hessians, find_pattern, ranges
from stanbounce.geometry.conditional.elimination import eliminate
from stanbounce.geometry.conditional.frame import Frame
from stanbounce.geometry.conditional.scaling import Scaling, find_scaling
from stanbounce.geometry.conditional.tape import Recorder
from stanbounce.geometry.conditional.transform import Conditional
from stanbounce.geometry.conditional.weights import (
    Product,
    find_weights,
    hubs_of,
    product_values,
    record_product,
    scattered,
)
from stanbounce.geometry.map import Cloud, Density

FEWEST_WITHOUT_HUBS = 100  # In fewer dimensions a constant factor adds nothing to a dense metric.
# The products that a factorisation may take, for each unit of `Density.work` and besides. Within this the map
# costs at most a few gradients, and it commonly saves ten.
PRODUCTS_PER_WORK, FREE_PRODUCTS = 20, 30_000
LEAST_REACH = 0.2  # Of the hubs, between the places where curvatures are measured.
NEGLIGIBLE = 1e-9  # A weight's share of an entry that is only rounding.
FLOOR = 1e-4  # Of a pivot, as a share of the smallest marginal precision that the draws suggest.


class _Terms(NamedTuple):
    """Each adds a coefficient times a node to an entry of `Q`, or of `h` if its column is the constant."""

    rows: Integers
    columns: Integers
    nodes: Integers
    coefficients: Floats


def fit_conditional(cloud: Cloud, density: Density) -> Conditional | None:
    """It evaluates the model a few hundred times, and about ten more for each hub."""
    recorder, dimension = Recorder(cloud.points.shape[1]), cloud.points.shape[1]
    # Probes far from the draws can overflow, which defeats a factorisation.
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        scaling = find_scaling(cloud, density, recorder)
        frame = Frame(scaling, recorder.tape(), density)
        draws, gradients = frame.of(cloud)
        if not (np.isfinite(draws).all() and np.isfinite(gradients).all()):
            return None
        products = find_weights(frame, draws)
        latent = np.setdiff1d(np.arange(dimension), [*scaling.hubs, *hubs_of(products)])
        if not len(latent) or len(latent) == dimension < FEWEST_WITHOUT_HUBS:
            return None
        most = FREE_PRODUCTS + PRODUCTS_PER_WORK * density.work
        terms = _measure(frame, draws, gradients, latent, products, recorder, most)
        return terms and _factorised(_unscaled(terms, scaling, recorder), latent, cloud, recorder, most)
    return None


def _measure(
    frame: Frame,
    draws: Floats,
    gradients: Floats,
    latent: Integers,
    products: list[Product],
    recorder: Recorder,
    most: int,
) -> _Terms | None:
    """`A` and `h` for each weight, in the frame, from Hessians at as many values of the hubs."""
    centre, spread = draws.mean(0), draws.std(0)
    pull = np.median(np.abs(gradients - np.median(gradients, axis=0)), axis=0)
    scale = np.maximum(np.fmin(spread, 1 / pull), 1e-9 * (np.abs(centre) + 1e-9))
    if (pattern := find_pattern(frame.gradients, centre, latent, scale, most)) is None:
        return None
    hessians, hubs = Hessians(pattern, latent, scale), hubs_of(products)
    # An approximate weight is best measured among the draws, and many exact ones must be well apart.
    reach = np.clip(2 * spread[hubs], LEAST_REACH, 1.0) if len(products) <= len(hubs) + 1 else 1.0
    places = scattered(centre, hubs, 4 * len(products), reach)
    design = product_values(products, places)
    sizes = np.abs(design).max(0)
    if not np.isfinite(design / sizes).all():
        return None
    chosen = linalg.qr((design / sizes).T, mode="r", pivoting=True)[1][: len(products)]  # The most distinct.
    measured = np.array([np.concatenate(hessians.at(frame.gradients, place)) for place in places[chosen]])
    if not np.isfinite(measured).all():
        return None
    parts = np.linalg.solve(design[chosen] / sizes, measured)
    parts[np.abs(parts) < NEGLIGIBLE * np.abs(measured).max(0)] = 0.0
    slopes, curvatures = np.split(parts / sizes[:, None], [len(latent)], axis=1)

    # Where the model is not Gaussian, the draws' mean gradient places it better than that at their mean.
    errors, found = gradients[:, latent].copy(), []
    for weights, slope, curvature in zip(product_values(products, draws).T, slopes, curvatures, strict=True):
        matrix = sparse.coo_array((curvature, (hessians.rows, hessians.columns)), pattern.shape)
        matrix.eliminate_zeros()
        linear = matrix @ centre[latent] - slope
        linear[np.abs(linear) < NEGLIGIBLE * (abs(matrix) @ np.abs(centre[latent]))] = 0.0
        errors -= weights[:, None] * ((matrix @ draws[:, latent].T).T - linear)
        found.append((matrix, linear))
    correction = errors.mean(0)
    found[0][1][:] -= np.where(np.abs(correction) * scale[latent] > 1e-6, correction, 0.0)

    terms = []
    for product, (matrix, linear) in zip(products, found, strict=True):
        rows = latent[np.concatenate([matrix.row, np.flatnonzero(linear)])]
        columns = np.concatenate([latent[matrix.col], np.full(np.count_nonzero(linear), recorder.one)])
        nodes = np.full(len(rows), record_product(product, recorder))
        terms.append((rows, columns, nodes, np.concatenate([matrix.data, linear[linear != 0]])))
    return _Terms(*map(np.concatenate, zip(*terms, strict=True)))


def _unscaled(terms: _Terms, scaling: Scaling, recorder: Recorder) -> _Terms:
    """`T' A T` and `T' h`, with the priors of the non-centred effects."""
    one = recorder.one
    starts = np.searchsorted(np.append(scaling.rows, one), np.arange(one + 2))
    sources, factors = np.append(scaling.columns, one), np.append(scaling.nodes, one)
    first, left = ranges(starts[terms.rows], np.diff(starts)[terms.rows])
    second, right = ranges(starts[terms.columns[first]], np.diff(starts)[terms.columns[first]])
    term, left = first[second], left[second]
    pair = np.minimum(factors[left], factors[right]), np.maximum(factors[left], factors[right])
    nodes = recorder.products(recorder.products(pair[0], terms.nodes[term]), pair[1])
    priors = np.flatnonzero(scaling.priors)
    return _Terms(
        np.append(sources[left], priors),
        np.append(sources[right], priors),
        np.append(nodes, np.full(len(priors), one)),
        np.append(terms.coefficients[term], scaling.priors[priors]),
    )


def _factorised(
    terms: _Terms, latent: Integers, cloud: Cloud, recorder: Recorder, most: int
) -> Conditional | None:
    one = recorder.one
    inside = terms.columns != one
    pattern = sparse.csr_array(
        (np.ones(inside.sum()), (terms.rows[inside], terms.columns[inside])), (one, one)
    )
    elimination = eliminate((pattern[latent][:, latent] + sparse.eye_array(len(latent))).astype(bool), most)
    if elimination is None:
        return None
    latent = latent[elimination.order]
    places = np.full(one + 1, len(latent))
    places[latent] = np.arange(len(latent))
    # A term's row becomes the factor's column. A column that was left out moves `h`, as a given coordinate.
    kept = (places[terms.rows] <= places[terms.columns]) & (places[terms.rows] < len(latent))
    rows, columns, nodes, coefficients = _Terms._make(part[kept] for part in terms)
    moves = (places[columns] == len(latent)) & (columns != one)
    nodes[moves], coefficients[moves] = recorder.products(nodes[moves], columns[moves]), -coefficients[moves]
    keys, merged = np.unique(
        elimination.slots(places[columns], places[rows]) << 32 | nodes, return_inverse=True
    )
    indices = (
        latent,
        np.setdiff1d(np.arange(one), latent),
        elimination.starts,
        elimination.rows,
        elimination.targets(),
        keys >> 32,
        keys & 0xFFFFFFFF,
    )
    floors = FLOOR / (cloud.points[:, latent].var(0) + 1 / (cloud.gradients[:, latent].var(0) + 1e-100))
    layout: Any = [index.astype(np.uint32) for index in indices]
    return Conditional(
        recorder.tape(), *layout, coefficients=as_floats(np.bincount(merged, coefficients)), floors=floors
    )  # type: ignore[misc]
