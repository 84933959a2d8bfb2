"""The step from a basis in which a dense curvature is diagonal, as that of a regression with many columns.

Two weights, such as the precisions of the noise and of the prior, have a basis that suits all their values.
A product with it then takes the place of a dense factorisation.
"""

from dataclasses import dataclass

import numpy as np

from stanbounce.compilation.decorators import Floats, Integers, compiled
from stanbounce.compilation.layout import scratch
from stanbounce.compilation.vectors import add_scaled, dot, fill
from stanbounce.geometry.map import Pass


@dataclass(frozen=True)
class Rotation:
    members: Integers
    basis: Floats  # Its determinant is 1 or -1.
    inverse: Floats

    work = scratch(lambda self: len(self.members))


NONE = Rotation(np.empty(0, np.uint32), np.empty((0, 0)), np.empty((0, 0)))


@compiled
def run(step: Rotation, which: int, vector: Floats) -> None:
    members, work, count = step.members, step.work, len(step.members)
    matrix = step.inverse if which == Pass.INVERSE.value else step.basis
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
