"""The monomials in which the tabulated map depends on its hubs."""

import heapq
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stanbounce.compilation.decorators import Floats, Integers, as_floats

SIZES = (7, 21, 38, 36, 36, 36)  # The monomials for one hub, for two, and so on.
# In standard deviations. Higher powers extrapolate badly, so their inputs level off early.
CURVED_REACH, STRAIGHT_REACH = 3.0, 12.0
EVEN_COST = 1.2  # Of each power of a hub, to which a hub adds more, the less that it matters.
RIDGE = 3e-3  # On each monomial, times the square of its degree.


class Basis(NamedTuple):
    """Each hub gives two inputs, `x / sqrt(1 + (x / reach)^2)`: the curved ones, and then the straight."""

    # The first monomial is 1. Each other is an earlier one times an input.
    earlier: Integers
    factors: Integers
    reach: Floats

    @classmethod
    def for_gains(cls, gains: Sequence[float]) -> "Basis":
        """A hub that explains more has higher powers."""
        costs, count = [EVEN_COST + 0.5 * math.log(max(gains) / gain) for gain in gains], len(gains)
        waiting = sorted((cost, 0, hub) for hub, cost in enumerate(costs))
        pairs = [(0, 0), *((0, count + hub) for hub in range(count))]
        while len(pairs) < SIZES[count - 1] + count:
            cost, earlier, hub = heapq.heappop(waiting)
            for later in range(hub, count):
                heapq.heappush(waiting, (cost + costs[later], len(pairs), later))
            pairs.append((earlier, hub))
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
