"""Excursions, jumps and the choice of a mode leave the target as it is, however poor the mixture."""

from dataclasses import replace

import numpy as np
import pytest
from invariance import assert_long_run_matches, assert_stays_exact
from known import KNOWN, assert_matches, kernel_for, rough_whitening, states_at
from scipy import stats

from stanbounce import TruncatedGaussian
from stanbounce.compilation.vectors import SHORT
from stanbounce.dynamics.chain import LOG_RATIO, LP, ChainState, advance, save_stream
from stanbounce.dynamics.kernel import Kernel, Mode
from stanbounce.files.records import from_arrays, to_arrays
from stanbounce.geometry.clusters import Clusters
from stanbounce.geometry.diagonal import Diagonal
from stanbounce.geometry.low_rank import LowRank
from stanbounce.geometry.mixture import Component, locate, log_mixture
from stanbounce.geometry.warp.transform import Warp
from stanbounce.geometry.whitening import Whitening

MOVES = ["excursions", "tails", "modes", "clusters", "all"]
DYNAMICS = [("gaussian", "delayed", "single"), ("target", "midpoint", "single")]


def kernel_with(known, moves, dynamics=DYNAMICS[0]):
    whitening, d = rough_whitening(known), known.target.dimension
    kernel, components = kernel_for(dynamics, whitening), [Component.core(0, 0.5, d)]
    if moves in ("excursions", "all"):
        kernel = replace(kernel, excursion_share=0.5, excursion_step=0.5, excursion_time=1.5)
    if moves in ("modes", "all"):
        none = np.zeros((1, d))
        warp = Warp(np.zeros(0, int), none, none, none, np.full(d, 0.3), np.full(d, 0.4), np.zeros((2, 0)))
        other = Whitening.of(warp, Diagonal(whitening.centre + whitening.scale, 0.5 * whitening.scale))
        kernel = replace(kernel, other_modes=(Mode(other, 0.9, 0.9),))
        components.append(Component.core(1, 0.7, d))
    if moves in ("clusters", "all"):
        factors = np.array([[[0.5, 0.0], [0.3, 1.2]], [[1.5, 0.0], [-0.6, 0.7]], [[1.0, 0.0], [0.0, 1.0]]])
        centres = np.array([[-1.0, 0.4], [0.8, -0.5], [0.2, 1.0]])
        block = Clusters(np.array([d - 1, 0]), np.array([0.5, 0.2, 0.6]), centres, factors, moves != "all")
        places = whitening.centre[1] + whitening.scale[1] * np.array([[-0.8], [0.9]])
        single = Clusters(
            np.array([1]), np.array([0.3, 0.7]), places, whitening.scale[1] * factors[:2, :1, :1]
        )
        kernel = replace(kernel, clusters=(block, single), jumps=3)
    if moves in ("tails", "all"):
        shape = LowRank(np.eye(d)[:2], np.array([3.0, 0.4]))
        components.append(Component(len(components) - 1, 0.4, np.linspace(-1.5, 0.5, d), shape))
    return replace(kernel, components=tuple(components))


@pytest.mark.parametrize("name", ["skewed", "heavy-tailed"])
@pytest.mark.parametrize("moves", MOVES)
def test_one_transition_from_exact_draws_leaves_them_exact(name, moves):
    assert_stays_exact(KNOWN[name], kernel_with(KNOWN[name], moves))


@pytest.mark.parametrize("name", KNOWN)
@pytest.mark.parametrize("dynamics", DYNAMICS, ids="-".join)
@pytest.mark.parametrize("moves", MOVES)
def test_moments_and_tail_quantiles(name, dynamics, moves):
    assert_long_run_matches(KNOWN[name], kernel_with(KNOWN[name], moves, dynamics))


