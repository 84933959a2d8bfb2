"""The step from a basis in which a dense curvature is diagonal, as that of a regression with many columns.

Two weights, such as the precisions of the noise and of the prior, have a basis that suits all their values.
A product with it then takes the place of a dense factorisation.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stanbounce.compilation.decorators import Floats, Integers, compiled, private_zeros
from stanbounce.compilation.vectors import add_scaled, dot, fill
from stanbounce.geometry.map import Pass
from stanbounce.targets.native import floats_at, indices_at, matrix_at


@dataclass(frozen=True)
class Rotation:
    members: Integers
    basis: Floats  # Its determinant is 1 or -1.
    inverse: Floats

    def native(self) -> tuple[Any, ...]:
        return self.members, self.basis, self.inverse, private_zeros(len(self.members))


NONE = Rotation(np.empty(0, np.uint32), np.empty((0, 0)), np.empty((0, 0)))


@compiled
def run(table: Any, at: int, which: int, vector: Floats) -> None:
    count = table[at + 1]
    members, work = indices_at(table[at], count), floats_at(table[at + 6], count)
    matrix = matrix_at(table[at + 4 if which == Pass.INVERSE.value else at + 2], count, count)
    if which == Pass.PULL_BACK.value:
        fill(work, 0.0)
        for m in range(count):
            add_scaled(work, vector[members[m]], matrix[m])
        for m in range(count):
            vector[members[m]] = work[m]
        return
    for m in range(count):
        work[m] = vector[members[m]]
    for m in range(count):
        vector[members[m]] = dot(matrix[m], work)
