"""The tabulated map: `u = m + exp(s) w`, where `(I + N) w = z` for a strictly lower triangular `N`.

`m`, `s` and the entries of `N` are polynomials in the parents, which pass through unchanged. Each parent is
first standardised and squashed, so that the map levels off far from the places where it was measured.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from stanbounce.compilation.decorators import (
    Floats,
    Integers,
    as_floats,
    as_integers,
    compiled,
    private_zeros,
)
from stanbounce.compilation.exponential import exp
from stanbounce.compilation.vectors import add_scaled, copy, dot, fill
from stanbounce.geometry.map import LatentMap, Pass
from stanbounce.targets.native import floats_at, indices_at, integers_at, matrix_at

_ENTRY_WORK, _PRODUCT_WORK = 1.0, 0.1  # For an entry of `N`, and for each number in the table.


@compiled
def _look_up(table: Any, vector: Floats) -> None:
    """Find the monomials and then the polynomials. The slopes of the squashed parents are kept too."""
    count, parents = table[9], integers_at(table[0], table[1])
    centre, spread = floats_at(table[2], len(parents)), floats_at(table[4], len(parents))
    reach = floats_at(table[4], table[5])[len(parents) :]
    earlier, factors = integers_at(table[6], count), integers_at(table[8], count)
    values, monomials = floats_at(table[18], table[19]), floats_at(table[22], count)
    own, coefficients = matrix_at(table[24], 2, len(parents)), matrix_at(table[16], count, len(values))
    for h in range(len(parents)):
        standard = (vector[parents[h]] - centre[h]) / spread[h]
        shrink = 1.0 / math.sqrt(1.0 + (standard / reach[h]) ** 2)
        own[0, h], own[1, h] = standard * shrink, shrink**3 / spread[h]
    monomials[0] = 1.0
    copy(values, coefficients[0])
    for j in range(1, count):
        monomials[j] = monomials[earlier[j]] * own[0, factors[j]]
        add_scaled(values, monomials[j], coefficients[j])


@compiled
def _pull_on_parents(table: Any, gradient: Floats) -> None:
    count, parents = table[9], integers_at(table[0], table[1])
    earlier, factors = integers_at(table[6], count), integers_at(table[8], count)
    pulls, monomials = floats_at(table[20], table[21]), floats_at(table[22], count)
    own, coefficients = matrix_at(table[24], 2, len(parents)), matrix_at(table[16], count, len(pulls))
    by_monomial = floats_at(table[26], count)
    fill(by_monomial, 0.0)
    for j in range(count - 1, 0, -1):
        pull = by_monomial[j] + dot(coefficients[j], pulls)
        by_monomial[earlier[j]] += pull * own[0, factors[j]]
        gradient[parents[factors[j]]] += pull * monomials[earlier[j]] * own[1, factors[j]]


def _passes(table: Any, which: int, source: int, out: int, size: int) -> float:
    count, result, log_jacobian = table[11], floats_at(out, size), 0.0
    latent, starts = integers_at(table[10], count), indices_at(table[12], count + 1)
    columns, values = indices_at(table[14], table[15]), floats_at(table[18], table[19])
    pulls, work = floats_at(table[20], table[21]), matrix_at(table[28], 3, count)
    entries, entry_pulls = values[2 * count :], pulls[2 * count :]
    w, scales, w_pulls = work[0], work[1], work[2]
    copy(result, floats_at(source, size))
    if which == Pass.PULL_BACK.value:
        for i in range(count):
            pulls[i], w_pulls[i] = result[latent[i]], result[latent[i]] * scales[i]
            pulls[count + i] = w_pulls[i] * w[i] - 1.0
        for i in range(count - 1, -1, -1):
            result[latent[i]] = pull = w_pulls[i]
            for e in range(starts[i], starts[i + 1]):
                w_pulls[columns[e]] -= entries[e] * pull
                entry_pulls[e] = -pull * w[columns[e]]
        _pull_on_parents(table, result)
        return 0.0
    _look_up(table, result)
    for i in range(count):
        scales[i], log_jacobian, total = exp(values[count + i]), log_jacobian + values[count + i], 0.0
        for e in range(starts[i], starts[i + 1]):
            total += entries[e] * w[columns[e]]
        if which == Pass.FORWARD.value:
            w[i] = result[latent[i]] - total
            result[latent[i]] = values[i] + scales[i] * w[i]
        else:
            w[i] = (result[latent[i]] - values[i]) / scales[i]
            result[latent[i]] = w[i] + total
    return log_jacobian


@dataclass(frozen=True)
class Tabulated(LatentMap):
    given: Integers  # The parents.
    latent: Integers  # The coordinate of each row.
    starts: Integers  # Of the rows of `N`, and the end of the last.
    columns: Integers
    coefficients: Floats  # (monomial, polynomial): those of `m`, of `s`, and of the entries of `N`.
    # As `Basis` describes them.
    earlier: Integers
    factors: Integers
    reach: Floats
    # Of each input: its parent, and how that is standardised.
    inputs: Integers
    centre: Floats
    spread: Floats

    passes = _passes

    def cost(self) -> float:
        return _ENTRY_WORK * len(self.columns) + _PRODUCT_WORK * self.coefficients.size + 4 * len(self.latent)

    def arrays(self) -> list[Any]:
        (monomials, polynomials), parents = self.coefficients.shape, len(self.inputs)
        sizes = polynomials, polynomials, monomials, 2 * parents, monomials, 3 * len(self.latent)
        return [
            *(as_integers(self.inputs), as_floats(self.centre), as_floats([self.spread, self.reach])),
            *map(as_integers, (self.earlier, self.factors, self.latent)),
            *(self.starts.astype(np.uint32), self.columns.astype(np.uint32), as_floats(self.coefficients)),
            *map(private_zeros, sizes),
        ]
