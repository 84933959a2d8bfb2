"""The values at the tips, given the covariance between traits."""

import math

import numpy as np

from stanbounce.compiled import Floats
from stanbounce.gibbs.passes import contrasts_of, fill_in
from stanbounce.gibbs.traits import Traits
from stanbounce.gibbs.tree import Tree
from stanbounce.targets.gaussian import TruncatedGaussian


class TreePrecision:
    """The precision of values laid out (trait, tip): that between traits, times that between tips."""

    def __init__(self, tree: Tree, between_traits: Floats) -> None:
        self._tree, self._between_traits, self._tips = tree, between_traits, len(tree.taxa)
        size = len(between_traits) * self._tips
        self.shape = size, size

    def matvec(self, vector: Floats) -> Floats:
        return (self._between_traits @ self._tree.precision_times(vector.reshape(-1, self._tips).T).T).ravel()

    def column(self, index: int) -> Floats:
        trait, tip = divmod(index, self._tips)
        unit = np.zeros((self._tips, 1))
        unit[tip, 0] = 1.0
        return np.dot(self._between_traits[trait, :, None], self._tree.precision_times(unit).T).ravel()


class TipModel:
    """`values` is (tip, trait): latent for binary traits, and observed or filled in for continuous ones."""

    def __init__(self, tree: Tree, traits: Traits) -> None:
        self.tree, self.observed, self.binary = tree, traits.values, traits.binary
        states = self.latent(self.observed)
        self.lower, self.upper = np.where(states == 1, 0.0, -math.inf), np.where(states == 0, 0.0, math.inf)
        seen = ~np.isnan(self.observed)
        self._gaps = {
            int(trait): contrasts_of(tree.branches, seen[:, trait])
            for trait in np.flatnonzero(~self.binary & ~seen.all(axis=0))
        }
        self.unknowns = len(states) + int((~seen[:, ~self.binary]).sum())

    def latent(self, values: Floats) -> Floats:
        """The binary traits' values, as a position."""
        return values.T[self.binary].ravel()

    def with_latent(self, values: Floats, position: Floats) -> Floats:
        values = values.copy()
        values.T[self.binary] = position.reshape(-1, len(values))
        return values

    def scatter(self, values: Floats) -> Floats:
        return values.T @ self.tree.precision_times(values)

    def target(self, values: Floats, precision: Floats) -> TruncatedGaussian:
        """The distribution of the latent values, given the continuous traits."""
        rows = precision[self.binary]
        own, across = rows[:, self.binary], rows[:, ~self.binary]
        mean = -np.linalg.solve(own, across) @ values.T[~self.binary]
        return TruncatedGaussian(
            mean.ravel(), TreePrecision(self.tree, own), lower=self.lower, upper=self.upper
        )

    def fill_gaps(self, values: Floats, precision: Floats, rng: np.random.Generator) -> None:
        """Draw each continuous trait's unobserved cells exactly, given everything else. Changes `values`."""
        lengths = self.tree.branches.lengths
        for trait, contrasts in self._gaps.items():
            # What the other traits do not predict is a Brownian motion of its own.
            residual = values @ precision[trait] / precision[trait, trait]
            noise = rng.standard_normal(len(lengths)) / math.sqrt(precision[trait, trait])
            drawn = fill_in(contrasts, lengths, residual.reshape(-1, 1), noise)[: len(values), 0]
            values[:, trait] += drawn - residual

    def start(self, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Values, and variances that suit them. Latent values are no rougher than Brownian motion."""
        tips, traits = self.observed.shape
        values = np.nan_to_num(self.observed)
        self.fill_gaps(values, np.diag(1 / (np.nanvar(self.observed, axis=0) + 1e-6)), rng)
        signs = np.where(np.isnan(self.observed), rng.choice([-1.0, 1.0], (tips, traits)), 2 * values - 1)
        values = np.where(self.binary, signs * rng.uniform(0.5, 1.5, (tips, traits)), values)
        roughness = self.scatter(values).diagonal() / tips
        values[:, self.binary] /= np.sqrt(np.maximum(roughness[self.binary], 1.0))
        return values, roughness + 1 / tips
