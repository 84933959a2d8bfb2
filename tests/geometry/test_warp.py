"""The warp is a change of variables with the right Jacobian, and its fit recovers known shapes."""

import numpy as np
import pytest
from known import KNOWN, assert_matches, kernel_for, load, rough_whitening, states_at

from stanbounce.dynamics.chain import advance
from stanbounce.dynamics.potential import evaluate_at, new_phase, new_potential
from stanbounce.files.records import from_arrays, to_arrays
from stanbounce.geometry.gaussian import fit_gaussian
from stanbounce.geometry.map import Cloud
from stanbounce.geometry.warp import gauss_newton
from stanbounce.geometry.warp.coefficients import Problem
from stanbounce.geometry.warp.fit import fit_warped
from stanbounce.geometry.warp.parents import Layout, choose_layout
from stanbounce.geometry.warp.transform import Warp
from stanbounce.geometry.whitening import Whitening

either_order = pytest.mark.parametrize("warps_last", [False, True])


def arbitrary_whitening(known, warps_last):
    rng, d, parents = np.random.default_rng(1), known.target.dimension, np.array([2, 0])
    tables = 0.15 * rng.standard_normal((3, 5, d))
    for k, parent in enumerate(parents):
        tables[:, 1 + 2 * k :, parent] = 0
    warp = Warp(
        parents,
        *tables,
        rng.uniform(-0.5, 0.5, d),
        0.3 * (np.arange(d) % 2),
        np.array([[-0.7, -9], [9, 0.7]]),
    )
    stretch, diagonal = rough_whitening(known).maps
    return Whitening((stretch, warp, diagonal) if warps_last else (warp, stretch, diagonal))


def jacobian(function, position):
    return (
        np.array([function(position + h) - function(position - h) for h in 1e-6 * np.eye(len(position))])
        / 2e-6
    )


@either_order
def test_the_compiled_potential_is_the_density_of_the_position(warps_last):
    known = KNOWN["constrained"]
    whitening, handle = arbitrary_whitening(known, warps_last), known.target.open()
    potential, phase = new_potential(handle, whitening), new_phase(known.target.dimension)

    def potential_at(position):
        assert evaluate_at(potential, phase, position)
        return phase.potential[0]

    for position in np.random.default_rng(2).standard_normal((5, known.target.dimension)):
        gradient = jacobian(potential_at, position)
        log_determinant = np.linalg.slogdet(jacobian(whitening.to_points, position))[1]
        expected = (
            -known.target.model.bridgestan().log_density(whitening.to_points(position)) - log_determinant
        )
        assert potential_at(position) == pytest.approx(expected + whitening.log_volume(), abs=1e-6)
        np.testing.assert_allclose(phase.gradient, gradient, atol=1e-6)
        back = whitening.whiten(phase.point, phase.point_gradient)
        np.testing.assert_allclose(back.positions, position, atol=1e-12)
        np.testing.assert_allclose(back.gradients, phase.gradient, atol=1e-10)
        assert -phase.log_density[0] - back.log_jacobian == pytest.approx(phase.potential[0])


@either_order
@pytest.mark.parametrize("dynamics", [("gaussian", "delayed", "single"), ("target", "midpoint", "single")])
def test_draws_under_an_arbitrary_warp_are_right_however_they_are_cut(warps_last, dynamics):
    known, rng = KNOWN["constrained"], np.random.default_rng(3)
    kernel, handle = kernel_for(dynamics, arbitrary_whitening(known, warps_last)), known.target.open()
    states = list(states_at(known, known.unconstrain(known.exact(rng, 4)), kernel.whitening, rng))
    chains = [advance(handle, kernel, state, 2000, thin=8).points for state in states]
    assert_matches(np.array([known.constrain(points) for points in chains]), known.marginals)
    stored = from_arrays(type(kernel), to_arrays(kernel))
    rest = advance(handle, stored, advance(handle, kernel, states[0], 7, thin=8).state, 9, thin=8)
    np.testing.assert_array_equal(rest.points, chains[0][7:16])


@pytest.mark.parametrize("points", [1, 30, 32])
def test_a_step_solves_the_normal_equations_of_the_residuals_derivatives(points):
    rng = np.random.default_rng(9)
    warped, gradients = rng.standard_normal((2, points, 5))
    problem = Problem(warped, Layout((0, 1), pivots=(1,)))
    coefficients = 0.2 * rng.standard_normal(problem.free.shape) * problem.free
    coefficients[:, -2:] = 0.0, 0.3  # With a skew, one small term is left out.

    def residuals(change):
        found = problem.warp(coefficients + change * (np.arange(5) == 3)[:, None]).undo(warped, gradients)
        return (found.gradients - found.positions)[:, 3]

    origin, stepped = np.zeros(coefficients.shape[1]), coefficients.copy()
    columns, found = jacobian(residuals, origin), problem.warp(coefficients).undo(warped, gradients)
    gauss_newton.improve(problem.design(), found, np.ones(5), stepped, 0, 5)
    normal = columns @ columns.T
    normal += np.diag(gauss_newton.DAMPING * normal.diagonal() + problem.prior)
    change = np.linalg.solve(normal, columns @ residuals(origin) + problem.prior * coefficients[3])
    moves = np.append(problem.features @ change[problem.places[1]], change[-2:] / gauss_newton.SHAPE_STEP)
    expected = coefficients[3] - change / np.abs(moves).max(initial=1.0)
    expected[-1] = max(expected[-1], 0.0)
    np.testing.assert_allclose(stepped[3], expected, rtol=1e-3, atol=1e-4)


