"""Noticing that a run's first draws contradict the fit that warm-up froze, so that it can start again.

Only the sampler's statistics are read, and at fixed numbers of draws. So the verdict depends neither on
`keep` nor on the clock.
"""

import numpy as np

from stanbounce.dynamics.kernel import Kernel
from stanbounce.results import diagnostics
from stanbounce.results.density_warnings import blind_spots
from stanbounce.results.draws import Draws
from stanbounce.results.info import RunInfo

REVIEWS = (250, 1000)  # Draws in each chain. A run that ends between the two is reviewed at its end.
LEAST_EFFECTIVE = 0.125  # Of `lp`, for each draw. Warm-up aimed at over half.
DIVERGENT_SHARE, FEWEST_DIVERGENT = 0.0025, 5


def first_review(kernel: Kernel) -> int:
    """Early only where draws are costly. The delayed step's trouble is too rare to show early in any case."""
    return REVIEWS[kernel.integrator == "delayed"]


def next_review(count: int, goal: int) -> int:
    """After so many draws. Zero if there is none."""
    return next((review for review in REVIEWS if count < min(review, goal)), 0)


def contradiction(info: RunInfo, draws: Draws) -> str:
    """A few words, or none if the draws are as warm-up expected, or too few to tell."""
    if draws.count < REVIEWS[0]:
        return ""
    total = draws.chains * draws.count
    if draws.read(info.stat_column("divergent")).sum() >= max(FEWEST_DIVERGENT, DIVERGENT_SHARE * total):
        return "divergences"
    if blind_spots(info, draws) is not None:
        return "missed probability"
    mixing = diagnostics.mixing(draws.read(info.stat_column("lp")))
    return "slow mixing" if np.fmin(mixing.ess_bulk, mixing.ess_tail)[0] < LEAST_EFFECTIVE * total else ""
