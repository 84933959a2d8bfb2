"""The values at the tips, given the covariance between traits."""

from typing import Any

import numpy as np

from stanbounce.compilation.decorators import Floats, as_floats, compiled_sum
from stanbounce.gibbs.phylogenetic.newick import Tree
from stanbounce.gibbs.phylogenetic.small_matrices import combine_rows, transpose
from stanbounce.gibbs.phylogenetic.traits import Traits
from stanbounce.gibbs.phylogenetic.tree_passes import (
    Contrasts,
    apply_precision,
    descent_of,
    fill_in,
    scatter_of,
)
from stanbounce.targets.matrix import CompiledBridge, CompiledOperator
from stanbounce.targets.native import floats_at, integers_at


class TreePrecision(CompiledOperator):
    """The precision of values laid out (trait, tip): that between traits, times that between tips."""

    def __init__(self, tree: Tree, between_traits: Floats) -> None:
        self._tree, self._between_traits, self._tips = tree, as_floats(between_traits), len(tree.taxa)
        size = len(between_traits) * self._tips
        self.shape = size, size

    def matvec(self, vector: Floats) -> Floats:
        return (self._between_traits @ self._tree.precision_times(vector.reshape(-1, self._tips).T).T).ravel()

    def bridge(self) -> CompiledBridge:
        size = self.shape[0]
        items = [*self._tree.contrasts, self._between_traits, np.empty(2 * size), np.empty(size)]
        return CompiledBridge(_operate, size, items)


def _operate(table: Any, row: int) -> int:
    size, tips = table[1], table[7]
    traits = size // tips
    contrasts = Contrasts(
        integers_at(table[2], table[3]).reshape(tips - 1, 2),
        floats_at(table[4], table[5]),
        floats_at(table[6], tips),
        floats_at(table[8], table[9]),
    )
    values = floats_at(table[0], size).reshape(traits, tips)
    between = floats_at(table[10], table[11]).reshape(traits, traits)
    width = traits if row < 0 else 1
    nodes = floats_at(table[12], (2 * tips - 1) * width).reshape(2 * tips - 1, width)
    if row < 0:
        _product(contrasts, between, values, nodes, floats_at(table[14], size).reshape(traits, tips))
    else:
        _column(contrasts, between[row // tips], row % tips, values, nodes)
    return 0


@compiled_sum
def _product(contrasts: Contrasts, between: Floats, values: Floats, nodes: Floats, passed: Floats) -> None:
    transpose(nodes, values)
    apply_precision(contrasts, nodes)
    transpose(passed, nodes[: values.shape[1]])
    for trait in range(len(values)):
        combine_rows(values[trait], between[trait], passed)


@compiled_sum
def _column(contrasts: Contrasts, between: Floats, tip: int, values: Floats, nodes: Floats) -> None:
    for other in range(values.shape[1]):
        nodes[other, 0] = other == tip
    apply_precision(contrasts, nodes)
    for trait in range(len(values)):
        for other in range(values.shape[1]):
            values[trait, other] = between[trait] * nodes[other, 0]


class TipModel:
    """`values` is (tip, trait): latent for binary traits, and observed or filled in for continuous ones."""

    def __init__(self, tree: Tree, traits: Traits) -> None:
        self.tree, self.observed, self.binary = tree, traits.values, traits.binary
        self.signs = as_floats(np.nan_to_num(2 * self.observed - 1) * self.binary)  # 0 without a wall.
        seen = ~np.isnan(self.observed)
        self._gaps = {
            int(trait): descent_of(tree.branches, seen[:, trait])
            for trait in np.flatnonzero(~self.binary & ~seen.all(axis=0))
        }
        self.unknowns = int((self.binary | ~seen).sum())

    def scatter(self, values: Floats) -> Floats:
        return scatter_of(self.tree.contrasts, as_floats(values))

    def fill_gaps(self, values: Floats, precision: Floats, rng: np.random.Generator) -> None:
        """Draw each continuous trait's unobserved cells exactly, given everything else. Changes `values`."""
        for trait, descent in self._gaps.items():
            # What the other traits do not predict is a Brownian motion of its own.
            residual = values @ precision[trait] / precision[trait, trait]
            values[:, trait] += fill_in(descent, residual, precision[trait, trait] ** -0.5, rng) - residual

    def start(self, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Values, and variances that suit them. Latent values are no rougher than Brownian motion."""
        tips, traits = self.observed.shape
        values = np.nan_to_num(self.observed)
        self.fill_gaps(values, np.diag(1 / (np.nanvar(self.observed, axis=0) + 1e-6)), rng)
        signs = np.where(np.isnan(self.observed), rng.choice([-1.0, 1.0], (tips, traits)), 2 * values - 1)
        values = np.where(self.binary, signs * rng.uniform(0.5, 1.5, (tips, traits)), values)
        roughness = self.scatter(values).diagonal() / tips
        values[:, self.binary] /= np.sqrt(np.maximum(roughness[self.binary], 1.0))
        return as_floats(values), roughness + 1 / tips
