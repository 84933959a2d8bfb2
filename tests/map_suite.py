"""The checks that every map must pass. Each takes a fit, as `MAPS` holds them."""

from functools import cache, reduce

import numpy as np

from stanbounce import Model
from stanbounce.dynamics.potential import evaluate_at, new_phase, new_potential
from stanbounce.files.records import from_arrays, to_arrays
from stanbounce.geometry.conditional.transform import Conditional
from stanbounce.geometry.diagonal import Diagonal, balanced_scale
from stanbounce.geometry.latent import fit_conditionals, fit_tabulated
from stanbounce.geometry.low_rank import LowRank, fit_low_rank
from stanbounce.geometry.map import Cloud, Density, Whitened
from stanbounce.geometry.tabulated.transform import Tabulated
from stanbounce.geometry.warp.coefficients import fit_coefficients
from stanbounce.geometry.warp.parents import choose_layout
from stanbounce.geometry.warp.transform import Warp
from stanbounce.geometry.whitening import Whitening
from stanbounce.targets.stan import StanTarget

# Skew, a funnel, correlation and a heavy tail, so that every kind of map has something to do.
PROGRAM = """
parameters { real log_tau; real mu; vector[9] z; }
model {
  log_tau ~ logistic(0, 0.8);
  mu ~ normal(0.2, 1.2);
  z ~ std_normal();
  linspaced_vector(9, -1, 1.5) ~ normal(mu + exp(log_tau / 3) * z, 1.5);
}
"""
D = 11
VARIABLES = [np.arange(1), np.arange(1, 2), np.arange(2, D)]


def fit_diagonal(cloud, density):
    scale = balanced_scale(*cloud, 1.0)
    return Diagonal(cloud.points.mean(0) + scale**2 * cloud.gradients.mean(0), scale)


def fit_warp(cloud, density):
    return fit_coefficients(cloud.points, -cloud.gradients, choose_layout(cloud, Whitening.unit(D)), None)[0]


MAPS = {
    Diagonal: fit_diagonal,
    LowRank: lambda cloud, density: fit_low_rank(cloud, 1.0, D)[0],
    Warp: fit_warp,
    Conditional: lambda cloud, density: fit_conditionals(cloud, density)[0],
    Tabulated: fit_tabulated,
}


@cache
def model():
    return Model.from_source(PROGRAM, "{}")


@cache
def fitted(fit):
    """To points drawn from the posterior by importance resampling."""
    rng, program = np.random.default_rng(1), model().bridgestan()
    wide = rng.standard_normal((3000, D)) * [2.0, *[1.1] * (D - 1)]
    log_density, gradients = map(np.array, zip(*map(program.log_density_gradient, wide), strict=True))
    log_weight = log_density + 0.5 * ((wide / wide.std(0)) ** 2).sum(1)
    chosen = np.sort(np.argsort(-log_weight - rng.gumbel(size=len(wide)))[:400])
    cloud = Cloud(wide[chosen], gradients[chosen])
    return fit(cloud, density_of(lambda point: program.log_density_gradient(point.copy())[1])), cloud


def density_of(gradient):
    return Density(lambda points: np.apply_along_axis(gradient, -1, points), VARIABLES)


def positions(count=5):
    return 1.5 * np.random.default_rng(2).standard_normal((count, D))


def jacobian(function, position, size=1e-6):
    steps = size * np.eye(len(position))
    return np.array([function(position + step) - function(position - step) for step in steps]) / (2 * size)


def whitenings(fit):
    """With the map last, with it inside another, and twice over."""
    map_, diagonal = fitted(fit)[0], Diagonal(np.linspace(-0.2, 0.2, D), np.linspace(0.4, 0.8, D))
    return [Whitening(maps) for maps in ((diagonal, map_), (map_, diagonal), (map_, diagonal, map_))]


def check_round_trip(fit):
    for whitening in whitenings(fit):
        np.testing.assert_allclose(
            whitening.to_positions(whitening.to_points(positions())), positions(), atol=1e-9
        )


