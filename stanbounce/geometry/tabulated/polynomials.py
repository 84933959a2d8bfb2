"""The monomials in which the tabulated map depends on its parents."""

import heapq
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stanbounce.compilation.decorators import Floats, Integers, as_floats

SIZES = (7, 21, 38, 36, 36, 36)  # The monomials for one parent, for two, and so on.
# In standard deviations. Higher powers extrapolate badly, so their inputs level off early.
CURVED_REACH, STRAIGHT_REACH = 3.0, 12.0
EVEN_COST = 1.2  # Of each power of a parent, to which a parent adds more, the less that it matters.
RIDGE = 3e-3  # On each monomial, times the square of its degree.


class Basis(NamedTuple):
    """Each parent gives two inputs, `x / sqrt(1 + (x / reach)^2)`: the curved ones, and then the straight."""

    # The first monomial is 1. Each other is an earlier one times an input.
    earlier: Integers
    factors: Integers
    reach: Floats

    @classmethod
    def for_gains(cls, gains: Sequence[float]) -> "Basis":
        """A parent that explains more has higher powers."""
        costs, count = [EVEN_COST + 0.5 * math.log(max(gains) / gain) for gain in gains], len(gains)
        waiting = sorted((cost, 0, parent) for parent, cost in enumerate(costs))
        pairs = [(0, 0), *((0, count + parent) for parent in range(count))]
        while len(pairs) < SIZES[count - 1] + count:
            cost, earlier, parent = heapq.heappop(waiting)
            for later in range(parent, count):
                heapq.heappush(waiting, (cost + costs[later], len(pairs), later))
            pairs.append((earlier, parent))
        earlier_ones, factors = np.array(pairs).T.copy()
        return cls(earlier_ones, factors, np.repeat([CURVED_REACH, STRAIGHT_REACH], count))

    def regression(self, standard: Floats) -> Floats:
        """(monomial, place): what takes values at these places to coefficients. The bulk matters most."""
        inputs = np.tile(standard, 2)
        inputs /= np.sqrt(1 + (inputs / self.reach) ** 2)
        design, degrees = np.ones((len(self.earlier), len(standard))), np.zeros(len(self.earlier))
        for j in range(1, len(design)):
            design[j] = design[self.earlier[j]] * inputs[:, self.factors[j]]
            degrees[j] = degrees[self.earlier[j]] + (self.factors[j] < standard.shape[1])
        weighted = design / (1 + (standard**2).mean(1))
        return as_floats(np.linalg.solve(weighted @ design.T + RIDGE * np.diag(degrees**2), weighted))
