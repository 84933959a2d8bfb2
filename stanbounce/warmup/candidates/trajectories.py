"""The trajectories that may replace the baseline's trees: HMC of a set length, and delayed bounces."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from stanbounce.compilation.decorators import Floats
from stanbounce.dynamics.kernel import MAX_STEPS, Kernel
from stanbounce.dynamics.no_u_turn import MAX_DEPTH
from stanbounce.geometry.clusters import Clusters
from stanbounce.geometry.moments import centred_rows, row_mean
from stanbounce.geometry.whitening import Whitening
from stanbounce.warmup.baseline import nuts
from stanbounce.warmup.chains import QUARTER_TURN, Tuning

TIME_JITTER = 0.4  # The share by which a travel time varies at random.
# A delayed quarter turn makes up for this much spread in the log ratio. With more than three turns' worth,
# the chain would stick in the tails.
SPREAD_PER_TURN = 0.135
NEARLY_GAUSSIAN = 3 * SPREAD_PER_TURN
OVERSHOOT = 0.12  # Radians past the quarter turn. An odd number of turns is then slightly antithetic.
EXCURSION_SHARE = 0.08  # Of delayed draws, which include a leapfrog trajectory.


def hmc(tuning: Tuning, budget: int = MAX_STEPS) -> Kernel:
    """An unstable trajectory halves its step for as long as the budget allows."""
    return replace(
        nuts(tuning.whitening, tuning.step_size, budget, tuning.clusters),
        no_u_turn=False,
        step_size=tuning.step_size,
        travel_time=tuning.travel_time,
        time_jitter=TIME_JITTER,
        max_halvings=2 * MAX_DEPTH,
    )


def delayed(tuning: Tuning, excursions: bool) -> Kernel:
    turns = 1 + int(tuning.spread / SPREAD_PER_TURN)
    turn = QUARTER_TURN + OVERSHOOT * (turns % 2)
    return replace(
        hmc(tuning._replace(step_size=turn, travel_time=turn)),
        surrogate="gaussian",
        integrator="delayed",
        step_jitter=0.0,
        time_jitter=0.0,
        transitions_per_draw=turns,
        excursion_share=excursions * EXCURSION_SHARE / turns,
        excursion_step=min(tuning.step_size, QUARTER_TURN / 2),
        excursion_time=QUARTER_TURN + 2 * OVERSHOOT,
    )


def travel_time_for(whitening: Whitening, positions: Floats, clusters: Sequence[Clusters] = ()) -> float:
    """Long enough to move along the widest coordinate, fitted direction or principal component.

    A whole quarter turn along it would take the others towards a half turn, which only changes their signs.
    This is about the time that makes the slower of the two cheapest.
    """
    flat = centred_rows(positions.reshape(-1, positions.shape[-1]))
    for block in clusters:  # Hops cross those.
        flat[:, block.coordinates] = 0.0
    widest = max(
        row_mean(flat**2).max(), row_mean((flat @ whitening.stretch.directions.T) ** 2).max(initial=0.0)
    )
    widest /= 1 + math.sqrt(math.log(flat.shape[1] + 1) / len(flat))  # The largest of many is high by chance.
    if flat.shape[1] > whitening.rank + 1 and len(flat) >= 100:
        widest = max(widest, principal_variance(*np.array_split(flat, 2)))
    width = math.sqrt(widest) if 1 < widest < math.inf else 1.0
    return max(QUARTER_TURN * math.sqrt(width), width)


def principal_variance(fitted: Floats, held: Floats) -> float:
    """Of some centred rows, along the leading component of others. Along their own it would be noise."""
    direction = fitted[0]
    for _ in range(8):
        direction = fitted @ direction @ fitted
        direction /= math.sqrt(direction @ direction) + 1e-300
    return float(np.square(held @ direction).mean())