@pytest.mark.parametrize("dynamics", DYNAMICS, ids="-".join)
def test_no_jump_lands_where_rounding_has_flattened_the_other_modes_map(dynamics):
    """Where the first coordinate is negative, that map squeezes the second to the one value 1 + 0.1."""
    shift, log_scale, none = np.zeros((3, 3, 2))
    shift[0, 1], log_scale[1:, 1] = 0.1, (100.0, -100.0)
    warp = Warp(np.array([0]), shift, log_scale, none, none[0], none[0], np.array([[-np.inf], [np.inf]]))
    kernel = replace(
        kernel_for(dynamics, Whitening.unit(2)),
        other_modes=(Mode(Whitening.of(warp, Diagonal(np.array([0.0, 1.0]), np.ones(2))), 0.9, 0.9),),
        components=(Component.core(0, 0.5, 2), Component.core(1, 0.5, 2)),
    )
    start = ChainState(*np.zeros((3, 2)), 0.0, save_stream(np.random.default_rng(1)), 0)
    points = advance(TruncatedGaussian(np.zeros(2), np.eye(2)).open(), kernel, start, 1000, 8).points
    assert np.abs(points[:, 1] - 1.1).min() > 1e-12
    assert stats.kstest(points[:, 1], "norm").pvalue > 0.001


@pytest.mark.parametrize("dynamics", DYNAMICS, ids="-".join)
def test_chains_that_take_turns_with_a_kernel_leave_no_trace_on_each_other(dynamics):
    known, rng = KNOWN["constrained"], np.random.default_rng(2)
    kernel, handle = kernel_with(known, "all", dynamics), known.target.open()
    for state in states_at(known, known.unconstrain(known.exact(rng, 5)), kernel.whitening, rng):
        shared, alone = (advance(handle, own, state, 30) for own in (kernel, replace(kernel)))
        np.testing.assert_array_equal(shared.points, alone.points)
        np.testing.assert_array_equal(shared.stats, alone.stats)
        assert shared.state.evaluations == alone.state.evaluations


@pytest.mark.parametrize("moves", MOVES)
def test_the_log_ratio_is_the_mixtures_and_a_stored_kernel_goes_on_alike(moves):
    known, rng = KNOWN["constrained"], np.random.default_rng(1)
    kernel, handle = kernel_with(known, moves), known.target.open()
    (state,) = states_at(known, known.unconstrain(known.exact(rng, 1)), kernel.whitening, rng)
    whole = advance(handle, kernel, state, 60)
    views = [locate(whitening, whole.points) for whitening in kernel.whitenings]
    constants = whole.stats[:, LP] - log_mixture(kernel.components, views) - whole.stats[:, LOG_RATIO]
    assert np.ptp(constants) < 1e-9
    stored = from_arrays(Kernel, to_arrays(kernel))
    rest = advance(handle, stored, advance(handle, kernel, state, 17).state, 43, done=17)
    np.testing.assert_array_equal(rest.points, whole.points[17:])


@pytest.mark.parametrize("d", [2, 7, SHORT, SHORT + 3])
def test_stretches_of_any_length_agree_with_numpy_and_jumps_keep_the_target(d):
    rng = np.random.default_rng(d)
    turned, other = (np.linalg.qr(rng.standard_normal((d, 2)))[0].T for _ in "12")
    whitening = Whitening.of(LowRank(turned, np.array([1.2, 0.9])), Diagonal(np.zeros(d), np.ones(d)))
    tail = Component(0, 0.8, 0.5 * other[0], LowRank(other, np.array([2.0, 0.7])))
    kernel = replace(kernel_for(DYNAMICS[0], whitening), components=(Component.core(0, 1.0, d), tail))
    handle, start = TruncatedGaussian(0.0, np.eye(d)).open(), np.zeros(d)
    segment = advance(handle, kernel, ChainState(start, start, start, 0.0, save_stream(rng), 0), 8000)
    fitted = log_mixture(kernel.components, [locate(whitening, segment.points)])
    assert np.ptp(segment.stats[:, LP] - fitted - segment.stats[:, LOG_RATIO]) < 1e-9
    along = segment.points @ np.vstack([turned, other]).T
    assert_matches(along.reshape(4, -1, 4), [stats.norm()] * 4)


@pytest.mark.parametrize("name", ["skewed", "heavy-tailed"])
def test_the_no_u_turn_rule_takes_the_same_moves(name):
    kernel = replace(kernel_with(KNOWN[name], "all", DYNAMICS[1]), no_u_turn=True, excursion_share=0.0)
    assert_stays_exact(KNOWN[name], kernel)
    assert_long_run_matches(KNOWN[name], kernel)
