"""The tabulated map: `u = m + exp(s) w`, where `(I + N) w = z` for a strictly lower triangular `N`.

`m`, `s` and the entries of `N` are polynomials in the parents, which pass through unchanged. Each parent is
first standardised and squashed, so that the map levels off far from the places where it was measured.
"""

import math
from dataclasses import dataclass

from stanbounce.compilation.decorators import Floats, Integers, compiled, private_zeros
from stanbounce.compilation.exponential import exp
from stanbounce.compilation.layout import derived, scratch
from stanbounce.compilation.vectors import add_scaled, copy, dot, fill
from stanbounce.geometry.map import LatentMap, Pass
from stanbounce.targets.native import floats_at

_ENTRY_WORK, _PRODUCT_WORK = 1.0, 0.1  # For an entry of `N`, and for each number in the table.


@compiled
def _look_up(table: "Tabulated", vector: Floats) -> None:
    """Find the monomials and then the polynomials. The slopes of the squashed parents are kept too."""
    for h in range(len(table.inputs)):
        standard = (vector[table.inputs[h]] - table.centre[h]) / table.spread[h]
        shrink = 1.0 / math.sqrt(1.0 + (standard / table.reach[h]) ** 2)
        table.squashed[h], table.slopes[h] = standard * shrink, shrink**3 / table.spread[h]
    table.monomials[0] = 1.0
    copy(table.values, table.coefficients[0])
    for j in range(1, len(table.monomials)):
        table.monomials[j] = table.monomials[table.earlier[j]] * table.squashed[table.factors[j]]
        add_scaled(table.values, table.monomials[j], table.coefficients[j])


@compiled
def _pull_on_parents(table: "Tabulated", gradient: Floats) -> None:
    fill(table.monomial_pulls, 0.0)
    for j in range(len(table.monomials) - 1, 0, -1):
        earlier, factor = table.earlier[j], table.factors[j]
        pull = table.monomial_pulls[j] + dot(table.coefficients[j], table.pulls)
        table.monomial_pulls[earlier] += pull * table.squashed[factor]
        gradient[table.inputs[factor]] += pull * table.monomials[earlier] * table.slopes[factor]


def _passes(table: "Tabulated", which: int, source: int, out: int, size: int) -> float:
    count, result, log_jacobian = len(table.latent), floats_at(out, size), 0.0
    latent, starts, columns = table.latent, table.starts, table.columns
    values, pulls = table.values, table.pulls
    entries, entry_pulls = values[2 * count :], pulls[2 * count :]
    w, scales, w_pulls = table.work[0], table.work[1], table.work[2]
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

    squashed = scratch(lambda self: len(self.inputs))
    slopes = scratch(lambda self: len(self.inputs))
    monomials = scratch(lambda self: len(self.coefficients))
    monomial_pulls = scratch(lambda self: len(self.coefficients))
    values = scratch(lambda self: self.coefficients.shape[1])  # Of the polynomials.
    pulls = scratch(lambda self: self.coefficients.shape[1])
    work = derived(lambda self: private_zeros(3, len(self.latent)))
    passes = _passes

    def cost(self) -> float:
        return _ENTRY_WORK * len(self.columns) + _PRODUCT_WORK * self.coefficients.size + 4 * len(self.latent)
