"""Sweeps over discontinuous coordinates, and their maps: reversibility, energy, volume and invariance."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from known import z_limit
from scipy import stats
from stan_programs import load

from stanbounce.compilation.decorators import compiled_entry
from stanbounce.dynamics.chain import DIVERGENT, ChainState, advance, save_stream
from stanbounce.dynamics.discontinuous import Sweeps, sweep
from stanbounce.dynamics.kernel import Kernel
from stanbounce.dynamics.potential import evaluate_at, new_phase
from stanbounce.files.records import from_arrays, to_arrays
from stanbounce.geometry.binned import BINS, Binned, fit_binned
from stanbounce.geometry.map import Whitened
from stanbounce.geometry.marginals import fit_marginals
from stanbounce.geometry.regression import fit_regression
from stanbounce.geometry.subspace import Subspace
from stanbounce.geometry.whitening import Whitening
from stanbounce.targets.native import call_density
from stanbounce.targets.stan import StanTarget

# A jump in the gate's density and in the law of the slab, and a wall between two coordinates.
CODE = """parameters { real slab, gate, low, high; }
model {
  gate ~ std_normal();
  target += gate > 0 ? normal_lpdf(slab | 2, 0.2) + log(3) : normal_lpdf(slab | 0, 1);
  low ~ std_normal();
  high - low ~ exponential(3);
}"""
ROUGH, ORDER, ENDS = np.array([1, 2, 3]), np.array([2, 0, 1]), np.array([1, 3, 3])


def exact(rng, count):
    on, low = rng.random(count) < 0.75, rng.normal(size=count)
    slab = np.where(on, rng.normal(2, 0.2, count), rng.normal(size=count))
    return np.column_stack(
        [slab, np.abs(rng.normal(size=count)) * (2 * on - 1), low, low + rng.exponential(1 / 3, count)]
    )


def uniforms(points):
    """Independent, if the points are exact."""
    slab, gate, low, high = points.T
    below = stats.norm.cdf(gate)
    return np.column_stack(
        [
            stats.norm.cdf(np.where(gate > 0, (slab - 2) / 0.2, slab)),
            np.where(gate > 0, 1.5 * below - 0.5, below / 2),
            stats.norm.cdf(low),
            -np.expm1(-3 * (high - low)),
        ]
    )


@cache
def setting():
    handle, points = StanTarget(load(CODE)).open(), exact(np.random.default_rng(0), 400)
    gradients = np.array([call_density(handle, point)[1:] for point in points])
    regression = fit_regression(points.reshape(4, -1, 4), gradients.reshape(4, -1, 4), ROUGH)
    residuals = regression.invert(points)[:, ROUGH].reshape(4, -1, 3)
    marginals = fit_marginals(ROUGH, residuals, np.zeros(3), np.ones(3))
    smooth = Subspace(np.array([0]), Whitening.diagonal(np.full(1, 0.3), np.full(1, 1.4)))
    shifts, scales = np.random.default_rng(0).normal(0, 0.2, (2, 2, BINS))
    slab = np.tile(np.eye(4)[0], (2, BINS, 1))
    binned = Binned(ROUGH[:2], shifts[:, :, None] * slab, slab, np.exp(scales))
    whitening = Whitening.of(binned, smooth, marginals, regression, *Whitening.unit(4).maps)
    sweeps = Sweeps(2, ROUGH, np.array([1.6, 0.5, 1.0]), np.full(3, 0.4))
    kernel = Kernel(
        "target", "midpoint", "coordinate", np.arange(4), "diagonal", whitening, 0.6, 1.5, sweeps=sweeps
    )
    return handle, kernel


@compiled_entry
def _sweep(space, potential, phase):
    return sweep(space, potential, phase)


def swept(state, order=ORDER, ends=ENDS):
    """A state is four positions, three velocities and three inertias. Also returns its energies."""
    handle, kernel = setting()
    system, phase = kernel.system(handle), new_phase(4)
    space = kernel.space(system)
    space.order[:], space.ends[:], space.angles[:] = order, ends, (1.1, 0.4, 0.7)
    space.velocities[:], space.inertias[:] = state[4:7], state[7:]
    assert evaluate_at(system.potential, phase, state[:4])
    _sweep(space, system.potential, phase)
    end = np.concatenate([phase.position, space.velocities, space.inertias])

    def energy(state):
        assert evaluate_at(system.potential, phase, state[:4])
        return phase.potential[0] + state[4:7] @ state[4:7] / 2 + state[7:].sum()

    return end, energy(state), energy(end)


def states(count):
    rng = np.random.default_rng(1)
    positions = setting()[1].whitening.to_positions(exact(rng, count))
    return np.hstack([positions, rng.normal(size=(count, 3)), rng.exponential(size=(count, 3))])


def test_a_sweep_conserves_the_energy_and_is_reversible():
    flip, bounced = np.repeat([1, -1, 1], [4, 3, 3]), []
    for state in states(100):
        end, before, after = swept(state)
        assert after == pytest.approx(before, abs=1e-9) and (end[7:] >= 0).all()
        np.testing.assert_allclose(flip * swept(flip * end, [0, 1, 2], [2, 3, 3])[0], state, atol=1e-9)
        bounced.append(end[ROUGH] == state[ROUGH])
    assert 0.1 < np.mean(bounced) < 0.9


def test_a_sweep_preserves_volume():
    for state in states(20):
        columns = [(swept(state + step)[0] - swept(state - step)[0]) / 2e-7 for step in 1e-7 * np.eye(10)]
        assert abs(np.linalg.det(columns)) == pytest.approx(1, abs=1e-4)


def start_at(point, rng):
    handle, kernel = setting()
    found = call_density(handle, point)
    return ChainState(kernel.whitening.to_positions(point), point, found[1:], found[0], save_stream(rng), 0)


def test_transitions_from_exact_draws_leave_them_exact():
    (handle, kernel), rng = setting(), np.random.default_rng(2)
    starts = exact(rng, 4000)
    runs = [
        advance(handle, kernel, start_at(p, own), 3) for p, own in zip(starts, rng.spawn(4000), strict=True)
    ]
    ends = np.array([run.points[-1] for run in runs])
    assert (ends != starts).mean(0).min() > 0.8 and not any(run.stats[:, DIVERGENT].any() for run in runs)
    checks = (uniforms(ends)[:, :, None] < [0.05, 0.25, 0.5, 0.95]) - np.array([0.05, 0.25, 0.5, 0.95])
    assert np.abs(checks.mean(0) / checks.std(0)).max() * np.sqrt(4000) < z_limit(16)


def test_draws_depend_neither_on_how_the_chain_is_cut_nor_on_storage():
    (handle, kernel), rng = setting(), np.random.default_rng(3)
    state, stored = start_at(exact(rng, 1)[0], rng), from_arrays(Kernel, to_arrays(replace(kernel)))
    whole, first = advance(handle, kernel, state, 50), advance(handle, kernel, state, 13)
    rest = advance(handle, stored, first.state, 37)
    np.testing.assert_array_equal(whole.points, np.concatenate([first.points, rest.points]))
    assert whole.state.evaluations == rest.state.evaluations


def test_the_maps_invert_and_have_their_jacobians_and_gradients():
    whitening, rng = setting()[1].whitening, np.random.default_rng(4)
    for position, gradient in rng.normal(size=(20, 2, 4)) * 2:
        point = whitening.to_points(position)
        jacobian = (whitening.to_points(position + 1e-7 * np.eye(4)) - point).T / 1e-7
        found = whitening.whiten(point[None], gradient[None])
        np.testing.assert_allclose(found.positions[0], position, atol=1e-9)
        np.testing.assert_allclose(found.gradients[0], -gradient @ jacobian, atol=1e-5)
        log_determinant = found.log_jacobian[0] + whitening.log_volume()
        assert log_determinant == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-5)


def test_the_regression_takes_out_the_slabs_law_and_the_walls_slope():
    points = exact(np.random.default_rng(5), 4000)
    residuals = setting()[1].whitening.maps[3].invert(points)
    for side in (points[:, 1] > 0.1, points[:, 1] < -0.1):
        standard = (residuals[side, 0] - 2) / 0.2  # Both sides take the law of the usual one.
        assert abs(standard.mean()) < 0.2 and 0.7 < standard.std() < 1.3
    assert abs(np.corrcoef(residuals[:, 2], residuals[:, 3])[0, 1]) < 0.1


def test_the_bins_find_a_shift_and_a_stretch_from_few_draws():
    """Above a parent of 0, forty coordinates are shifted, and are four times as wide along their sum."""
    normal, axis = np.random.default_rng(6).normal(size=(2000, 41)), np.append(0, np.full(40, 40**-0.5))
    above, along = normal[:, :1] > 0, np.outer(normal @ axis, axis)
    positions = normal + above * (3 * along + 0.5 * (axis > 0) * np.cos(np.arange(41)))
    gradients = normal - above * 0.75 * along
    binned = fit_binned(Whitened(positions, gradients, np.zeros(2000)), np.array([0]))
    errors = np.square(binned.invert(positions) - normal).sum(1)
    assert np.median(errors[above[:, 0]]) < 0.1 and np.median(errors[~above[:, 0]]) < 0.01


def test_a_slope_levels_off_beyond_the_draws_and_a_step_leaves_the_usual_side_alone():
    parent, *noise = np.random.default_rng(7).normal(size=(3, 4, 500))
    scale = np.where(parent > 1, 10.0, 1.0)
    points = np.dstack([parent, 3 * parent + noise[0], 5 + scale * noise[1]])
    regression = fit_regression(points, -np.dstack([parent, noise[0], noise[1] / scale]), np.array([0]))
    far, further, usual = regression.apply(np.array([[5.0, 0, 5], [50, 0, 5], [0, 0, 7]]))
    assert 6 < far[1] == further[1] < 10 and usual[2] == pytest.approx(7, abs=0.05)


def test_a_marginal_leaves_room_for_a_tail_that_its_draws_did_not_show():
    marginals = fit_marginals(
        np.array([0]), np.random.default_rng(8).normal(size=(4, 500, 1)), np.zeros(1), np.ones(1)
    )
    assert stats.norm.sf(marginals.invert(np.array([[20.0]]))[0, 0]) > 1e-4
