"""Gibbs samplers for the paper's two applications. docs/applications.md describes them."""

from stanbounce.gibbs.logistic.sampler import sparse_logistic
from stanbounce.gibbs.phylogenetic.sampler import phylogenetic_probit

__all__ = ["phylogenetic_probit", "sparse_logistic"]
