"""The shorter code means what Python's does."""

import itertools

import numpy as np
import pytest

from stanbounce.compilation import inner_code
from stanbounce.compilation.decorators import compiled, compiled_entry


def indexing(table, counts, i, j):
    row, last = table[i], table[-1, -1, -1]
    table[i, j, 0] = counts[j] > 2
    counts[i] = table[j, i][-2] * 10
    row[j, -1] += last + len(row) + counts[np.uint64(1)]
    return table[i, j, 1] + counts[-1]


def looping(start, stop, step, unused):
    total = found = 0
    for i in range(stop):
        total = 3 * total + i
    for i in range(start, stop):
        if i == 2:
            found = total
            break
        total += i
    for i in range(start, stop, 3):
        total = 2 * total + i
    for i in range(stop, start, -2):
        for j in range(i, stop, step):
            total += i * j
    return total + found


def with_a_closure(a, b, c, d):
    def scaled(x):
        return a * x

    return scaled(b) + scaled(c)


def entry_for(function):
    inner = compiled(function)
    entry = compiled_entry(lambda a, b, c, d: inner(a, b, c, d))
    entry._cache.disable()
    return entry


@pytest.fixture(params=[True, False])
def shortened_or_not(request, monkeypatch):
    if not request.param:
        monkeypatch.setattr(inner_code, "can_shorten", lambda flags: False)


def test_elements_and_rows(shortened_or_not):
    entry = entry_for(indexing)
    for i, j in itertools.product(range(-3, 3), repeat=2):
        ours, python = ((np.arange(60.0).reshape(3, 4, 5) / 7, np.arange(6, dtype=np.int32)) for _ in "12")
        assert entry(*ours, i, j) == pytest.approx(indexing(*python, i, j))
        np.testing.assert_allclose(ours[0], python[0])
        np.testing.assert_array_equal(ours[1], python[1])


def test_ranges(shortened_or_not):
    entry = entry_for(looping)
    for bounds in itertools.product(range(-4, 8), range(-4, 8), [-2, 1, 3], [0]):
        assert entry(*bounds) == looping(*bounds)
    with pytest.raises(ValueError, match="must not be zero"):
        entry(0, 5, 0, 0)


def test_closures():
    assert entry_for(with_a_closure)(2, 3, 4, 0) == 14
