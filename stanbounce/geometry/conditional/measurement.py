"""Measuring `A` and `h` for each weight, in the frame, from Hessians at as many values of the parents."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from stanbounce.compilation.decorators import Floats, Integers
from stanbounce.geometry.conditional.atoms import Atom, Product, parents_of, product_values, record_product
from stanbounce.geometry.conditional.blocks import strong_pattern
from stanbounce.geometry.conditional.convexity import convexified, plainly_convex
from stanbounce.geometry.conditional.curvature import Hessians, find_pattern
from stanbounce.geometry.conditional.frame import Frame
from stanbounce.geometry.conditional.patterns import Mask, Matrix
from stanbounce.geometry.conditional.tape import Recorder
from stanbounce.geometry.conditional.weights import Weights, scattered
from stanbounce.geometry.map import Cloud

# Of the parents, between the places where curvatures are measured. An approximate weight is best measured
# among the draws. An exact one must hold far down a funnel's neck, and so is measured where it dominates.
LEAST_REACH, MOST_REACH, EXACT_REACH = 0.2, 1.0, 2.5
NEGLIGIBLE = 1e-9  # A weight's share of an entry that is only rounding.
MOST_PROBES = 30_000  # Of a dense model, for all of its weights.


class Terms(NamedTuple):
    """Each adds a coefficient times a node to an entry of `Q`, or of `h` if its column is the constant."""

    rows: Integers
    columns: Integers
    nodes: Integers
    coefficients: Floats


class Measured(NamedTuple):
    products: list[Product]
    latent: Integers
    rows: Integers  # Of the entries, among the latent values.
    columns: Integers
    whole: bool  # Whether all other entries are zero.
    curvatures: Floats  # (product, entry)
    slopes: Floats  # (product, latent value): the gradient at the mean of the draws.
    scale: Floats  # Of each latent value, given the others.
    closes: Mask  # Whether each product's factor is known to be least where its latent values are zero.

    def matrix(self, entries: Floats) -> Matrix:
        return Matrix(self.rows, self.columns, entries, len(self.latent))

    def typical(self, draws: Floats) -> Matrix:
        return self.matrix(product_values(self.products, draws.mean(0)[None])[0] @ self.curvatures)


def measure(frame: Frame, draws: Cloud, latent: Integers, weights: Weights, most: int) -> Measured | None:
    """With over `most` entries, it measures only the blocks of strongly coupled values."""
    products = [*weights.exact, *weights.rough]
    centre, spread = draws.points.mean(0), draws.points.std(0)
    pull = np.median(np.abs(draws.gradients - np.median(draws.gradients, axis=0)), axis=0)
    scale = np.maximum(np.fmin(spread, 1 / pull), 1e-9 * (np.abs(centre) + 1e-9))
    pattern = find_pattern(frame.gradients, centre, latent, scale, most)
    if not (whole := pattern is not None) and len(latent) * len(products) <= MOST_PROBES:
        pattern = strong_pattern(frame.gradients, centre, latent, scale, spread)
    if pattern is None:
        return None
    hessians, parents = Hessians(pattern, latent, scale, whole), parents_of(products)
    near = np.clip(2 * spread[parents], LEAST_REACH, MOST_REACH)
    reach = np.where(np.isin(parents, parents_of(weights.rough)), near, EXACT_REACH)
    places = scattered(centre, parents, 4 * len(products), reach)
    design = product_values(products, places)
    sizes = np.abs(design).max(0)
    if not np.isfinite(design / sizes).all():
        return None
    chosen = linalg.qr((design / sizes).T, mode="r", pivoting=True)[1][: len(products)]  # The most distinct.
    curvatures = [hessians.at(frame.gradients, place) for place in places[chosen]]
    measured = np.hstack([frame.gradients(places[chosen])[:, latent], curvatures])
    if not np.isfinite(measured).all():
        return None
    parts = np.linalg.solve(design[chosen] / sizes, measured)
    parts[np.abs(parts) < NEGLIGIBLE * np.abs(measured).max(0)] = 0.0
    slopes, entries = np.split(parts / sizes[:, None], [len(latent)], axis=1)
    closes = np.array([own in weights.rough and _closes(frame, centre, latent, own) for own in products])
    rows, columns = hessians.rows, hessians.columns
    return Measured(products, latent, rows, columns, whole, entries, slopes, scale[latent], closes)


def _closes(frame: Frame, centre: Floats, latent: Integers, product: Product) -> bool:
    """A prior that is not Gaussian has a slope among the draws, which would misplace its funnel's neck."""
    probes = np.tile(centre, (4, 1))
    probes[2:, latent] = 0.0
    probes[1::2, parents_of([product])] += MOST_REACH
    usual, closed = np.abs(np.diff(frame.gradients(probes)[:, latent], axis=0)[::2])
    return bool(np.median(closed[usual > 0]) <= NEGLIGIBLE * np.median(usual[usual > 0]))


