"""The agreement test, on chains whose distribution is known exactly."""

import numpy as np
import pytest
from scipy import signal, special, stats

from stanbounce.benchmark.agreement import Moment, compare_draws, compare_moments, worst

NAMES = ["normal", "skewed", "heavy", "cauchy"]


def normal_chains(rng, correlation, columns=1, draws=1000):
    """Stationary AR(1) chains of standard normals."""
    noise = rng.normal(size=(4, draws + 200, columns)) * np.sqrt(1 - correlation**2)
    return signal.lfilter([1], [1, -correlation], noise, axis=1)[:, 200:]


def awkward_chains(rng, correlation):
    z = normal_chains(rng, correlation, 4)
    uniform = special.ndtr(z)
    heavy, cauchy = special.stdtrit(3, uniform[..., 2]), np.tan(np.pi * (uniform[..., 3] - 0.5))
    return np.stack([z[..., 0], np.exp(1.5 * z[..., 1]), heavy, cauchy], axis=-1)


def differing(checks):
    return {(check.parameter, check.statistic) for check in checks if not check.agrees}


@pytest.mark.parametrize("correlations", [(0.0, 0.0), (0.9, -0.5), (-0.8, -0.8)])
def test_equal_distributions_are_quiet(correlations):
    rng = np.random.default_rng(1)
    for _ in range(20):
        assert not differing(compare_draws(NAMES, *(awkward_chains(rng, c) for c in correlations)))


def test_scores_are_standard_normal_even_for_antithetic_chains():
    rng = np.random.default_rng(2)
    names = [f"x.{i}" for i in range(150)]
    checks = compare_draws(names, normal_chains(rng, -0.7, 150), normal_chains(rng, 0.6, 150))
    assert not differing(checks)
    for statistic in ("mean", "sd", "q5", "q95"):
        scores = [check.z for check in checks if check.statistic == statistic]
        assert np.std(scores) == pytest.approx(1, abs=4 / np.sqrt(2 * 150))


@pytest.mark.parametrize(
    ("distort", "statistic"),
    [
        (lambda x: x + 0.2, "mean"),
        (lambda x: 1.15 * x, "sd"),
        (lambda x: np.maximum(x, -1.5), "q5"),
        (lambda x: np.minimum(x, 1.5), "q95"),
    ],
)
@pytest.mark.parametrize("unit", [1.0, 1e-12])
def test_each_kind_of_difference_is_found_in_its_own_column(distort, statistic, unit):
    rng = np.random.default_rng(3)
    ours, theirs = normal_chains(rng, 0.2, 3), normal_chains(rng, 0.2, 3)
    ours[..., 1] = distort(ours[..., 1])
    found = differing(compare_draws(["a", "b.2.1", "c"], unit * ours, unit * theirs))
    assert ("b[2,1]", statistic) in found
    assert {name for name, _ in found} == {"b[2,1]"}


def test_the_limit_grows_with_the_number_of_comparisons():
    rng = np.random.default_rng(4)
    ours, theirs = normal_chains(rng, 0), normal_chains(rng, 0)
    for families in (1, 1000):
        limit = compare_draws(["x"], ours, theirs, families)[0].limit
        assert limit == pytest.approx(stats.norm.isf(0.001 / (2 * 4 * families)), rel=0.03)


def test_constants_are_skipped_unless_they_differ():
    rounding = 1 + np.finfo(float).eps * np.random.default_rng(5).integers(0, 2, (4, 100, 1))
    assert compare_draws(["x"], rounding, np.ones((4, 100, 1))) == []
    assert ("x", "mean") in differing(compare_draws(["x"], np.ones((4, 100, 1)), np.zeros((4, 100, 1))))


def test_a_reference_is_allowed_its_own_error():
    values = normal_chains(np.random.default_rng(6), 0)
    assert not worst(compare_moments(["x"], values, [Moment("x", 1, 0, 0.2)])).agrees
    assert worst(compare_moments(["x"], values, [Moment("x", 1, 0, 0.2, error=0.1)])).agrees
    assert worst(compare_moments(["x"], values, [Moment("x", 2, 0, 1.0)])).agrees
    assert not worst(compare_moments(["x"], values, [Moment("x", 2, 0, 1.3)])).agrees
