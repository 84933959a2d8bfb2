"""Compiled code draws what the generator's own methods do, and leaves it in the same state."""

import numba
import numpy as np
import pytest

from stanbounce.compilation.distributions import (
    distribution,
    draw_exponential,
    draw_uniform,
    fill_normal,
    normal_filler,
)

MISSING = distribution("no_such_function", "random", lambda rng: rng.random())
DIFFERENT = distribution("random_standard_exponential", "random", lambda rng: rng.random())


@pytest.mark.parametrize(
    ("draw", "method"),
    [
        (draw_uniform, "random"),
        (draw_exponential, "standard_exponential"),
        (MISSING, "random"),
        (DIFFERENT, "random"),
    ],
)
def test_the_stream_is_numpys(draw, method):
    @numba.njit
    def fill(rng, out):
        for i in range(len(out)):
            out[i] = draw(rng)

    ours, theirs, found = np.random.default_rng(1), np.random.default_rng(1), np.empty(5000)
    fill(ours, found)
    np.testing.assert_array_equal(found, getattr(theirs, method)(len(found)))
    assert ours.bit_generator.state == theirs.bit_generator.state


@pytest.mark.parametrize(
    "fill",
    [fill_normal, normal_filler("no_such_function"), normal_filler("random_standard_exponential_fill")],
)
def test_normal_vectors_are_numpys(fill):
    ours, theirs, found = np.random.default_rng(1), np.random.default_rng(1), np.empty(5000)
    numba.njit(lambda rng, out: fill(rng, out))(ours, found)
    np.testing.assert_array_equal(found, theirs.standard_normal(len(found)))
    assert ours.bit_generator.state == theirs.bit_generator.state
