"""What a window's draws show of a group of agreeing chains: a new fit, and how well the old one held up."""

import math
from collections.abc import Callable

import numpy as np

from stanbounce.geometry.draws import Draws, log_ratio_spread
from stanbounce.geometry.gaussian import with_fences
from stanbounce.geometry.map import Cloud, Whitened
from stanbounce.geometry.selection import FEWEST_FOR_WARP, Fitted, refit
from stanbounce.warmup.baseline import low_rank_metric
from stanbounce.warmup.candidates.trajectories import travel_time_for
from stanbounce.warmup.candidates.transports import SMALL_FISHER
from stanbounce.warmup.chains import QUARTER_TURN, capacity, cloud_of
from stanbounce.warmup.pilot import Pilot
from stanbounce.warmup.score import slowest_time

FENCED = 0.1  # Steps in a transition that meet a wall, beyond which gradients do not show the whole shape.
SMALL_SPREAD = 0.1  # Of the log ratio on new draws, which proves a fit.
ENOUGH_DRAWS = 150  # Effective ones, from which four chains fit a posterior that is far from Gaussian.


def window_cloud(group: Pilot) -> Cloud:
    return with_fences(cloud_of(group.chains)) if group.tuning.walled > FENCED else cloud_of(group.chains)


def assess(group: Pilot, fresh: int, thin: int, best_map: Callable[[Pilot, Draws, Fitted], Fitted]) -> None:
    """Give the group its next tuning. Each chain's last `fresh` draws are new."""
    chains, lp = group.chains, np.array([chain.lp for chain in group.chains])
    steps, walled, log_step = np.mean(
        [(c.tuning.steps, c.tuning.walled, np.log(c.tuning.step_size)) for c in chains], 0
    )
    group.retune(steps=steps, walled=walled)
    tuning, fenced, draws = group.tuning, walled > FENCED, Draws(window_cloud(group), lp)
    whitened, unseen = draws.under(tuning.whitening), np.arange(lp.size).reshape(lp.shape)[:, -fresh:].ravel()
    held_out = whitened if len(unseen) == lp.size else Whitened(*(part[unseen] for part in whitened))
    new = old = Fitted(tuning.whitening, held_out.fisher, tuning.layout)
    stale = math.inf if fenced else log_ratio_spread(held_out, lp[:, -fresh:])
    del held_out
    most = len(chains) * capacity(len(group.outline.owners))
    # A first warp gains something even on a very good fit.
    if not (stale < SMALL_SPREAD / (1 if old.layout else 3) and len(unseen) > min(FEWEST_FOR_WARP, most - 1)):
        del whitened
        new = refit(draws, old, may_warp=False) if fenced else best_map(group, draws, old)
        whitened = draws.under(new.whitening)
        if new.whitening.outer and not np.abs(whitened.positions).max() < 1e6:  # Lost to rounding, in a neck.
            whitened = draws.under((new := low_rank_metric(draws.cloud)).whitening)
    positions = whitened.positions.reshape(*lp.shape, -1)
    time = thin * slowest_time(positions[:, -fresh:], lp[:, -fresh:])
    # The new fit flatters itself on its own points, and the old one had fewer to learn from.
    flattering = log_ratio_spread(whitened, lp)
    spread = math.inf if fenced else (flattering + min(max(stale, flattering), 3 * flattering)) / 2
    learned, enough = old.fisher > 2 * new.fisher + SMALL_FISHER, lp.size >= min(2 * FEWEST_FOR_WARP, most)
    proven = spread < SMALL_SPREAD and new.fisher < SMALL_FISHER and enough
    needed = ENOUGH_DRAWS * min(1.0, 0.25 + 3 * new.fisher) * math.sqrt(len(chains) / 4)
    # A better fit allows a longer step.
    gain = min(16.0, (old.fisher + 1) / (new.fisher + 1)) if learned else 1.0
    group.retune(
        whitening=new.whitening,
        layout=new.layout,
        step_size=min(math.exp(log_step) * gain**0.3, QUARTER_TURN),
        travel_time=travel_time_for(new.whitening, positions, tuning.clusters),
        spread=spread,
        time=time,
        settled=((proven or not learned) and thin * lp.size / time >= needed)
        or (stale < SMALL_SPREAD and enough),
    )
