"""The values at the tips, given the covariance between traits."""

import numpy as np

from stanbounce.compilation.decorators import Floats, as_floats
from stanbounce.gibbs.phylogenetic.newick import Tree
from stanbounce.gibbs.phylogenetic.traits import Traits
from stanbounce.gibbs.phylogenetic.tree_passes import descent_of, fill_in, scatter_of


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
