"""Passes over a tree, each linear in its size, for Brownian motion along its branches.

A pass up finds each node's estimate from the tips below it. The differences between sister estimates, and the
root's estimate, are independent: Felsenstein's contrasts. So the tips' precision is `C' W C` for that linear
map `C` and a diagonal `W`, and a pass down applies `C'`.
"""

import math
from typing import NamedTuple

import numpy as np

from stanbounce.compilation.decorators import Floats, Integers, compiled, compiled_entry, compiled_sum
from stanbounce.compilation.vectors import copy


class Branches(NamedTuple):
    """A binary tree. Tips come first, every node follows its children, and the root is last."""

    children: Integers  # (inner node, 2)
    lengths: Floats  # Above each node. The root's is the variance of its prior.


class Contrasts(NamedTuple):
    children: Integers
    shares: Floats  # The second child's weight in each inner node's estimate.
    precisions: Floats  # Of each contrast, and last of the root's estimate.
    errors: Floats  # The variance of each node's estimate: infinite with nothing observed below it.


class Descent(NamedTuple):
    """How to draw each node given its parent and the observed tips below it."""

    contrasts: Contrasts
    parents: Integers  # The root's is one past the last node.
    trusts: Floats  # The weight of a node's own estimate, against its parent's value.
    deviations: Floats


def contrasts_of(branches: Branches, observed: np.ndarray) -> Contrasts:
    tips = len(observed)
    errors = np.concatenate([np.where(observed, 0.0, math.inf), np.empty(tips - 1)])
    shares, variances = np.empty(tips - 1), np.empty(tips)
    for inner, pair in enumerate(branches.children):
        first, second = (errors[pair] + branches.lengths[pair]).tolist()
        variances[inner] = total = first + second
        shares[inner] = first / total if 0 < total < math.inf else float(first > second)
        errors[tips + inner] = first * second / total if 0 < total < math.inf else min(first, second)
    variances[-1] = errors[-1] + branches.lengths[-1]
    with np.errstate(divide="ignore"):
        return Contrasts(branches.children, shares, 1 / variances, errors)


def parents_of(branches: Branches) -> Integers:
    nodes = len(branches.lengths)
    parents = np.full(nodes, nodes)
    parents[branches.children] = np.arange(nodes - len(branches.children), nodes)[:, None]
    return parents


def descent_of(branches: Branches, observed: np.ndarray) -> Descent:
    contrasts, lengths = contrasts_of(branches, observed), branches.lengths
    errors = contrasts.errors
    trusts = np.divide(lengths, lengths + errors, out=np.ones(len(lengths)), where=errors > 0)
    return Descent(contrasts, parents_of(branches), trusts, np.sqrt(lengths * (1 - trusts)))


@compiled_sum
def estimate_nodes(contrasts: Contrasts, nodes: Floats) -> None:
    """The pass up. `nodes` is (node, column), and holds the tips' values."""
    tips = len(contrasts.precisions)
    for inner in range(tips - 1):
        first, second = nodes[contrasts.children[inner, 0]], nodes[contrasts.children[inner, 1]]
        own, share = nodes[tips + inner], contrasts.shares[inner]
        for k in range(len(own)):
            own[k] = first[k] + share * (second[k] - first[k])


@compiled_sum
def apply_precision(contrasts: Contrasts, nodes: Floats) -> None:
    """Multiply the tips' rows of `nodes` (node, column) by their precision. All must be observed."""
    tips, width = len(contrasts.precisions), nodes.shape[1]
    estimate_nodes(contrasts, nodes)
    for k in range(width):
        nodes[-1, k] *= contrasts.precisions[-1]
    for inner in range(tips - 2, -1, -1):
        first, second = nodes[contrasts.children[inner, 0]], nodes[contrasts.children[inner, 1]]
        own, share, precision = nodes[tips + inner], contrasts.shares[inner], contrasts.precisions[inner]
        for k in range(width):
            pull = precision * (second[k] - first[k])
            first[k], second[k] = (1.0 - share) * own[k] - pull, share * own[k] + pull


@compiled_entry
def precision_times(contrasts: Contrasts, values: Floats) -> Floats:
    """The precision of the tips, all observed, times `values` (tip, column)."""
    tips, width = values.shape
    nodes = np.empty((2 * tips - 1, width))
    copy(nodes.ravel()[: values.size], values.ravel())
    apply_precision(contrasts, nodes)
    return nodes[:tips]


@compiled_entry
def scatter_of(contrasts: Contrasts, values: Floats) -> Floats:
    """`X' Q X`, for the tips' values `X` and their precision `Q`."""
    return values.T @ precision_times(contrasts, values)


@compiled
def descend(descent: Descent, nodes: Floats, deviation: float, rng: np.random.Generator) -> None:
    """Draw one trait at every node, given the observed tips in `nodes`. A `deviation` of 0 gives the mean.

    `nodes` has one more element than the tree has nodes, which is 0.
    """
    children, shares = descent.contrasts.children, descent.contrasts.shares
    tips = len(shares) + 1
    for inner in range(tips - 1):
        first, second = nodes[np.uint64(children[inner, 0])], nodes[np.uint64(children[inner, 1])]
        nodes[tips + inner] = first + shares[inner] * (second - first)
    for node in range(2 * tips - 2, -1, -1):
        parent, spread = nodes[np.uint64(descent.parents[node])], deviation * descent.deviations[node]
        mean = parent + descent.trusts[node] * (nodes[node] - parent)
        nodes[node] = mean + spread * rng.standard_normal() if spread > 0.0 else mean


@compiled_entry
def fill_in(descent: Descent, values: Floats, deviation: float, rng: np.random.Generator) -> Floats:
    """One trait's `values` at the tips, with the unobserved ones drawn afresh."""
    nodes = np.zeros(2 * len(values))
    copy(nodes[: len(values)], values)
    descend(descent, nodes, deviation, rng)
    return nodes[: len(values)]
