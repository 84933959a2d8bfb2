"""Rules for the step size, the travel time and the number of transitions in a draw."""

import math

from stanbounce.compiled import Floats
from stanbounce.dynamics.whitening import Whitening

K = dict(ext=0.5, pv=3, both=0.3, kd=2, last=1, pref=0.7, pivot=1, fun=0.5, ins=1, pin=1, stall=2, aim=0.85, window=0.75, keep=0.7, ess=150, ess0=40, essm=500, verbose=0, T=1.0, T0=1.0, thin=1.4, delayed=0.18, d2=0.12, aic=3, hub=0.01, hubs=6, luck=3, prior=30, warp=1, cal=4, fit=500, growth=1, gain=1, sj=0.1, tj=0.4, tol=5, boost=0.3, steady=2, steady0=0.1)

QUARTER_TURN = math.pi / 2  # Takes a standard Gaussian to an independent draw.
LONGEST_STEP = QUARTER_TURN
MAX_STEPS = 1024
MAX_EVALUATIONS_PER_DRAW = 256
STEP_JITTER = 0.1
TIME_JITTER = 0.4


def travel_time_for(whitening: Whitening, positions: Floats) -> float:
    """A quarter turn along the widest coordinate or fitted direction."""
    flat = positions.reshape(-1, positions.shape[-1])
    widest = max(flat.var(0).max(), (flat @ whitening.directions.T).var(0).max(initial=0.0))
    luck = 1 + 0.5 * math.sqrt(4 * math.log(flat.shape[1] + 1) / len(flat))
    return K['T0'] * QUARTER_TURN * max(1.0, widest / luck) ** (0.5 * K["T"])


def transitions_per_draw(slowest_time: float, steps: float, discrepancy: float = 0) -> int:
    """Enough that about every other draw is a new one, which costs little efficiency."""
    return max(1, round(min(max(slowest_time / K["thin"], min(4, 1 + K["kd"] * discrepancy)), MAX_EVALUATIONS_PER_DRAW / steps)))
