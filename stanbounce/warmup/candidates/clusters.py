"""Mixtures for small blocks of coordinates that mix far more slowly than the rest.

Such a block is often bimodal, as the scales of rival predictors are under a horseshoe prior, or an item whose
discrimination may change sign. Each gets hops of its own, so that the blocks can change one at a time.
The slowest coordinates of all share one more, since a rare rival correlates with nothing.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from stanbounce.compilation.decorators import Floats, Integers
from stanbounce.dynamics.kernel import Kernel
from stanbounce.geometry.clusters import Clusters, first_labels, fit_clusters
from stanbounce.warmup.candidates.trajectories import travel_time_for
from stanbounce.warmup.chains import Chain, apart
from stanbounce.warmup.pilot import PILOT, Pilot
from stanbounce.warmup.probing import Evaluate
from stanbounce.warmup.score import Trial, autocorrelations, measured, standardised, winner
from stanbounce.warmup.search.summits import MAX_MODES, FittedMode

SLOW = 8.0  # An autocorrelation time, in transitions.
MOST_SLOW = 12  # Coordinates in a block, and blocks.
# The correlation of a coordinate with itself, so many draws later, that makes it slow. As much with a
# slow one brings it into that one's block.
LINKED, LAG = 0.3, 4
MOST_LOSS = 6.0  # Of log density, when draws of two modes exchange a block. More shows that it is not all.


def clustered(pilot: Pilot, group: list[Chain], leader: Trial, has_modes: bool) -> Trial | None:
    """A kernel with such blocks, if it is the better. `group` has the chains of the leader's first mode."""
    points = np.array([chain.points for chain in group])
    if not SLOW < leader.time < np.inf:
        return None
    # Chains that come from other modes may bring other clusters.
    plain = replace(leader.kernel, transitions_per_draw=1)
    arrived = pilot.run(plain, 2 * PILOT).points if has_modes else points[:0]
    more = [np.resize(own[len(own) // 2 :], points[0].shape) for own in arrived]
    if not (kernel := _with_clusters(np.array([*points, *more]), leader)):
        return None
    rival = measured(pilot, kernel, 2 * PILOT)
    return rival if winner(leader, rival, pilot.outline.work) is rival else None


def as_block(pilot: Pilot, first: FittedMode, mode: FittedMode) -> Clusters | None:
    """For a mode that differs in only a few coordinates, if the two can exchange those at little loss.

    A jump to its own fit is seldom accepted if both fits are poor, as their errors do not cancel.
    """
    differs = apart(first.draws, mode.draws) > 1.5
    if not (min(first.spread, mode.spread) > 1 and 0 < differs.sum() <= min(MOST_SLOW, len(differs) / 4)):
        return None
    draws = np.array([first.draws, mode.draws[-len(first.draws) :]])
    exchanged = pilot.ask(Evaluate, np.where(differs, draws[::-1], draws)).log_densities
    if not np.median(exchanged.sum(0) - first.lp - mode.lp[-len(first.lp) :]) > -MOST_LOSS:
        return None
    labels = np.repeat([0, 1], len(first.lp))
    return fit_clusters(np.flatnonzero(differs), np.concatenate(draws[:, :, differs]), labels)


def _with_clusters(points: Floats, leader: Trial) -> Kernel | None:
    """`points` is (chain, draw, coordinate)."""
    kernel, clusters = leader.kernel, leader.kernel.clusters
    series = standardised(positions := kernel.whitening.to_positions(points))
    if points[:, :, 0].size < 4 * PILOT or not (np.isfinite(series).all() and series.any((0, 1)).all()):
        return None
    positions, blocks = positions.reshape(-1, points.shape[2]), list(_blocks(series))
    whitened = not kernel.other_modes
    for block in blocks:
        own = positions[:, block] if whitened else np.concatenate(points[:, :, block])
        labels = first_labels(own, min(MAX_MODES, len(block) + 2, len(own) // 80))
        clusters += (replace(fit_clusters(block, own, labels), whitened=whitened),)
    rounds = max(1, int(min(leader.steps / 2, MOST_SLOW) / len(clusters)))
    time = travel_time_for(kernel.whitening, positions, clusters)
    return replace(kernel, clusters=clusters, jumps=rounds, travel_time=time)


def _blocks(series: Floats) -> Iterator[Integers]:
    """The slowest coordinate that is left, with those that move with it, without which it could not jump."""
    rows, slowness = series.reshape(-1, series.shape[2]), autocorrelations(series, LAG)
    least = min(LINKED, slowness.max())
    yield np.argsort(-slowness)[:MOST_SLOW]
    for _ in range(MOST_SLOW):
        if slowness.max() >= least:
            links = np.abs(rows[:, slowness.argmax()] @ rows) / len(rows)
            block = np.argsort(-links)[:MOST_SLOW]
            slowness[block := block[links[block] > LINKED]] = -np.inf
            yield block
