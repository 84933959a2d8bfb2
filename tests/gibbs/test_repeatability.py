"""A seed gives the same bits wherever in memory the arrays of a tiny problem happen to lie."""

import numpy as np
import pytest

import stanbounce
from stanbounce.gibbs.logistic.sampler import METHODS

DESIGN, OUTCOMES = [[1, 0], [0, 2], [1, 1], [0, 0]], [0, 1, 1, 0]
OPTIONS = {"chains": 2, "warmup": 6, "draws": 10, "seed": 1, "cores": 1, "progress": False}


def distinct_results(run):
    rng, clutter, seen = np.random.default_rng(0), [], set()
    for _ in range(120):
        clutter += [np.empty(rng.integers(1, 9)) for _ in range(rng.integers(30))]
        clutter = [array for array in clutter if rng.random() < 0.9]
        fit = run()
        seen.add(b"".join(values.tobytes() for values in (fit.columns()[1], *fit.stats.values())))
    return len(seen)


@pytest.mark.parametrize("method", METHODS)
def test_sparse_logistic(method):
    assert (
        distinct_results(lambda: stanbounce.gibbs.sparse_logistic(DESIGN, OUTCOMES, method=method, **OPTIONS))
        == 1
    )


def test_logistic_regression():
    target = stanbounce.LogisticRegression(DESIGN, OUTCOMES, prior_scale=1)
    assert distinct_results(lambda: stanbounce.sample(target, **OPTIONS)) == 1
