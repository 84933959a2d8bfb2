"""The linear fit is exact on Gaussians, and takes no direction that only fits noise."""

import numpy as np
import pytest

from stanbounce.geometry.diagonal import Diagonal
from stanbounce.geometry.gaussian import fit_gaussian, laplace
from stanbounce.geometry.low_rank import LowRank, fit_dense
from stanbounce.geometry.map import Cloud
from stanbounce.geometry.whitening import Whitening
from stanbounce.warmup.score import slowest_time


def covariance_of(whitening):
    root = whitening.to_points(np.eye(len(whitening.scale))) - whitening.centre
    return root.T @ root


def gaussian(rng, d):
    root = rng.standard_normal((d, d)) + 2 * np.eye(d)
    mean, covariance = rng.standard_normal(d), root @ root.T
    return mean, covariance, lambda points: Cloud(points, np.linalg.solve(covariance, (mean - points).T).T)


def test_a_dense_fit_is_exact_from_a_few_points_anywhere():
    rng = np.random.default_rng(1)
    mean, covariance, cloud_at = gaussian(rng, 6)
    fitted, _ = fit_gaussian(cloud_at(40 + rng.uniform(size=(9, 6))), Whitening.unit(6), "dense")
    np.testing.assert_allclose(covariance_of(fitted), covariance, atol=1e-5)
    np.testing.assert_allclose(fitted.centre, mean, atol=1e-3)


def test_probes_along_the_coordinates_give_the_covariance():
    mean, covariance, cloud_at = gaussian(np.random.default_rng(2), 6)
    fitted = laplace(mean, np.zeros(6), cloud_at(mean + 1e-3 * np.eye(6)))
    np.testing.assert_allclose(covariance_of(fitted), covariance, atol=1e-6)


def test_one_wide_direction_is_found_from_fewer_points_than_dimensions():
    rng, d = np.random.default_rng(3), 1000
    direction = np.zeros((1, d))
    direction[0, :400] = rng.choice([-0.05, 0.05], 400)
    truth = Whitening.of(
        LowRank(direction, np.array([8.0])), Diagonal(np.zeros(d), 10.0 ** rng.uniform(-4, 4, d))
    )
    positions = rng.standard_normal((300, d))
    gradients = -(positions + (positions @ direction.T * (1 / 8 - 1)) @ direction) / truth.scale
    fitted, _ = fit_gaussian(Cloud(truth.to_points(positions), gradients), Whitening.unit(d))
    assert 1 <= fitted.rank <= 3
    assert abs(fitted.stretch.directions[0] @ direction[0]) > 0.98
    assert fitted.stretch.stretch[0] == pytest.approx(8, rel=0.1)


def test_independent_coordinates_get_no_directions():
    points = np.random.default_rng(4).logistic(size=(200, 100))
    fitted, _ = fit_gaussian(Cloud(points, -np.tanh(points / 2)), Whitening.unit(100))
    assert fitted.rank == 0


@pytest.mark.parametrize("decay", [0.0, 0.5, 0.9])
def test_the_slowest_time_of_an_autoregression(decay):
    draws = np.random.default_rng(5).standard_normal((4, 5000, 3))
    for i in range(1, 5000):
        draws[:, i, 0] = decay * draws[:, i - 1, 0] + np.sqrt(1 - decay**2) * draws[:, i, 0]
    time = slowest_time(draws, np.zeros((4, 5000)))
    assert time == pytest.approx((1 + decay) / (1 - decay), rel=0.15)


@pytest.mark.parametrize("spread", [1e1, 1e3, 1e5])
def test_a_dense_fit_is_exact_however_flat_the_cloud_of_points(spread):
    rng = np.random.default_rng(1)
    turn, root = np.linalg.qr(rng.standard_normal((6, 6)))[0], np.eye(6) + 0.3 * rng.standard_normal((6, 6))
    points = rng.standard_normal((80, 6)) * np.geomspace(1, spread, 6) @ turn
    stretch = fit_dense(Cloud(points, -points @ np.linalg.inv(root @ root.T)), np.ones(6))
    np.testing.assert_allclose(stretch.apply(stretch.apply(np.eye(6))), root @ root.T, atol=1e-8 * spread)
