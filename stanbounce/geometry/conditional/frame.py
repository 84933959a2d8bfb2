"""The model as a function of the scaled effects `v = T u`, without the priors of the non-centred ones."""

import numpy as np
from scipy import sparse

from stanbounce.compilation.decorators import Floats
from stanbounce.geometry.conditional.scaling import Scaling
from stanbounce.geometry.conditional.tape import Tape
from stanbounce.geometry.map import Cloud, Density


class Frame:
    """Its methods take rows. A coordinate that is not scaled, such as a hub, is the same as in a point."""

    def __init__(self, scaling: Scaling, tape: Tape, density: Density, prior: sparse.csr_array) -> None:
        """`prior` is the precision of the non-centred effects."""
        self.scaling, self.tape, self.density, self.prior = scaling, tape, density, prior
        mixed = scaling.rows != scaling.columns
        self.diagonal, self.mixed = scaling.nodes[~mixed], scaling.nodes[mixed]
        self.rows, self.columns = scaling.rows[mixed], scaling.columns[mixed]
        self.depth = int(np.bincount(self.rows, minlength=1).max())
        shape, entries = (len(self.diagonal), len(self.mixed)), np.arange(len(self.mixed))
        self.sum_rows, self.sum_columns = (
            sparse.csr_array((np.ones(len(entries)), (to, entries)), shape)
            for to in (self.rows, self.columns)
        )

    def of(self, cloud: Cloud) -> tuple[Floats, Floats]:
        """The scaled points, and the gradients of the potential there."""
        values = self.tape.values(cloud.points)
        scaled = values[:, self.diagonal] * cloud.points + self._mix(values, cloud.points, transposed=False)
        return scaled, self._pushed(values, *cloud)

    def gradients(self, scaled: Floats) -> Floats:
        """Of the potential, by one evaluation for each row."""
        values = self.tape.values(scaled)
        points = self._solve(values, scaled, transposed=False)
        return self._pushed(values, points, self.density.gradient(points))

    def _pushed(self, values: Floats, points: Floats, gradients: Floats) -> Floats:
        return self._solve(values, -gradients - (self.prior @ points.T).T, transposed=True)

    def _mix(self, values: Floats, vectors: Floats, *, transposed: bool) -> Floats:
        """The product with the part of `T` that is off the diagonal."""
        source, total = (self.rows, self.sum_columns) if transposed else (self.columns, self.sum_rows)
        return (total @ (values[:, self.mixed] * vectors[:, source]).T).T

    def _solve(self, values: Floats, vectors: Floats, *, transposed: bool) -> Floats:
        """Each pass settles one more term of every correlated block."""
        diagonal = values[:, self.diagonal]
        solution = vectors / diagonal
        for _ in range(self.depth):
            solution = (vectors - self._mix(values, solution, transposed=transposed)) / diagonal
        return solution
