"""The model as a function of the scaled effects `v = T u`, without the priors of the non-centred ones."""

from functools import cached_property

import numpy as np
from scipy import sparse

from stanbounce.compilation.decorators import Floats
from stanbounce.geometry.conditional.patterns import Matrix
from stanbounce.geometry.conditional.scaling import Scaling
from stanbounce.geometry.conditional.tape import Tape
from stanbounce.geometry.map import Cloud, Density


class Frame:
    """Its methods take rows. A coordinate that is not scaled, such as a parent, is the same as in a point."""

    def __init__(self, scaling: Scaling, tape: Tape, density: Density, prior: Matrix) -> None:
        """`prior` is the precision of the non-centred effects."""
        self.scaling, self.tape, self.density, self.prior = scaling, tape, density, prior
        mixed = scaling.rows != scaling.columns
        self.diagonal, self.mixed = scaling.nodes[~mixed], scaling.nodes[mixed]
        self.rows, self.columns = scaling.rows[mixed], scaling.columns[mixed]
        self.depth = int(np.bincount(self.rows, minlength=1).max())
        joined = prior.rows != prior.columns
        self._own_prior = prior._replace(entries=prior.entries * ~joined).times(np.ones(prior.size))
        self._whole_prior = prior.for_scipy().tocsr() if joined.any() else None

    @cached_property
    def _sums(self) -> list[sparse.csr_array]:
        """Of the entries off the diagonal, by row and by column."""
        shape, entries = (len(self.diagonal), len(self.mixed)), np.arange(len(self.mixed))
        return [
            sparse.csr_array((np.ones(len(entries)), (to, entries)), shape)
            for to in (self.rows, self.columns)
        ]

    def of(self, cloud: Cloud) -> tuple[Floats, Floats]:
        """The scaled points, and the gradients of the potential there."""
        values = self.tape.values(cloud.points)
        scaled = values[:, self.diagonal] * cloud.points
        if self.depth:
            scaled += self._mix(values, cloud.points, transposed=False)
        return scaled, self._pushed(values, *cloud)

    def gradients(self, scaled: Floats) -> Floats:
        """Of the potential, by one evaluation for each row."""
        values = self.tape.values(scaled)
        points = self._solve(values, scaled, transposed=False)
        return self._pushed(values, points, self.density.gradient(points))

    def _pushed(self, values: Floats, points: Floats, gradients: Floats) -> Floats:
        pushes = self._own_prior * points if self._whole_prior is None else (self._whole_prior @ points.T).T
        return self._solve(values, -gradients - pushes, transposed=True)

    def _mix(self, values: Floats, vectors: Floats, *, transposed: bool) -> Floats:
        """The product with the part of `T` that is off the diagonal."""
        source, total = (self.rows, self._sums[1]) if transposed else (self.columns, self._sums[0])
        return (total @ (values[:, self.mixed] * vectors[:, source]).T).T

    def _solve(self, values: Floats, vectors: Floats, *, transposed: bool) -> Floats:
        """Each pass settles one more term of every correlated block."""
        diagonal = values[:, self.diagonal]
        solution = vectors / diagonal
        for _ in range(self.depth):
            solution = (vectors - self._mix(values, solution, transposed=transposed)) / diagonal
        return solution
