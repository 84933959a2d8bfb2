"""A C function sees the fields of a record that is laid out for it, whatever their strides and dtypes."""

import ctypes
from dataclasses import dataclass
from typing import NamedTuple

import numba
import numpy as np
import pytest

from stanbounce.compilation.decorators import Floats, Integers
from stanbounce.compilation.layout import derived, laid_out, scratch


class Pair(NamedTuple):
    empty: Floats
    offsets: Integers


@dataclass(frozen=True)
class Inner:
    unseen: float
    places: Integers


@dataclass(frozen=True)
class Outer:
    matrix: Floats
    inner: Inner

    pair = derived(lambda self: Pair(np.empty((0, 0)), -self.inner.places))
    out = scratch(lambda self: len(self.matrix))


def gather(outer):
    for i in range(len(outer.out)):
        outer.out[i] += outer.matrix[i, outer.inner.places[i]] + outer.pair.offsets[i] + outer.pair.empty.size
    return outer.out.sum()


def test_every_layout_has_the_values_and_scratch_of_its_own():
    outer = Outer(np.arange(6).reshape(3, 2).T, Inner(0.5, np.array([1, 2])[::-1]))
    function = numba.cfunc(numba.float64(laid_out(outer)[0]))(gather)
    call = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_void_p)(function.address)
    for _ in range(2):
        _, words, _arrays = laid_out(outer)
        record = np.array(words)
        assert call(record.ctypes.data) == (4 - 2) + (3 - 1)


def test_a_record_that_its_compiled_code_would_misread_is_refused():
    laid_out(Outer(np.zeros((2, 2)), Inner(0.5, np.arange(2))))
    with pytest.raises(TypeError, match="axes"):
        laid_out(Outer(np.zeros(2), Inner(0.5, np.arange(2))))
