"""Passes over a tree, each linear in its size, for Brownian motion along its branches.

A pass up finds each node's estimate from the tips below it. The differences between sister estimates, and the
root's estimate, are independent: Felsenstein's contrasts. So the tips' precision is `C' W C` for that linear
map `C` and a diagonal `W`, and a pass down applies `C'`.
"""

import math
from typing import NamedTuple

import numpy as np

from stanbounce.compiled import Floats, Integers, compiled_entry


class Branches(NamedTuple):
    """A binary tree. Tips come first, every node follows its children, and the root is last."""

    children: Integers  # (inner node, 2)
    lengths: Floats  # Above each node. The root's is the variance of its prior.


class Contrasts(NamedTuple):
    children: Integers
    shares: Floats  # The second child's weight in each inner node's estimate.
    precisions: Floats  # Of each contrast, and last of the root's estimate.
    errors: Floats  # The variance of each node's estimate: infinite with nothing observed below it.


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


@compiled_entry
def _estimates(contrasts: Contrasts, values: Floats) -> Floats:
    tips, width = values.shape
    nodes = np.empty((2 * tips - 1, width))
    for tip in range(tips):
        for k in range(width):
            nodes[tip, k] = values[tip, k]
    for inner in range(tips - 1):
        first, second, share = (
            contrasts.children[inner, 0],
            contrasts.children[inner, 1],
            contrasts.shares[inner],
        )
        for k in range(width):
            nodes[tips + inner, k] = nodes[first, k] + share * (nodes[second, k] - nodes[first, k])
    return nodes


@compiled_entry
def precision_times(contrasts: Contrasts, values: Floats) -> Floats:
    """The precision of the tips, all observed, times `values` (tip, column)."""
    tips, width = values.shape
    nodes = _estimates(contrasts, values)
    for k in range(width):
        nodes[-1, k] *= contrasts.precisions[-1]
    for inner in range(tips - 2, -1, -1):
        first, second, share = (
            contrasts.children[inner, 0],
            contrasts.children[inner, 1],
            contrasts.shares[inner],
        )
        for k in range(width):
            pull = contrasts.precisions[inner] * (nodes[second, k] - nodes[first, k])
            nodes[first, k] = (1.0 - share) * nodes[tips + inner, k] - pull
            nodes[second, k] = share * nodes[tips + inner, k] + pull
    return nodes[:tips]


@compiled_entry
def fill_in(contrasts: Contrasts, lengths: Floats, values: Floats, noise: Floats) -> Floats:
    """Every node's value given the observed tips among `values` (tip, 1), from a standard normal a node."""
    tips = len(values)
    nodes, parents = _estimates(contrasts, values), np.zeros(len(lengths))
    for node in range(len(lengths) - 1, -1, -1):
        error, length = contrasts.errors[node], lengths[node]
        if error > 0.0:
            trust = length / (length + error)
            mean = parents[node] + trust * (nodes[node, 0] - parents[node])
            nodes[node, 0] = mean + math.sqrt(length * (1.0 - trust)) * noise[node]
        if node >= tips:
            for side in range(2):
                parents[contrasts.children[node - tips, side]] = nodes[node, 0]
    return nodes
