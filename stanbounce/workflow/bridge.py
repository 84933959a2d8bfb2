"""Bridge sampling (Meng and Wong, 1996), from the log ratios of the posterior's density to a proposal's."""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logsumexp

from stanbounce.results.diagnostics import ess_bulk, mcse_mean
from stanbounce.results.draws import Floats


class Bridge(NamedTuple):
    log_value: float
    standard_error: float
    overlap: float  # How many independent draws lie where both densities do, on the side that has fewer.
    effective: float  # The posterior's effective draws.


def bridge(posterior: Floats, proposal: Floats) -> Bridge:
    """`posterior` is (chain, draw). `proposal` is at independent draws, and -inf where they have no density.

    With `s` the log of the ratio of the two sample sizes, the estimate `z` makes the mean of
    `expit(ratio - z + s)` over the proposal `exp(s)` times that of `expit(z - s - ratio)` over the posterior.
    Both terms lie in (0, 1), so their variances are finite whatever the tails of either density.
    """
    effective = float(np.fmin(ess_bulk(posterior[:, :, None])[0], posterior.size))
    shift = math.log(effective / len(proposal))

    def log_terms(z: float) -> tuple[Floats, Floats]:
        return -np.logaddexp(0, z - shift - proposal), -np.logaddexp(0, posterior - z + shift)

    def imbalance(z: float) -> float:
        ours, theirs = (logsumexp(terms) - math.log(terms.size) for terms in log_terms(z))
        return float(ours - theirs - shift)

    low, high = min(posterior.min(), proposal.max()) - 50, max(posterior.max(), proposal.max()) + 50
    z = brentq(imbalance, low, high, xtol=1e-9, maxiter=2000)
    proposed, drawn = (np.exp(terms - logsumexp(terms)) * terms.size for terms in log_terms(z))  # Of mean 1.
    variance = proposed.var() / len(proposed) + np.nan_to_num(mcse_mean(drawn[:, :, None])[0]) ** 2
    overlap = float(expit(proposal - z + shift).sum())
    return Bridge(z, math.sqrt(variance), overlap, effective)
