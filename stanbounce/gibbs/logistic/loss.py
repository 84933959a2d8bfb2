"""The logistic loss, which is minus the log likelihood, along a line through the linear predictor.

A slice sampler needs only to know on which side of its level a point lies. One pass over the rows gives three
derivatives of the loss, and they bound it all along the line. The bounds nearly always tell, and the loss is
computed when they do not, so nothing is approximated.
"""

import math
from typing import NamedTuple

import numpy as np

from stanbounce.compilation.decorators import Floats, compiled, compiled_sum
from stanbounce.targets.logistic import BLOCK, small_odds


class Line(NamedTuple):
    """The predictor is `logits + change * values`."""

    logits: Floats
    values: Floats
    events: float  # The product of `values` with the outcomes.
    largest: float  # Of `abs(values)`.


class Expansion(NamedTuple):
    slope: float
    curvature: float
    third: float


@compiled_sum
def expand(line: Line) -> Expansion:
    slope, curvature, third = 0.0, 0.0, 0.0
    logits, values = line.logits, line.values
    for i in range(len(logits)):
        odds, value = small_odds(logits[i]), values[i]
        likelier = 1.0 / (1.0 + odds)
        probability = likelier if logits[i] > 0.0 else odds * likelier
        information = odds * likelier * likelier * value * value
        slope += probability * value
        curvature += information
        third += information * value * (1.0 - 2.0 * probability)
    return Expansion(slope - line.events, curvature, third)


@compiled_sum
def rise(line: Line, change: float) -> float:
    total, count = -change * line.events, len(line.logits)
    for first in range(0, count, BLOCK):
        before, after = 1.0, 1.0
        for i in range(np.uint64(first), np.uint64(min(first + BLOCK, count))):
            logit = line.logits[i]
            moved = logit + change * line.values[i]
            total += (moved if moved > 0.0 else 0.0) - (logit if logit > 0.0 else 0.0)
            before *= 1.0 + small_odds(logit)
            after *= 1.0 + small_odds(moved)
        total += math.log(after / before)
    return total


@compiled
def rise_bounds(line: Line, expansion: Expansion, change: float) -> tuple[float, float]:
    """The third and fourth derivatives of `log(1 + exp(x))` are no larger in size than the second.

    So where no row's predictor moves by more than `reach`, the curvature changes by a factor of at most
    `exp(reach)`. Integrating that twice gives the first bound, and four times the remainder of the cubic.
    """
    reach = line.largest * abs(change)
    linear, square = expansion.slope * change, expansion.curvature * change * change
    least = linear + square / (2.0 + reach)
    if reach > 4.0:
        return least, math.inf
    cubic = linear + square / 2 + expansion.third * change * change * change / 6
    remainder = square * reach * reach / (24.0 - 4.8 * reach)
    return max(least, cubic - remainder), cubic + remainder