def check_rows_in_one_call(fit):
    """A whitening carries rows of any layout as its maps would one by one, and leaves them as they were."""
    for whitening in whitenings(fit):
        given = np.asfortranarray(positions(6).reshape(2, 3, D))
        points = reduce(lambda rows, map_: map_.apply(rows), whitening.maps, given)
        np.testing.assert_allclose(whitening.to_points(given), points, rtol=1e-10)
        found, kept = Whitened(points, -given, np.zeros((2, 3))), points.copy()
        for map_ in reversed(whitening.maps):
            inner = map_.undo(found.positions, found.gradients)
            found = inner._replace(log_jacobian=inner.log_jacobian + found.log_jacobian)
        ours = *whitening.whiten(points, given), *whitening.locate(points)
        for mine, expected in zip(ours, (*found, found.positions, found.log_jacobian), strict=True):
            np.testing.assert_allclose(mine, expected, rtol=1e-8, atol=1e-9)
        np.testing.assert_array_equal(points, kept)
        np.testing.assert_array_equal(given, positions(6).reshape(2, 3, D))


def check_compiled_potential(fit):
    """It is the density of the position, by finite differences, and `whiten` agrees with it."""
    handle, program = StanTarget(model()).open(), model().bridgestan()
    for whitening in whitenings(fit):
        potential, phase = new_potential(handle, whitening), new_phase(D)

        def potential_at(position, potential=potential, phase=phase):
            assert evaluate_at(potential, phase, position)
            return phase.potential[0]

        for position in positions():
            gradient = jacobian(potential_at, position)
            log_determinant = np.linalg.slogdet(jacobian(whitening.to_points, position))[1]
            expected = -program.log_density(whitening.to_points(position)) - log_determinant
            assert abs(potential_at(position) - expected - whitening.log_volume()) < 1e-6
            np.testing.assert_allclose(phase.gradient, gradient, atol=1e-5, rtol=1e-6)
            back = whitening.whiten(phase.point, phase.point_gradient)
            np.testing.assert_allclose(back.positions, position, atol=1e-9)
            np.testing.assert_allclose(back.gradients, phase.gradient, atol=1e-8)
            assert abs(phase.log_density[0] + back.log_jacobian + phase.potential[0]) < 1e-9


def check_storage(fit):
    for whitening in whitenings(fit):
        arrays = to_arrays(whitening)
        assert all(array.dtype != object for array in arrays.values())
        stored = from_arrays(Whitening, arrays)
        np.testing.assert_array_equal(stored.to_points(positions()), whitening.to_points(positions()))


def check_the_fit_helps(fit):
    map_, cloud = fitted(fit)
    assert map_.undo(cloud.points, -cloud.gradients).fisher < Whitening.unit(D).whiten(*cloud).fisher


def check_recovery(fit):
    """The fit finds a posterior that is the map's own image of a standard Gaussian."""
    map_ = fitted(fit)[0]

    def gradient(point):
        # The pulled-back gradient is affine in the point's, and must equal the position.
        found = map_.undo(np.tile(point, (D + 1, 1)), np.eye(D + 1, D))
        matrix = (found.gradients[:D] - found.gradients[D]).T
        return -np.linalg.solve(matrix, found.positions[D] - found.gradients[D])

    points = map_.apply(np.random.default_rng(3).standard_normal((600, D)))
    cloud = Cloud(points, np.array([gradient(point) for point in points]))
    again = fit(Cloud(cloud.points[:400], cloud.gradients[:400]), density_of(gradient))
    unseen = Cloud(cloud.points[400:], cloud.gradients[400:])
    before = Whitening.unit(D).whiten(*unseen).fisher
    assert again.undo(unseen.points, -unseen.gradients).fisher < 0.02 * before


CHECKS = [
    check_round_trip,
    check_rows_in_one_call,
    check_compiled_potential,
    check_storage,
    check_the_fit_helps,
    check_recovery,
]
