"""The standard normal distribution, for the probability that a latent value has its observed sign."""

import math

import numpy as np
from scipy.special import erfcx

from stanbounce.compilation.decorators import Floats, compiled

_REACH, _KNOTS_PER_UNIT = 6.0, 16
_SLOPES = math.sqrt(2 / math.pi) / erfcx(np.arange(_REACH, -_REACH - 1, -1 / _KNOTS_PER_UNIT) / math.sqrt(2))
_FAR_TAIL = -20.0


@compiled
def log_probability(scores: Floats) -> float:
    """The sum of the log distribution function over `scores`. Most terms are multiplied, to save on logs."""
    total, product = 0.0, 1.0
    for score in scores:
        if score > 8.3:  # The probability rounds to 1.
            continue
        if score > _FAR_TAIL:
            product *= 0.5 * math.erfc(-math.sqrt(0.5) * score)
        else:
            small = 1.0 / (score * score)
            total += 0.5 * (math.log(small / (2.0 * math.pi)) - score * score)
            product *= 1.0 - small * (1.0 - 3.0 * small * (1.0 - 5.0 * small * (1.0 - 7.0 * small)))
        if product < 1e-200:
            total, product = total + math.log(product), 1.0
    return total + math.log(product)


@compiled
def rough_slope(score: float) -> float:
    """Of the log distribution function. It only steers proposals, so a table will do."""
    clipped = score if score > -_REACH else -_REACH  # Also for NaN, which must not become an index.
    place = (min(clipped, _REACH) + _REACH) * _KNOTS_PER_UNIT
    knot = np.uint64(place)
    below, above = _SLOPES[knot], _SLOPES[knot + np.uint64(1)]
    return below + (place - knot) * (above - below) + clipped - score


@compiled
def positive_normal(mean: float, rng: np.random.Generator) -> float:
    """A draw from `normal(mean, 1)` given that it is positive. In the tail the proposal is exponential."""
    if not mean < 0.0:
        value = -1.0
        while value < 0.0:
            value = mean + rng.standard_normal()
        return value
    rate = 0.5 * (math.sqrt(mean * mean + 4.0) - mean)
    while True:
        value = rng.standard_exponential() / rate
        if not 0.5 * (value - 1.0 / rate) ** 2 > rng.standard_exponential():
            return value