def _can_vanish(products: list[Product]) -> bool:
    """Whether these weights are all exponential in parents that they can be made small by together."""
    signs = {(atom.parent, atom.power > 0) for own in products for atom in own if _is_scale(atom)}
    one_way = {parent for parent, sign in signs if (parent, not sign) not in signs}
    return all(any(_is_scale(atom) and atom.parent in one_way for atom in own) for own in products)


def _is_scale(atom: Atom) -> bool:
    return atom.function == "exp" or (atom.function == "logistic" and atom.power < 0)


def terms_of(measured: Measured, kept: Mask, draws: Cloud, recorder: Recorder) -> Terms:
    """With the entries of the mask `kept`."""
    latent, points = measured.latent, draws.points[:, measured.latent]
    centre, weights = points.mean(0), product_values(measured.products, draws.points)
    # Where the model is not Gaussian, the draws' mean gradient places it better than that at their mean.
    correction, found = draws.gradients[:, latent].mean(0), []
    matrices = [measured.matrix(curvature * kept).pruned() for curvature in measured.curvatures]
    typical = measured.matrix(measured.typical(draws.points).entries * kept).pruned()
    # A centred prior hides negative curvature too, until its scale is large.
    spread = points.std(0)
    if len(matrices) > 1 and _can_vanish(measured.products[1:]) and not plainly_convex(matrices[0], spread):
        lift = convexified(matrices[0].for_scipy(), spread)
        matrices[0], typical = (Matrix.of(own.for_scipy() + lift) for own in (matrices[0], typical))
    if not plainly_convex(typical, spread):
        matrices[0] = Matrix.of(matrices[0].for_scipy() + convexified(typical.for_scipy(), spread))
    for weight, slope, matrix, closes in zip(
        weights.T, measured.slopes, matrices, measured.closes, strict=True
    ):
        linear = np.zeros(len(latent)) if closes else matrix.times(centre) - slope
        sizes = matrix._replace(entries=np.abs(matrix.entries)).times(np.abs(centre))
        linear[np.abs(linear) < NEGLIGIBLE * sizes] = 0.0
        correction -= matrix.times(weight @ points / len(points)) - weight.mean() * linear
        found.append((matrix, linear))
    found[0][1][:] -= np.where(np.abs(correction) * measured.scale > 1e-6, correction, 0.0)

    terms = []
    for product, (matrix, linear) in zip(measured.products, found, strict=True):
        rows = latent[np.concatenate([matrix.rows, np.flatnonzero(linear)])]
        columns = np.concatenate([latent[matrix.columns], np.full(np.count_nonzero(linear), recorder.one)])
        nodes = np.full(len(rows), record_product(product, recorder))
        terms.append((rows, columns, nodes, np.concatenate([matrix.entries, linear[linear != 0]])))
    return Terms(*map(np.concatenate, zip(*terms, strict=True)))
