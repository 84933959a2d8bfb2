"""Fitting the conditional map: find the form of the model, measure its curvatures, and lay out the factor."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from stanbounce.compilation.decorators import Integers, as_floats
from stanbounce.geometry.conditional.atoms import parents_of
from stanbounce.geometry.conditional.blocks import within_blocks
from stanbounce.geometry.conditional.eigenbasis import rotated
from stanbounce.geometry.conditional.elimination import Elimination, eliminate
from stanbounce.geometry.conditional.form import Form, find_form
from stanbounce.geometry.conditional.measurement import Measured, Terms, measure, terms_of
from stanbounce.geometry.conditional.patterns import Mask, among, pattern_of
from stanbounce.geometry.conditional.pin import Pin
from stanbounce.geometry.conditional.scaling import owners_of
from stanbounce.geometry.conditional.tape import Op, narrow
from stanbounce.geometry.conditional.transform import Conditional
from stanbounce.geometry.conditional.unscaling import unscaled
from stanbounce.geometry.conditional.weights import find_weights
from stanbounce.geometry.map import Cloud, Density

FEWEST_WITHOUT_PARENTS = 100  # In fewer dimensions a constant factor adds nothing to a dense metric.
# The products that a factorisation may take, for each unit of `Density.work` and besides. Within this the map
# costs at most a few gradients, and it commonly saves ten.
PRODUCTS_PER_WORK, FREE_PRODUCTS = 40, 60_000
# A map that costs over this many gradients, and this much besides, has a rival in blocks.
COSTLY, FREE_WORK, COORDINATE_WORK = 2.0, 10_000, 15
FEWEST_ROTATED = 24  # Fewer dense values are as quick to factorise.
LONGEST_SHARED = 8  # The members of a short variable.
FLOOR = 1e-4  # Of a pivot, as a share of the smallest marginal precision that the draws suggest.
SURE_FLOOR = 1e-10  # For one that cannot be negative. A higher floor would cut off the mouth of a funnel.


def fit_conditionals(cloud: Cloud, density: Density) -> list[Conditional]:
    """The whole map if it is affordable, and then one in blocks if the whole is costly.

    It evaluates the model a few hundred times, and about ten more for each parent. A dense model takes a few
    evaluations for each latent value.
    """
    # Probes far from the draws can overflow, which defeats a factorisation.
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        if form := find_form(cloud, density):
            return list(_maps(form))
    return []


def _maps(form: Form) -> Iterator[Conditional]:
    frame, dimension = form.frame, form.draws.points.shape[1]
    weights = find_weights(frame, form.draws.points)
    latent = np.setdiff1d(np.arange(dimension), [*form.parents, *parents_of(weights.exact + weights.rough)])
    if not len(latent) or len(latent) == dimension < FEWEST_WITHOUT_PARENTS:
        return
    most = FREE_PRODUCTS + PRODUCTS_PER_WORK * frame.density.work
    if (measured := measure(frame, form.draws, latent, weights, most)) is None:
        return

    def terms_among(kept: Mask) -> tuple[Terms, Form]:
        return unscaled(terms_of(measured, kept, form.draws, form.recorder), form)

    # A short variable is coupled to many values, and blocks that shared it would not be apart.
    lengths = np.array([len(members) for members in frame.density.variables])
    short = lengths[owners_of(frame.density.variables, dimension)[latent]] <= LONGEST_SHARED
    affordable, whole = FREE_WORK + COSTLY * (frame.density.work + COORDINATE_WORK * dimension), None
    if measured.whole:
        needed = latent[_is_needed(measured, ~short | (frame.diagonal[latent] != form.recorder.one))]
        terms, own_form = terms_among(np.ones(len(measured.rows), bool))
        is_large = np.count_nonzero(~short) >= FEWEST_ROTATED and not form.soft_sum
        if is_large and (found := rotated(terms, own_form, latent[~short])):
            whole = _factorised(*found[:2], needed, most)
            yield from [replace(whole, rotation=found[2])] if whole else ()
        elif len(needed) and (whole := _factorised(terms, own_form, needed, most)):
            yield whole
    if (not whole or whole.cost() > affordable) and not short.all():
        kept = within_blocks(
            measured.typical(form.draws.points).for_scipy(), form.draws.points[:, latent].std(0), short
        )
        if not (whole and kept.all()) and (blocked := _factorised(*terms_among(kept), latent[~short], most)):
            yield blocked


def _is_needed(measured: Measured, effects: Mask) -> Mask:
    """Whether each is coupled to an effect or a weight. A warp may close a funnel on any other, as it is."""
    labels = connected_components(measured.matrix(np.ones(len(measured.rows))).for_scipy(), directed=False)[1]
    weighed = measured.rows[measured.curvatures[1:].any(0)]
    return np.isin(labels, np.append(labels[effects], labels[weighed]))


def _factorised(terms: Terms, form: Form, latent: Integers, most: int) -> Conditional | None:
    cloud, recorder, one = form.cloud, form.recorder, form.recorder.one
    elimination = eliminate(pattern_of(*among(terms.rows, terms.columns, latent, one + 1), len(latent)), most)
    if elimination is None:
        return None
    if (
        len(elimination.order) < len(latent)
        and np.isin(np.delete(latent, elimination.order), form.recursion.members).any()
    ):
        return None  # The last step would centre what the factor leaves out.
    latent = latent[elimination.order]
    places = np.full(one + 1, len(latent))
    places[latent] = np.arange(len(latent))
    # A term's row becomes the factor's column. A column that was left out moves `h`, as a given coordinate.
    kept = (places[terms.rows] <= places[terms.columns]) & (places[terms.rows] < len(latent))
    rows, columns, nodes, coefficients = Terms._make(part[kept] for part in terms)
    moves = (places[columns] == len(latent)) & (columns != one)
    nodes[moves], coefficients[moves] = recorder.products(nodes[moves], columns[moves]), -coefficients[moves]
    keys, merged = np.unique(
        elimination.slots(places[columns], places[rows]) << 32 | nodes, return_inverse=True
    )
    indices = (
        latent,
        np.flatnonzero(places[:one] == len(latent)),
        elimination.starts,
        elimination.rows,
        elimination.targets(),
        keys >> 32,
        keys & 0xFFFFFFFF,
    )
    coefficients = as_floats(np.bincount(merged, coefficients))
    tape = recorder.tape()
    positive = (coefficients > 0) & np.append(np.zeros(one + 1, bool), tape.ops == Op.EXP)[indices[-1]]
    floors = np.where(_is_sure(elimination, indices[-2], positive), SURE_FLOOR, FLOOR)
    floors /= cloud.points[:, latent].var(0) + 1 / (cloud.gradients[:, latent].var(0) + 1e-100)
    fields: Any = [*map(narrow, indices), coefficients, floors]
    found = Conditional(tape, *fields)
    if form.soft_sum and np.all(places[form.soft_sum.members] < len(latent)):
        found = replace(found, pin=Pin(narrow(places[form.soft_sum.members]), form.soft_sum.precision))
    return replace(found, recursion=form.recursion, bounds=form.bounds).pruned()


def _is_sure(elimination: Elimination, slots: Integers, positive: Mask) -> Mask:
    """Whether each pivot is a sum of `positive` terms, from which no earlier column takes anything."""
    diagonal = elimination.starts[:-1]
    untouched = np.bincount(elimination.rows)[: len(diagonal)] == 1
    good, bad = (np.bincount(slots[own], minlength=len(elimination.rows)) for own in (positive, ~positive))
    return untouched & (good[diagonal] > 0) & (bad[diagonal] == 0)
