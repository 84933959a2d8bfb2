"""Operations on vectors are NumPy's, on either side of the length at which their code changes."""

import numpy as np
import pytest

from stanbounce.compilation.decorators import compiled_entry
from stanbounce.compilation.lanes import LANES
from stanbounce.compilation.vectors import SHORT, add_scaled, dot


@compiled_entry
def project_out(vector, direction):
    part = dot(vector, direction)
    add_scaled(vector, -part, direction)
    return part


@pytest.mark.parametrize("size", [*range(2 * LANES + 2), SHORT, SHORT + 1, 3 * SHORT + 3])
def test_they_agree_and_stay_within_their_vectors(size):
    block = np.random.default_rng(size).random((2, size + LANES))
    expected, (vector, direction) = block.copy(), (row[:size] for row in block)
    part = vector @ direction
    expected[0, :size] -= part * direction
    assert project_out(vector, direction) == pytest.approx(part, rel=1e-14)
    np.testing.assert_allclose(block, expected, atol=1e-13)


@pytest.mark.parametrize("size", [LANES + 1, SHORT + 1])
def test_vectors_need_not_be_contiguous(size):
    vector, direction = np.random.default_rng(size).random((size, 2)).T
    direction = direction[::-1]
    part, before = vector @ direction, vector.copy()
    assert project_out(vector, direction) == pytest.approx(part, rel=1e-14)
    np.testing.assert_allclose(vector, before - part * direction, atol=1e-13)
