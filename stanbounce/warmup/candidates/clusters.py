"""Mixture components from the draws, where a few coordinates mix far more slowly than the rest.

Such coordinates are often bimodal, as the scales of rival predictors are under a horseshoe prior. The valley
is too shallow to keep the chains apart, and too deep for most trajectories.
"""

from dataclasses import replace

import numpy as np

from stanbounce.dynamics.kernel import Kernel
from stanbounce.geometry.clusters import fit_clusters
from stanbounce.warmup.candidates.trajectories import travel_time_for
from stanbounce.warmup.pilot import PILOT, Pilot
from stanbounce.warmup.score import Trial, autocorrelations, standardised
from stanbounce.warmup.search.summits import MAX_MODES

SLOW = 8.0  # An autocorrelation time, in transitions.
MOST_SLOW = 12  # Coordinates.


def with_clusters(group: Pilot, leader: Trial) -> Kernel | None:
    kernel, positions = leader.kernel, np.array([chain.points for chain in group.chains])
    if not SLOW < leader.time < np.inf or positions[:, :, 0].size < 4 * PILOT:
        return None
    series = standardised(positions := kernel.whitening.to_positions(positions))
    if not (np.isfinite(series).all() and series.any((0, 1)).all()):
        return None
    rows, positions = (own.reshape(-1, own.shape[2]) for own in (series, positions))
    order = np.argsort(-(found := autocorrelations(series)[0]))[: MOST_SLOW - 2]
    slow = order[found[order] >= min(0.3 * found.max(), found.max())]
    # A jump would seldom be accepted if it left behind what moves with them.
    explained = ((np.linalg.qr(rows[:, slow])[0].T @ rows) ** 2).sum(0) / len(rows)
    explained[slow] = 0.0
    order = np.argsort(-explained)[: MOST_SLOW - len(slow)]
    slow = np.append(slow, order[explained[order] > 0.04 + 3 * len(slow) / len(rows)])
    clusters = fit_clusters(positions[:, slow], min(MAX_MODES, len(rows) // 80))
    components = kernel.components + clusters.components(slow, rows.shape[1], 4 * kernel.components[0].weight)
    positions[:, slow] = 0.0  # Trajectories need no longer cross them.
    time = travel_time_for(kernel.whitening, positions)
    jumps = int(np.clip(leader.steps / 2, 2, MOST_SLOW))
    return replace(kernel, components=components, jumps=jumps, travel_time=time)
