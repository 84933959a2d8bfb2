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
_NUDGED, _ENDS = 1 + NUDGE * np.arange(NUDGES + 1)[:, None], np.arange(PARTS + 1.0)


def is_beyond_rounding(prober: Prober, whitening: Whitening, start: Floats, end: Floats) -> bool:
    """Whether the density is noise at the position `end`, or anywhere between `start` and there."""
    nudged = _NUDGED * end
    firsts, length = np.zeros(1), 1.0
    for level in range(LEVELS):
        length /= PARTS
        shares = firsts[:, None] + length * _ENDS
        positions = start + shares.reshape(-1, 1) * (end - start)
        points = whitening.to_points(positions if level else np.concatenate([positions, nudged]))
        log_densities, gradients = prober(points)
        if not level and (np.abs(np.diff(log_densities[shares.size :], 3)) > ROUGH).any():
            return True
        found = whitening.whiten(points[: shares.size], gradients[: shares.size])
        heights = (log_densities[: shares.size] + found.log_jacobian).reshape(shares.shape)
        rises, slopes = (
            heights[:, 1:] - heights[:, :-1],
            (found.gradients @ (start - end)).reshape(shares.shape),
        )
        errors = np.abs(rises - length * (slopes[:, 1:] + slopes[:, :-1]) / 2)
        rough = errors > ERROR + SHARE * np.abs(rises)
        if not rough.any():
            return False
        firsts = shares[:, :-1][rough][-FOLLOWED:]
    return bool(rough.sum(1).max() >= NOISY)
