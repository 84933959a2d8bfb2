"""The latent values given the covariance, by one tour of the tree that moves each tip and each clade.

Adding a vector to all the tips of a clade changes only the clade's estimate, which given the tips outside
it is Gaussian. The tour keeps that Gaussian's mean up to date on the way down, and the estimate and the
room that the signs leave on the way up. So each move is an exact conditional one, at a cost that no tree's
size affects.
"""

import math
from typing import NamedTuple

import numpy as np

from stanbounce.compilation.decorators import Floats, Integers, compiled, compiled_entry, compiled_sum
from stanbounce.compilation.vectors import add_scaled
from stanbounce.gibbs.phylogenetic.harmonic_hmc import Orbit, travel
from stanbounce.gibbs.phylogenetic.newick import Tree
from stanbounce.gibbs.phylogenetic.small_matrices import cholesky, combine_rows, inverse_of
from stanbounce.gibbs.phylogenetic.tree_passes import Contrasts, estimate_nodes, parents_of


class Tour(NamedTuple):
    contrasts: Contrasts
    stops: Integers  # A node on the way down, and its complement `~node` on the way up.
    parents: Integers
    sisters: Integers
    trusts: Floats  # The weight of a node's sister in its mean, against its parent's mean.
    deviations: Floats  # Of a node's estimate, given the tips outside its clade.
    traits: Integers  # The binary ones.
    signs: Floats  # (tip, binary trait), 0 where unobserved.


class _Nodes(NamedTuple):
    """Each is (node, binary trait), for what the continuous traits do not predict."""

    estimates: Floats
    means: Floats
    shifts: Floats  # Of whole clades. The tips hear of them when the tour ends.
    lowest: Floats  # The limits of a further shift.
    highest: Floats


def tour_of(tree: Tree, traits: Integers, signs: Floats) -> Tour:
    (children, lengths), errors, parents = tree.branches, tree.contrasts.errors, parents_of(tree.branches)
    sisters, trusts, outside = np.zeros(len(lengths), np.int64), np.zeros(len(lengths)), lengths.copy()
    sisters[children] = children[:, ::-1]
    for node in range(len(lengths) - 2, -1, -1):
        above, beside = outside[parents[node]], errors[sisters[node]] + lengths[sisters[node]]
        trusts[node] = above / (above + beside)
        outside[node] += trusts[node] * beside
    stops, waiting = [], [len(lengths) - 1]
    while waiting:
        stops.append(node := waiting.pop())
        if node >= len(tree.taxa):
            waiting += [~node, *children[node - len(tree.taxa)].tolist()]
    deviations = np.sqrt(outside + errors)
    return Tour(tree.contrasts, np.array(stops), parents, sisters, trusts, deviations, traits, signs)


@compiled_entry
def move_clades(tour: Tour, values: Floats, covariance: Floats, time: float, rng: np.random.Generator) -> int:
    """Changes `values`, and counts the bounces."""
    (tips, traits), width = values.shape, len(tour.traits)
    precision, rows, own = inverse_of(covariance), np.empty((width, traits)), np.empty((width, width))
    for i in range(width):
        for j in range(traits):
            rows[i, j] = precision[tour.traits[i], j]
        for j in range(width):
            own[i, j] = rows[i, tour.traits[j]]
    conditional, vectors, block = inverse_of(own), np.empty((4, width)), np.zeros((5, 2 * tips, width))
    root = cholesky(conditional).T.copy()
    orbit = Orbit(conditional, root, vectors[0], vectors[1], vectors[2], vectors[3])
    nodes = _Nodes(block[0], block[1], block[2], block[3], block[4])
    np.dot(values, (conditional @ rows).T, nodes.estimates[:tips])
    return _go_round(tour, nodes, orbit, own, values, time, rng)


