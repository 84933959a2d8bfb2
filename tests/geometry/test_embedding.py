"""A fit to a few coordinates acts the same among many, and leaves the others alone."""

import numpy as np

from stanbounce.geometry.diagonal import Diagonal
from stanbounce.geometry.embedding import embedded
from stanbounce.geometry.low_rank import LowRank
from stanbounce.geometry.warp.transform import Warp
from stanbounce.geometry.whitening import Whitening


def test_positions_gradients_and_jacobians_are_those_of_the_few():
    rng, members = np.random.default_rng(1), np.array([1, 4, 6])
    tables = 0.3 * rng.standard_normal((3, 3, 3))
    tables[:, 1:, 2] = 0.0  # The parent depends on no parent.
    warp = Warp(
        np.array([2]), *tables, np.array([0.3, -0.2, 0]), np.array([0, 0.5, 0.2]), np.array([[-2.0], [3]])
    )
    stretch = LowRank(np.array([[0.6, 0, 0.8]]), np.array([2.0]))
    few = Whitening.of(warp, stretch, Diagonal(rng.standard_normal(3), np.array([1.0, 2, 3])))
    points, gradients = rng.standard_normal((2, 20, 8))
    expected = few.whiten(points[:, members], gradients[:, members])
    whole = embedded(few, members, 8)
    found = whole.whiten(points, gradients)
    points[:, members], gradients[:, members] = expected.positions, -expected.gradients
    np.testing.assert_allclose(found.positions, points)
    np.testing.assert_allclose(found.gradients, -gradients)
    np.testing.assert_allclose(
        found.log_jacobian + whole.log_volume(), expected.log_jacobian + few.log_volume()
    )
