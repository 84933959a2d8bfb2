"""Exact events, Markov processes, refreshment and the no-U-turn rule all leave the target as it is."""

import numpy as np
import pytest
from known import z_limit
from scipy import stats
from small_targets import EXACT, GUIDED, kernel_on, small

from stanbounce.dynamics.chain import ACCEPT_STAT, DIVERGENT, ChainState, advance, save_stream
from stanbounce.dynamics.potential import evaluate_at, new_phase, new_potential

MARKOV, REFRESHED = {"refresh_interval": 0}, {"refresh_interval": 0.25}
NO_U_TURN = {"travel_time": "no-u-turn"}
STEPPED = [
    ("single", "flat", "midpoint"),
    ("coordinate", "gaussian", "midpoint"),
    ("single", "gaussian", "delayed"),
]
CASES = [
    *((case, {}) for case in EXACT + GUIDED),
    *((case, MARKOV) for case in EXACT if case[0] != "operator"),
    (("dense", "single"), MARKOV | {"refresh_rate": 1.5}),
    (("recognised", "single"), MARKOV | {"refresh_rate": 1.5}),
    (("logistic", "single"), MARKOV | {"refresh_rate": 1.5}),
    (("logistic", "single", "gaussian"), MARKOV | {"refresh_rate": 1.5}),
    (("recognised", "coordinate"), REFRESHED),
    (("logistic", "single"), REFRESHED),
    *((("log gamma", *case), {"refresh_steps": steps}) for case in STEPPED for steps in (1, 2)),
    *((case, NO_U_TURN) for case in EXACT if case[1] == "coordinate" and case[0] != "operator"),
    (("walled gamma", "single"), NO_U_TURN),
    *((("log gamma", *case), NO_U_TURN) for case in [*STEPPED, ("single", "target", "midpoint")]),
]
every_case = pytest.mark.parametrize(
    ("case", "options"),
    CASES,
    ids=["-".join([*case, *(f"{k}={v}" for k, v in o.items())]) for case, o in CASES],
)


def states_at(handle, kernel, points, rng):
    potential, phase = new_potential(handle, kernel.whitening), new_phase(points.shape[1])
    for point, child in zip(points, rng.spawn(len(points)), strict=True):
        assert evaluate_at(potential, phase, kernel.whitening.to_positions(point))
        yield ChainState(point, point, point, 0.0, save_stream(child), 0).moved_to(phase, child, 0)


@every_case
def test_one_transition_from_exact_draws_leaves_them_exact(case, options):
    known, kernel = small(case[0]), kernel_on(*case, **options)
    handle, before = known.target.open(), known.reference[:1200]
    segments = [
        advance(handle, kernel, s, 1) for s in states_at(handle, kernel, before, np.random.default_rng(1))
    ]
    after, found = (
        np.concatenate(part) for part in zip(*((s.points, s.stats) for s in segments), strict=True)
    )
    assert np.mean(np.abs(after - before).max(1) > 1e-9) > 0.5
    if kernel.integrator == "exact":
        assert (found[:, ACCEPT_STAT] == 1).all() and not found[:, DIVERGENT].any()
    change = known.features(after) - known.features(before)
    z = change.mean(0) / stats.sem(change)
    assert (np.abs(z) < z_limit(len(z))).all(), z.round(1)


@every_case
def test_moments_and_tail_quantiles_agree_with_rejection_sampling(case, options):
    known, kernel = small(case[0]), kernel_on(*case, **options)
    handle, draws = known.target.open(), 800 if case[0] == "operator" else 5000
    states = states_at(handle, kernel, known.reference[:4], np.random.default_rng(2))
    known.assert_matches(np.array([advance(handle, kernel, state, draws, thin=2).points for state in states]))


@every_case
def test_draws_do_not_depend_on_how_the_chain_is_cut(case, options):
    known, kernel = small(case[0]), kernel_on(*case, **options)
    handle = known.target.open()
    (state,) = states_at(handle, kernel, known.reference[:1], np.random.default_rng(3))
    whole, first = advance(handle, kernel, state, 30), advance(handle, kernel, state, 13)
    rest = advance(handle, kernel, first.state, 17)
    np.testing.assert_array_equal(whole.points, np.concatenate([first.points, rest.points]))
    np.testing.assert_array_equal(whole.stats, np.concatenate([first.stats, rest.stats]))


def test_these_checks_notice_a_target_that_is_slightly_wrong():
    known = small("dense")
    draws = known.reference[:20_000].reshape(4, -1, 3)
    known.assert_matches(draws)
    with pytest.raises(AssertionError):
        known.assert_matches(draws * [1.05, 1, 1])
