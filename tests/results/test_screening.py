"""Diagnostics of rounded draws, against the exact ones."""

import numpy as np
import pytest
from scipy.signal import lfilter

from stanbounce.results import screening
from stanbounce.results.diagnostics import mixing
from stanbounce.results.screening import rounded_mixing, screened_mixing

SHAPES = {
    "normal": lambda z: z,
    "narrow": lambda z: 1e9 + 1e-3 * z,
    "skewed": lambda z: -np.exp(z / 2),
    "heavy": lambda z: np.sinh(4 * z),
    "counts": lambda z: np.floor(np.exp(z)),
    "binary": lambda z: 1.0 * (z > 1),
    "saturated": lambda z: np.where(z > 2, -1.0, -1e-30 * np.exp(z)),
}


def chains(count=1000, columns=120):
    """From healthy to plainly unhealthy, in memory, in one chain's location and in its spread."""
    rng, third = np.random.default_rng(1), columns // 3
    draws = rng.standard_normal((4, count, columns))
    for column, memory in enumerate(np.linspace(0, 0.95, third)):
        draws[:, :, column] = lfilter([np.sqrt(1 - memory**2)], [1, -memory], draws[:, :, column])
    draws[0, :, third : 2 * third] += np.linspace(0, 0.6, third)
    draws[0, :, 2 * third :] *= np.linspace(1, 2, third)
    return draws


@pytest.mark.parametrize("count", [1000, 401])
@pytest.mark.parametrize("shape", SHAPES)
def test_every_figure_that_is_beyond_a_limit_is_exact_and_no_other_is_beyond_it(shape, count):
    draws = SHAPES[shape](chains(count))
    exact, screened = (np.array(m) for m in (mixing(draws), screened_mixing(draws, 400, 1.01)))
    poor = (exact[:2].min(0) < 400) | (exact[3] > 1.01)
    assert 0 < poor.sum() < len(poor)
    np.testing.assert_array_equal(screened[:, poor], exact[:, poor])
    assert screened[:2, ~poor].min() >= 400 and screened[3, ~poor].max() <= 1.01


@pytest.mark.parametrize("shape", ["normal", "narrow", "skewed"])
def test_rounding_moves_the_figures_far_less_than_the_margins(shape):
    draws = SHAPES[shape](chains())
    exact, rounded = np.array(mixing(draws)), np.array(rounded_mixing(draws))
    healthy = (exact[:3].min(0) > 200) & np.isfinite(rounded).all(0)
    assert healthy.sum() > 15
    np.testing.assert_allclose(rounded[:2, healthy], exact[:2, healthy], rtol=0.25)
    np.testing.assert_allclose(rounded[3, healthy], exact[3, healthy], atol=5e-4)


def test_neighbours_that_are_nearly_alike_each_get_the_right_figures():
    first, noise = chains()[:, :, [0, -1]].transpose(2, 0, 1)
    draws = np.stack([first, 3 * first - 7, first + 1e-4 * noise, np.exp(first / 4), noise], axis=2)
    np.testing.assert_allclose(rounded_mixing(draws).rhat, mixing(draws).rhat, atol=5e-4)


def test_whole_numbers_are_not_rounded():
    draws = SHAPES["counts"](chains())
    exact, rounded = np.array(mixing(draws)), np.array(rounded_mixing(draws))
    brief = np.isfinite(rounded).all(0)
    assert brief.sum() > 30
    np.testing.assert_allclose(rounded[:, brief], exact[:, brief], rtol=1e-9)


def test_columns_that_the_grid_does_not_suit_get_their_exact_figures():
    draws = chains(columns=6)
    draws[:, :, 0], draws[1, 5, 1], draws[2, 7, 2], draws[0, 0, 3] = 3.0, np.nan, np.inf, 1e300
    draws[:, :, 4] *= 1e-320
    assert np.isnan(rounded_mixing(draws).rhat[:5]).all()
    np.testing.assert_array_equal(
        np.array(screened_mixing(draws, 400, 1.01))[:, :5], np.array(mixing(draws))[:, :5]
    )


def test_screening_is_compiled_only_once_a_process_has_seen_many_columns(monkeypatch):
    monkeypatch.setattr(screening, "_columns_seen", 0)
    monkeypatch.setattr(screening, "was_never_compiled", lambda _: True)
    assert [screening.is_worthwhile(400) for _ in range(3)] == [False, False, True]
    monkeypatch.setattr(screening, "_columns_seen", 0)
    monkeypatch.setattr(screening, "was_never_compiled", lambda _: False)
    assert screening.is_worthwhile(400)
