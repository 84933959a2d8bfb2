"""What the recent draws of a group of agreeing chains show: a new fit, and how well the old one held up."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from stanbounce.compilation.decorators import Floats
from stanbounce.geometry.draws import Draws, discrepancy
from stanbounce.geometry.gaussian import with_fences
from stanbounce.geometry.map import Cloud, LatentMap, Whitened
from stanbounce.geometry.selection import Candidate, refit, with_structure
from stanbounce.geometry.whitening import Whitening
from stanbounce.warmup.chains import Chain, cloud_of
from stanbounce.warmup.mixing import slowest_time, watched_series
from stanbounce.warmup.tuning import LONGEST_STEP, travel_time_for

FENCED = 0.1  # The share of trajectories that rejections turn back, beyond which they shape the posterior.
PROVEN, FEWEST_PROVING = 0.1, 120  # A discrepancy on new draws, and a number of draws, that need no more.
FINISHED, FEWEST_FINISHING = 0.03, 80  # The same, for a fit that is not worth making again.
# A whitened position so far out is lost to rounding, as a latent map's can be far down a funnel.
LOST = 1e6
FEWEST_EFFECTIVE, MOST_EFFECTIVE = 40, 150  # Draws that four chains need, near to Gaussian and far from it.
EFFECTIVE_PER_MISFIT = 500
# A fit with this much less misfit, and not both so small, has learned something.
BETTER, SMALL_MISFIT = 2.0, 0.1
STEP_POWER, MOST_GAIN = 0.3, 16.0  # It then allows a step that is longer by this power of its gain.
# A discrepancy on new draws beyond this many times the fitted one is the old fit's own fault.
MOST_FLATTERY = 3.0


@dataclass
class Region:
    chains: list[Chain]
    whitening: Whitening
    fenced: bool
    discrepancy: float
    slowest_time: float  # In transitions.
    settled: bool

    @property
    def cloud(self) -> Cloud:
        """What the whitening was fitted to."""
        return _cloud(self.chains, self.fenced)


def assess(
    chains: list[Chain],
    fresh: int,
    thin: int,
    looks: Sequence[Callable[[Candidate], Sequence[LatentMap]]],
    work: int,
) -> Region:
    """Refit, and give the chains their next tuning. Each chain's last `fresh` draws are new.

    Each of `looks` may offer latent maps, given the best fit so far.
    """
    lp = np.array([chain.lp for chain in chains])
    fenced = sum(chain.turned_back for chain in chains) > FENCED * len(chains)
    draws = Draws(_cloud(chains, fenced), lp)
    whitened = draws.under(chains[0].whitening)
    old, stale = _judge_last_fit(chains[0], whitened, lp, fresh)
    new, linear = old, fenced or chains[0].linear
    finished = PROVEN if old.layout else FINISHED  # A second warp gains less than a first.
    if fenced or not (stale < finished and fresh * len(chains) >= FEWEST_FINISHING):
        new = refit(draws, old, may_warp=not linear)
        for look in () if linear else looks:
            if structure := look(new):
                new = with_structure(draws, new, structure, work)
        whitened = draws.under(new.whitening)
        if new.whitening.outer and not np.abs(whitened.positions).max() < LOST:
            new = refit(draws, Candidate(Whitening.unit(len(chains[0].state.point)), np.inf, None), False)
            whitened = draws.under(new.whitening)
    positions = whitened.positions.reshape(*lp.shape, -1)
    time = thin * slowest_time(watched_series(positions[:, -fresh:], lp[:, -fresh:]))
    step_size = math.exp(sum(math.log(chain.step_size) for chain in chains) / len(chains))
    if old.misfit > BETTER * new.misfit:
        step_size = min(
            LONGEST_STEP, step_size * min(MOST_GAIN, (old.misfit + 1) / (new.misfit + 1)) ** STEP_POWER
        )
    travel_time = travel_time_for(new.whitening, positions)
    for chain in chains:
        chain.whitening, chain.layout = new.whitening, new.layout
        chain.step_size, chain.travel_time = step_size, travel_time

    # The new fit flatters itself on its own points, and the old one had fewer to learn from.
    flattering = discrepancy(whitened, lp)
    spread = (
        math.inf if fenced else 0.5 * (flattering + min(max(stale, flattering), MOST_FLATTERY * flattering))
    )
    needed = min(MOST_EFFECTIVE, FEWEST_EFFECTIVE + EFFECTIVE_PER_MISFIT * new.misfit) * math.sqrt(
        len(chains) / 4
    )
    # A fit that leaves next to nothing needs no further round, however much it has just learned.
    proven = spread < PROVEN and new.misfit < SMALL_MISFIT and lp.size >= FEWEST_PROVING
    settled = (proven or old.misfit < BETTER * new.misfit + SMALL_MISFIT) and thin * lp.size / time >= needed
    settled |= stale < PROVEN and not fenced and lp.size >= FEWEST_PROVING
    return Region(chains, new.whitening, fenced, spread, time, settled)


def _cloud(chains: list[Chain], fenced: bool) -> Cloud:
    return with_fences(cloud_of(chains)) if fenced else cloud_of(chains)


def _judge_last_fit(leader: Chain, whitened: Whitened, lp: Floats, fresh: int) -> tuple[Candidate, float]:
    """Its misfit and its discrepancy, on the draws that it has not seen."""
    unseen = np.arange(lp.size).reshape(lp.shape)[:, -fresh:].ravel()
    held_out = Whitened(*(part[unseen] for part in whitened))
    return Candidate(leader.whitening, held_out.misfit, leader.layout), discrepancy(held_out, lp[:, -fresh:])