@compiled_sum
def _go_round(
    tour: Tour,
    nodes: _Nodes,
    orbit: Orbit,
    precision: Floats,
    values: Floats,
    time: float,
    rng: np.random.Generator,
) -> int:
    tips, bounces = len(values), 0
    estimate_nodes(tour.contrasts, nodes.estimates)
    for node in tour.stops:
        if node < 0:
            _gather(tour.contrasts, nodes, ~node)
            _shift_clade(nodes, ~node, orbit, precision, tour.deviations[~node], rng)
            continue
        parent, sister = tour.parents[node], tour.sisters[node]
        _blend(nodes.means[node], nodes.means[parent], nodes.estimates[sister], tour.trusts[node])
        if node < tips:
            bounces += _move_tip(tour, nodes, node, orbit, values[node], time, rng)
    for node in range(2 * tips - 2, -1, -1):
        add_scaled(nodes.shifts[node], 1.0, nodes.shifts[tour.parents[node]])
    for tip in range(tips):
        for k in range(len(tour.traits)):
            values[tip, tour.traits[k]] += nodes.shifts[tip, k]
    return bounces


@compiled_sum
def _blend(to: Floats, first: Floats, second: Floats, share: float) -> None:
    for k in range(len(to)):
        to[k] = first[k] + share * (second[k] - first[k])


@compiled
def _move_tip(
    tour: Tour, nodes: _Nodes, tip: int, orbit: Orbit, values: Floats, time: float, rng: np.random.Generator
) -> int:
    signs, estimate, mean = tour.signs[tip], nodes.estimates[tip], nodes.means[tip]
    for k in range(len(signs)):
        orbit.offset[k], orbit.gap[k] = estimate[k] - mean[k], max(signs[k] * values[tour.traits[k]], 0.0)
    bounces = travel(orbit, signs, tour.deviations[tip], time, rng)
    for k in range(len(signs)):
        shift = mean[k] + orbit.offset[k] - estimate[k] if bounces >= 0 else 0.0
        estimate[k] += shift
        nodes.shifts[tip, k], value = shift, values[tour.traits[k]] + shift
        nodes.lowest[tip, k] = -value if signs[k] > 0.0 else -math.inf
        nodes.highest[tip, k] = -value if signs[k] < 0.0 else math.inf
    return max(bounces, 0)


@compiled
def _gather(contrasts: Contrasts, nodes: _Nodes, node: int) -> None:
    inner = node - len(contrasts.precisions)
    first, second = contrasts.children[inner, 0], contrasts.children[inner, 1]
    _blend(nodes.estimates[node], nodes.estimates[first], nodes.estimates[second], contrasts.shares[inner])
    for k in range(nodes.lowest.shape[1]):
        nodes.lowest[node, k] = max(nodes.lowest[first, k], nodes.lowest[second, k])
        nodes.highest[node, k] = min(nodes.highest[first, k], nodes.highest[second, k])


@compiled
def _shift_clade(
    nodes: _Nodes, node: int, orbit: Orbit, precision: Floats, deviation: float, rng: np.random.Generator
) -> None:
    """By slice sampling a trait at a time, since a clade can have far more room in some than in others."""
    estimate, lowest, highest = nodes.estimates[node], nodes.lowest[node], nodes.highest[node]
    offset, pull = orbit.offset, orbit.velocity
    for k in range(len(offset)):
        offset[k] = estimate[k] - nodes.means[node, k]
    combine_rows(pull, offset, precision)
    for k in range(len(offset)):
        variance = 1.0 / precision[k, k]
        centre = -pull[k] * variance
        half = math.sqrt(
            centre * centre + 2.0 * deviation * deviation * variance * rng.standard_exponential()
        )
        low, high = max(centre - half, lowest[k]), min(centre + half, highest[k])
        nodes.shifts[node, k] = shift = low + (high - low) * rng.random()
        estimate[k], lowest[k], highest[k] = estimate[k] + shift, lowest[k] - shift, highest[k] - shift
        add_scaled(pull, shift, precision[k])
