"""Arithmetic by lanes is NumPy's, at every length, and stays within its vectors."""

import numpy as np
import pytest

from stanbounce.compilation.decorators import compiled_entry
from stanbounce.compilation.lanes import (
    LANES,
    add_up,
    load,
    padded,
    put,
    put_whole,
    repeated,
    square_root,
    store,
    take,
    take_whole,
)


@compiled_entry
def combine(a, b, out):
    products = repeated(0.0)
    for i in range(0, len(a), LANES):
        value = square_root(take(a, i)) / (2.0 - take(b, i))
        value += take(a, i) * 3.0
        put(out, i, value)
        products += take(a, i) * take(b, i)
    return add_up(products)


@compiled_entry
def exchange(table, row, vector):
    for i in range(0, len(vector), LANES):
        held = load(table, row, i)
        store(table, row, i, take_whole(vector, i))
        put_whole(vector, i, held)


@pytest.mark.parametrize("size", range(2 * LANES + 2))
def test_arithmetic_on_vectors_of_any_length(size):
    block = np.full((3, size + LANES), np.nan)
    block[:2, :size] = np.random.default_rng(size).random((2, size))
    a, b, out = (row[:size] for row in block)
    block[2] = -1.0
    assert combine(a, b, out) == pytest.approx(a @ b, rel=1e-14)
    np.testing.assert_allclose(out, np.sqrt(a) / (2 - b) + 3 * a, rtol=1e-14)
    np.testing.assert_array_equal(block[2, size:], -1.0)


def test_padded_rows():
    before = np.random.default_rng(1).random((4, padded(LANES + 1)))
    after = before.copy()
    exchange(after[:3], 1, after[3])
    np.testing.assert_array_equal(after, before[[0, 3, 2, 1]])
