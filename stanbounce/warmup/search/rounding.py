"""Telling real probability from what rounding has made of a model's density.

`dynamics/noise.py` describes such places. Further out the rounding can be total, and the density smooth again
but wrong. So the way there is tested too.
"""

from dataclasses import dataclass

import numpy as np

from stanbounce.compilation.decorators import Floats
from stanbounce.dynamics.chain import ChainState
from stanbounce.dynamics.noise import NUDGE, NUDGES, ROUGH
from stanbounce.geometry.whitening import Whitening
from stanbounce.warmup.probing import Prober, Probing

PARTS = 8  # A stretch on which the trapezium rule fails is cut into so many, four times over.


@dataclass(frozen=True)
class Verdict:
    state: ChainState
    found: bool


@dataclass(frozen=True)
class IsBeyondRounding(Probing):
    whitening: Whitening
    ways: Floats  # (way, start or end, dimension), as points.

    result = Verdict

    def probe(self, prober: Prober, rng: np.random.Generator) -> Verdict:
        ways = self.whitening.to_positions(self.ways)
        return Verdict(self.state, any(is_beyond_rounding(prober, self.whitening, *way) for way in ways))


def is_beyond_rounding(prober: Prober, whitening: Whitening, start: Floats, end: Floats) -> bool:
    """Whether the density is noise at the position `end`, or anywhere between `start` and there."""
    nudged = (1 + NUDGE * np.arange(NUDGES + 1)[:, None]) * end
    firsts, length = np.zeros(1), 1.0
    for level in range(4):
        length /= PARTS
        shares = firsts[:, None] + length * np.arange(PARTS + 1.0)
        positions = start + shares.reshape(-1, 1) * (end - start)
        points = whitening.to_points(positions if level else np.concatenate([positions, nudged]))
        log_densities, gradients = prober(points)
        if not level and (np.abs(np.diff(log_densities[shares.size :], 3)) > ROUGH).any():
            return True
        found = whitening.whiten(points[: shares.size], gradients[: shares.size])
        heights = (log_densities[: shares.size] + found.log_jacobian).reshape(shares.shape)
        rises, slopes = np.diff(heights), (found.gradients @ (start - end)).reshape(shares.shape)
        rough = np.abs(rises - length * (slopes[:, 1:] + slopes[:, :-1]) / 2) > 1 + np.abs(rises) / 5
        if not rough.any():
            return False
        firsts = shares[:, :-1][rough][-3:]  # The nearest to the end.
    return bool(rough.sum(1).max() > 2)  # A step in the density makes only one part rough.
