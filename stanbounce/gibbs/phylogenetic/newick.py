"""A phylogeny, from a Newick file."""

import math
import os
import sys
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from stanbounce.errors import DataError, require
from stanbounce.gibbs.phylogenetic.tree_passes import Branches, Contrasts, contrasts_of
from stanbounce.stan.file_text import absolute, read_text

LARGEST_FILE = 2**28
ROOT_VARIANCE = 1.0  # A prior sample size of 1.
_LEAST_DISTANCE = 1e-12  # Between tips, in units of the root's height.


@dataclass(frozen=True)
class Tree:
    """Branch lengths are divided by the root's height. A polytomy is a run of branches of length zero."""

    taxa: tuple[str, ...]
    branches: Branches

    @cached_property
    def contrasts(self) -> Contrasts:
        return contrasts_of(self.branches, np.ones(len(self.taxa), bool))


def read_tree(path: Any) -> Tree:
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"tree must be the path of a Newick file, not a {type(path).__name__}.")
    path = absolute(path)
    parsed = _parse(read_text(path, LARGEST_FILE, DataError), path)
    tips = list(parsed.leaf_node_iter())
    taxa = tuple((tip.label or "").strip() for tip in tips)
    if len(taxa) < 2 or not all(taxa):
        raise DataError(f"The tree in {path} must have at least two tips, and a name for each.")
    if repeated := [name for name, count in Counter(taxa).items() if count > 1]:
        raise DataError(f"The tree in {path} has more than one tip named {repeated[0]!r}.")
    tree = Tree(taxa, _branches(parsed, tips, path))
    _check_distinct(tree, path)
    return tree


def _parse(text: str, path: os.PathLike[str]) -> Any:
    dendropy = require("dendropy", "gibbs")
    text = text.strip()
    if text.upper().startswith("#NEXUS"):
        raise DataError(f"{path} is a NEXUS file. Export its tree as Newick.")
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(limit + text.count("("))  # DendroPy recurses once for each level of the tree.
    try:
        trees = dendropy.TreeList.get(
            data=text if text.endswith(";") else text + ";",
            schema="newick",
            preserve_underscores=True,
            suppress_leaf_node_taxa=True,
        )
    except (dendropy.utility.error.DataParseError, ValueError) as cause:
        raise DataError(f"{path} is not a Newick file: {cause}") from None
    finally:
        sys.setrecursionlimit(limit)
    if len(trees) != 1:
        raise DataError(f"{path} must hold one tree, and it has {len(trees)}.")
    return trees[0]


def _branches(parsed: Any, tips: list[Any], path: os.PathLike[str]) -> Branches:
    number = {tip: place for place, tip in enumerate(tips)}
    children, lengths, heights = [], np.zeros(2 * len(tips) - 1), dict.fromkeys(tips, 0.0)
    for node in parsed.postorder_internal_node_iter():
        below = node.child_nodes()
        for child in below:
            lengths[number[child]] += _length(child, path)
        heights[node] = max(heights[child] + child.edge.length for child in below)
        number[node] = number[below[0]]
        for child in below[1:]:
            children.append((number[node], number[child]))
            number[node] = len(tips) + len(children) - 1
    if heights[parsed.seed_node] == 0:
        raise DataError(f"Every branch of the tree in {path} has length zero.")
    lengths /= heights[parsed.seed_node]
    lengths[-1] += ROOT_VARIANCE
    return Branches(np.array(children, np.int64), lengths)


def _length(node: Any, path: os.PathLike[str]) -> float:
    length = node.edge.length
    if length is None or not 0 <= length < math.inf:
        tip = next(node.leaf_iter()).label
        raise DataError(
            f"Every branch needs a length of 0 or more. In {path}, one that leads to {tip!r} has "
            f"{'none' if length is None else length}."
        )
    return length


def _check_distinct(tree: Tree, path: os.PathLike[str]) -> None:
    """Two tips with no distance between them would have to share every trait."""
    children, shares, precisions, _ = tree.contrasts
    if precisions.max() * _LEAST_DISTANCE < 1:
        return
    names = []
    for node in children[precisions.argmax()]:
        while (inner := node - len(tree.taxa)) >= 0:
            node = children[inner, round(shares[inner])]
        names.append(tree.taxa[node])
    raise DataError(
        f"In {path} there is no distance between the tips {names[0]!r} and {names[1]!r}. Drop one, or give "
        "their branches a length."
    )
