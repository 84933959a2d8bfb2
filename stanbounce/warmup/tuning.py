"""Rules for the step size, the travel time and the number of transitions in a draw."""

import math

import numpy as np

from stanbounce.compilation.decorators import Floats
from stanbounce.geometry.moments import centred_rows, row_mean
from stanbounce.geometry.whitening import Whitening

QUARTER_TURN = math.pi / 2  # Takes a standard Gaussian to an independent draw.
LONGEST_STEP = QUARTER_TURN
SMOOTH_AIM = 0.85  # The mean accept_stat that the step size is steered to, without bounces.
BOUNCING_AIM = 0.8
ROUND_GAIN = 6.0  # Steering's gain, summed over a round. It can shrink a step a hundredfold.
STEP_JITTER = 0.1
TIME_JITTER = 0.4
MAX_STEPS = 1024  # In one trajectory.
MAX_STEPS_PER_DRAW = 256  # Beyond this, a draw gets no more than one transition.
TIME_PER_DRAW = 1.4  # The autocorrelation time, in draws, that a draw's transitions aim at.
# Transitions for each unit of discrepancy, and the most that it may call for.
DOUBT, MOST_FOR_DOUBT = 2.0, 4.0
FEWEST_FOR_COMPONENT, POWER_ITERATIONS = 100, 6  # Draws from which a principal component is more than noise.


def travel_time_for(whitening: Whitening, positions: Floats) -> float:
    """Long enough to move along the widest coordinate, fitted direction or principal component.

    A whole quarter turn along it would take the others towards a half turn, which only changes their signs.
    This is about the time that makes the slower of the two cheapest.
    """
    flat = centred_rows(positions.reshape(-1, positions.shape[-1]))
    widest = max(
        row_mean(flat**2).max(), row_mean((flat @ whitening.stretch.directions.T) ** 2).max(initial=0.0)
    )
    widest /= 1 + math.sqrt(math.log(flat.shape[1] + 1) / len(flat))  # The largest of many is high by chance.
    if flat.shape[1] > whitening.rank + 1 and len(flat) >= FEWEST_FOR_COMPONENT:
        widest = max(widest, _held_out_principal_variance(flat))
    width = math.sqrt(widest) if 1 < widest < math.inf else 1.0
    return max(QUARTER_TURN * math.sqrt(width), width)


def _held_out_principal_variance(deviations: Floats) -> float:
    """The variance of one half of the rows along the other half's leading component."""
    fitted, held = deviations[: len(deviations) // 2], deviations[len(deviations) // 2 :]
    direction = fitted[0]
    for _ in range(POWER_ITERATIONS):
        direction = fitted @ direction @ fitted
        direction /= math.sqrt(direction @ direction) + 1e-300
    return float(np.square(held @ direction).sum()) / len(held)


def transitions_per_draw(slowest_time: float, steps: float, discrepancy: float) -> int:
    """Enough that most draws are new ones, which costs little efficiency and repays the warm-up.

    Far from Gaussian, the slowest moves are rare visits to a tail that a short warm-up cannot time.
    """
    wanted = max(slowest_time / TIME_PER_DRAW, min(MOST_FOR_DOUBT, 1 + DOUBT * discrepancy))
    return max(1, round(min(wanted, MAX_STEPS_PER_DRAW / steps)))
