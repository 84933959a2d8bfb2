"""Telling real probability from what rounding has made of a model's density.

`dynamics/noise.py` describes such places. Further out the rounding can be total, and the density smooth again
but wrong. So the way there is tested too.
"""

import numpy as np

from stanbounce.compilation.decorators import Floats
from stanbounce.dynamics.noise import NUDGE, NUDGES, ROUGH
from stanbounce.geometry.whitening import Whitening
from stanbounce.warmup.probing import Prober

PARTS, LEVELS = 8, 4  # A rough stretch is cut into so many parts, so many times.
FOLLOWED = 3  # Rough stretches at each level, the nearest to the end.
# The error of the trapezium rule in a rough stretch: in log density, and as a share of its change.
ERROR, SHARE = 1.0, 0.2
NOISY = 3  # Rough parts of one last stretch. A step in the density makes only one.


def is_beyond_rounding(prober: Prober, whitening: Whitening, start: Floats, end: Floats) -> bool:
    """Whether the density is noise at the position `end`, or anywhere between `start` and there."""
    nudged = np.outer(1 + NUDGE * np.arange(NUDGES + 1), end)
    if np.any(np.abs(np.diff(prober(whitening.to_points(nudged))[0], 3)) > ROUGH):
        return True
    firsts, length = np.zeros(1), 1.0
    for _ in range(LEVELS):
        length /= PARTS
        shares = firsts[:, None] + length * np.arange(PARTS + 1)
        points = whitening.to_points(start + shares.reshape(-1, 1) * (end - start))
        log_densities, gradients = prober(points)
        found = whitening.whiten(points, gradients)
        rises = np.diff((log_densities + found.log_jacobian).reshape(shares.shape))
        slopes = (found.gradients @ (start - end)).reshape(shares.shape)
        errors = np.abs(rises - length * (slopes[:, 1:] + slopes[:, :-1]) / 2)
        rough = errors > ERROR + SHARE * np.abs(rises)
        if not rough.any():
            return False
        firsts = shares[:, :-1][rough][-FOLLOWED:]
    return bool(rough.sum(1).max() >= NOISY)
