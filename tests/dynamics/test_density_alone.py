"""Delayed steps ask for a gradient only to bounce, which changes neither the draws nor their target."""

from dataclasses import replace

import numpy as np
import pytest
from known import KNOWN, kernel_for, rough_whitening, states_at
from stan_programs import assert_moments, load

from stanbounce.dynamics.chain import N_BOUNCES, N_EVALUATIONS, ChainState, advance, save_stream
from stanbounce.geometry.diagonal import Diagonal
from stanbounce.geometry.whitening import Whitening
from stanbounce.stan.backends.direct import PLAIN, Mode
from stanbounce.targets.native import call_density
from stanbounce.targets.stan import StanTarget

DELAYED = ("gaussian", "delayed", "single")
EXCURSIONS = {"excursion_share": 0.3, "excursion_step": 0.5, "excursion_time": 1.5}


def start(known, dynamics=DELAYED, **tuning):
    whitening, rng = rough_whitening(known), np.random.default_rng(1)
    (state,) = states_at(known, known.unconstrain(known.exact(rng, 1)), whitening, rng)
    return kernel_for(dynamics, whitening, **tuning), state


def always_with_gradients(target):
    handle = target.open()
    handle.spares_gradient = False
    return handle


@pytest.mark.parametrize("mode", [PLAIN, Mode(fast_math=True)], ids=["plain", "fast"])
@pytest.mark.parametrize("surrogate", ["gaussian", "flat"])
@pytest.mark.parametrize("tuning", [{}, {"no_u_turn": True}, {"refresh_steps": 2}, EXCURSIONS], ids=str)
def test_the_draws_are_those_made_with_every_gradient(mode, surrogate, tuning):
    known = KNOWN["skewed"]
    target = StanTarget(known.target.model, mode)
    kernel, state = start(known, (surrogate, "delayed", "single"), **tuning)
    sparing, full = target.open(), always_with_gradients(target)
    with sparing.directly(), full.directly():
        ours, twin = (advance(handle, kernel, state, 200) for handle in (sparing, full))
    np.testing.assert_allclose(ours.points, twin.points, rtol=1e-7)
    np.testing.assert_allclose(
        ours.state.with_gradient(full).point_gradient, twin.state.point_gradient, rtol=1e-7
    )
    # Each bounce evaluates its place a second time, and that is counted. A step before an excursion has
    # found the gradient already.
    spared = np.array([not kernel.is_excursion(draw + 1) for draw in range(200)])
    again = ours.stats[:, N_EVALUATIONS] - twin.stats[:, N_EVALUATIONS]
    assert (again >= spared * ours.stats[:, N_BOUNCES]).all() and again.any()


def test_an_excursion_starts_from_the_gradient_that_the_step_before_it_found():
    target = StanTarget(load("parameters { vector[3] x; } model { x ~ std_normal(); }"))
    tuning = {"step_size": 1.5, "travel_time": 1.5, "step_jitter": 0.0, "time_jitter": 0.0}
    kernel = replace(kernel_for(DELAYED, Whitening.unit(3)), **tuning, **EXCURSIONS)
    state = ChainState(*np.zeros((3, 3)), 0.0, save_stream(np.random.default_rng(1)), 0)
    ours, twin = (advance(h, kernel, state, 100) for h in (target.open(), always_with_gradients(target)))
    np.testing.assert_array_equal(ours.stats[:, N_EVALUATIONS], twin.stats[:, N_EVALUATIONS])
    assert np.count_nonzero(ours.stats[:, N_EVALUATIONS] > 1) in range(25, 31)


def test_cutting_a_chain_changes_nothing():
    kernel, state = start(KNOWN["constrained"], **EXCURSIONS)
    handle = KNOWN["constrained"].target.open()
    whole = advance(handle, kernel, state, 60)
    for draw in range(60):
        part = advance(handle, kernel, state, 1, done=draw)
        np.testing.assert_array_equal(part.points[0], whole.points[draw])
        state = part.state.with_gradient(handle) if draw % 3 else part.state
    assert state.evaluations == whole.state.evaluations


def test_a_chain_can_go_on_where_every_gradient_is_asked_for():
    target = KNOWN["skewed"].target
    kernel, state = start(KNOWN["skewed"], **EXCURSIONS | {"excursion_share": 1.0})
    state = advance(target.open(), kernel, state, 5).state
    ours, twin = (advance(h, kernel, state, 20) for h in (target.open(), always_with_gradients(target)))
    np.testing.assert_allclose(ours.points, twin.points, rtol=1e-7)


def test_a_region_with_a_density_and_no_gradient_keeps_its_mass():
    code = "parameters { real x; } model { x ~ std_normal(); if (x > 1) target += inv(1 + exp(1000 * x)); }"
    handle = StanTarget(load(code)).open()
    assert np.isnan(call_density(handle, np.array([2.0]))).tolist() == [False, True]
    whitening = Whitening.of(Diagonal(np.array([0.2]), np.array([0.8])))
    kernel = kernel_for(DELAYED, whitening, step_jitter=0.5, **EXCURSIONS)
    chains = []
    for rng in np.random.default_rng(1).spawn(4):
        state = ChainState(whitening.to_positions(np.zeros(1)), *np.zeros((2, 1)), 0.0, save_stream(rng), 0)
        chains.append(advance(handle, kernel, state, 5000, thin=4).points)
    assert_moments(np.array(chains), 0, 1)


def test_a_model_with_a_solver_keeps_its_gradients():
    code = """functions { vector decay(real t, vector y, real k) { return -k * y; } }
        parameters { real<lower=0> k; }
        model { k ~ lognormal(0, 1); 0.5 ~ normal(ode_rk45(decay, [1]', 0, {1.0}, k)[1, 1], 0.1); }"""
    assert not StanTarget(load(code)).open().spares_gradient
