"""A record that is passed by address has the fields that it was given."""

import sys
from typing import NamedTuple

import numba
import numpy as np
import pytest

from stanbounce.compilation import borrowing
from stanbounce.compilation.borrowing import borrowed, by_address
from stanbounce.compilation.decorators import compiled


class Pair(NamedTuple):
    count: int
    wanted: bool


class Inner(NamedTuple):
    matrix: np.ndarray
    strided: np.ndarray


@by_address
class Outer(NamedTuple):
    pair: Pair
    inner: Inner
    out: np.ndarray


@compiled
def fill(outer):
    for i in range(outer.pair.count if outer.pair.wanted else 0):
        outer.out[i] += outer.inner.matrix[i, -1] * outer.inner.strided[i] + outer.inner.matrix.size


def fill_twice(outer):
    fill(outer)
    fill(borrowed(Outer(Pair(1, outer.pair.wanted), outer.inner, outer.out)))


@pytest.mark.parametrize("reads_headers", [borrowing.HEADER_IS_KNOWN, False])
def test_fields_arrive_and_no_reference_is_left(monkeypatch, reads_headers):
    monkeypatch.setattr(borrowing, "HEADER_IS_KNOWN", reads_headers)
    matrix, strided, out = np.arange(6.0).reshape(3, 2), np.arange(1, 7)[::2], np.zeros(3)
    outer, entry = Outer(Pair(3, True), Inner(matrix, strided), out), numba.njit(fill_twice)
    entry(outer)
    np.testing.assert_array_equal(out, (matrix[:, -1] * strided + 6) * [2, 1, 1])
    before = list(map(sys.getrefcount, (matrix, strided, out)))
    entry(outer)
    assert list(map(sys.getrefcount, (matrix, strided, out))) == before