def funnel_cloud(seed):
    rng, model = np.random.default_rng(seed), load("funnel").model.bridgestan()
    points = rng.standard_normal((300, 10))
    points[:, 0] *= 3
    points[:, 1:] *= np.exp(points[:, :1] / 2)
    return Cloud(points, np.array([model.log_density_gradient(point)[1] for point in points]))


def test_the_fit_finds_the_funnel_and_makes_it_gaussian():
    cloud = funnel_cloud(4)
    linear, _ = fit_gaussian(cloud, Whitening.unit(10))
    layout = choose_layout(cloud, linear)
    assert layout.parents[0] == 0 and layout.funnel
    warped, _ = fit_warped(cloud, linear, layout)
    unseen = funnel_cloud(5)
    assert warped.whiten(*unseen).fisher < 0.01
    assert linear.whiten(*unseen).fisher > 10


def test_a_parent_that_repeats_another_is_not_chosen():
    rng = np.random.default_rng(10)
    points = rng.standard_normal((400, 12))
    points[:, 1] = points[:, 0] + 0.05 * points[:, 1]
    errors = np.hstack([np.zeros((400, 3)), 0.1 * np.tile(points[:, [0, 0, 2]], 3)]) * points
    parents = choose_layout(Cloud(points, -points - errors), Whitening.unit(12)).parents
    assert parents in ((0, 2), (1, 2))


def group_cloud(seed, gap, log_scales):
    """`mu` and `log tau` are standard normal, and 12 members are normal(mu + gap, tau)."""
    rng = np.random.default_rng(seed)
    mu, standard = rng.standard_normal((len(log_scales), 1)), rng.standard_normal((len(log_scales), 12))
    log_tau = log_scales[:, None]
    pull = standard / np.exp(log_tau)
    by_log_tau = (standard**2 - 1).sum(1, keepdims=True) - log_tau
    points = np.hstack([mu, log_tau, mu + gap + np.exp(log_tau) * standard])
    return Cloud(points, np.hstack([pull.sum(1, keepdims=True) - mu, by_log_tau, -pull]))


@pytest.mark.parametrize("gap", [0, 3])
def test_a_funnel_closes_exactly_on_its_pivot_only_if_it_really_does(gap):
    cloud = group_cloud(6, gap, np.random.default_rng(7).standard_normal(300))
    noisy = Cloud(cloud.points, cloud.gradients + 0.05 * np.random.default_rng(8).standard_normal((300, 14)))
    linear, _ = fit_gaussian(noisy, Whitening.unit(14))
    warped, _ = fit_warped(noisy, linear, Layout((1, 0), funnel=True, pivots=(0,)))
    position = np.zeros(14)
    position[:2] = 1.0, -25.0  # Far deeper than any draw.
    mu, _, *members = warped.to_points(position)
    np.testing.assert_allclose(np.array(members) - mu, gap, atol=0.05 if gap else 1e-8)


def test_a_ridge_is_followed_beyond_the_draws():
    rng = np.random.default_rng(5)
    lead, noise = rng.standard_normal((300, 1)), rng.standard_normal((300, 4))
    points = np.hstack([lead, 3 * lead + 0.2 * noise])
    cloud = Cloud(points, np.hstack([15 * noise.sum(1, keepdims=True) - lead, -5 * noise]))
    whitening, _ = fit_warped(cloud, fit_gaussian(cloud, Whitening.unit(5))[0], Layout((0,)))
    far = whitening.to_positions(np.array([[8.0, 24, 24, 24, 24]]))
    assert np.abs(far[0, 1:]).max() < 1


@pytest.mark.parametrize("funnel", [False, True])
def test_a_ridge_that_widens_is_followed_beyond_the_draws(funnel):
    """The gradients are noisy, since an exact fit is trusted in any case."""
    rng = np.random.default_rng(5)
    lead, noise = rng.standard_normal((300, 1)), rng.standard_normal((300, 2))
    width = 0.2 * np.exp(0.3 * lead)
    points = np.hstack([lead, width * (6 * lead + noise)])
    by_lead = (noise * (6 + 0.3 * (6 * lead + noise)) - 0.3).sum(1, keepdims=True) - lead
    cloud = Cloud(points, np.hstack([by_lead, -noise / width]) + 0.1 * rng.standard_normal((300, 3)))
    whitening, _ = fit_warped(cloud, fit_gaussian(cloud, Whitening.unit(3))[0], Layout((0,), funnel))
    crest = 0.2 * np.exp(0.3 * 5) * 6 * 5
    assert np.abs(whitening.to_positions(np.array([[5.0, crest, crest]]))[0, 1:]).max() < 2


def test_a_coordinate_that_bends_several_others_is_their_first_parent():
    """To first order each of them could set its scale instead, but that would be far off in the tails."""
    for seed in range(10):
        positions = np.random.default_rng(seed).standard_normal((400, 4))
        parent, noise = positions[:, :1], positions[:, 1:]
        points = np.hstack([parent, noise + 0.1 * parent**2])
        gradients = np.hstack([0.2 * parent * noise.sum(1, keepdims=True) - parent, -noise])
        cloud = Cloud(points, gradients)
        assert choose_layout(cloud, fit_gaussian(cloud, Whitening.unit(4))[0]).parents[0] == 0
