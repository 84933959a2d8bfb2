"""When a run with `target_ess` has enough draws. It depends on the draws alone, so a seed repeats it."""

import math

import numpy as np

from stanbounce.results.diagnostics import FEWEST_DRAWS, mixing_of_columns
from stanbounce.results.draws import Draws
from stanbounce.results.info import RunInfo
from stanbounce.results.mixing_warnings import GOOD_RHAT, checked_columns, with_unkept
from stanbounce.results.monitor import Monitor

# Chains in separate modes never reach the target. Give up at this many times the draws that were asked for,
# or that independent draws would need, whichever is more.
PATIENCE = 100
_LEAST_GROWTH, _MOST_GROWTH = 1.25, 4.0


def shortfall(info: RunInfo, draws: Draws, monitor: Monitor | None, target_ess: float) -> float:
    """About how many times as many draws are needed. At most 1 when there are enough."""
    if draws.count < FEWEST_DRAWS:
        return math.inf
    mixing = with_unkept(mixing_of_columns(draws, checked_columns(info)), monitor)
    ess = np.fmin.reduce(np.fmin(mixing.ess_bulk, mixing.ess_tail), initial=math.inf)
    rhat = np.fmax.reduce(mixing.rhat, initial=1.0)
    return float(max(target_ess / ess, (rhat - 1) / (GOOD_RHAT - 1)))


def next_goal(count: int, shortfall: float, limit: int) -> int:
    """A tenth more than the estimate, since falling just short costs another test of every column."""
    return min(limit, math.ceil(count * min(max(1.1 * shortfall, _LEAST_GROWTH), _MOST_GROWTH)))


def most_draws(draws: int, chains: int, target_ess: float) -> int:
    return PATIENCE * max(draws, math.ceil(target_ess / chains))
