"""Gibbs samplers for the paper's two applications. docs/applications.md describes them."""

from stanbounce.gibbs.logistic import sparse_logistic
from stanbounce.gibbs.probit import phylogenetic_probit

__all__ = ["phylogenetic_probit", "sparse_logistic"]
