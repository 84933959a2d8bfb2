"""Transitions leave the target as it is, and these tests notice when they do not."""

import os
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from invariance import assert_long_run_matches, assert_stays_exact
from known import (
    DYNAMICS,
    KNOWN,
    Known,
    kernel_for,
    rough_whitening,
    states_at,
)

import stanbounce
from stanbounce.dynamics.chain import DIVERGENT, N_EVALUATIONS, advance
from stanbounce.geometry.whitening import Whitening

every_target = pytest.mark.parametrize("name", KNOWN)
every_dynamics = pytest.mark.parametrize("dynamics", DYNAMICS, ids="-".join)


@every_target
@every_dynamics
def test_one_transition_from_exact_draws_leaves_them_exact(name, dynamics):
    assert_stays_exact(KNOWN[name], kernel_for(dynamics, rough_whitening(KNOWN[name])))


@every_target
@every_dynamics
def test_moments_and_tail_quantiles(name, dynamics):
    kernel = kernel_for(dynamics, rough_whitening(KNOWN[name]), step_jitter=0.2, time_jitter=0.4)
    assert_long_run_matches(KNOWN[name], kernel)


@pytest.mark.parametrize("dynamics", [d for d in DYNAMICS if d[1:] == ("midpoint", "single")], ids="-".join)
def test_halving_the_step_leaves_draws_exact(dynamics):
    """With a tight tolerance, most trajectories are refined and many are refined by different amounts."""
    known = KNOWN["skewed"]
    kernel = kernel_for(dynamics, rough_whitening(known), 1.2, 2.4, energy_tolerance=0.1)
    assert np.mean(assert_stays_exact(known, kernel, 6000)[:, N_EVALUATIONS] > 3) > 0.3
    assert_long_run_matches(known, kernel)


@pytest.mark.parametrize("dynamics", [d for d in DYNAMICS if d[1:] == ("midpoint", "single")], ids="-".join)
def test_a_budget_that_often_runs_out_is_kept_and_leaves_draws_exact(dynamics):
    known = KNOWN["skewed"]
    kernel = kernel_for(dynamics, rough_whitening(known), 1.2, 2.4, energy_tolerance=0.1, draw_budget=12)
    stats = assert_stays_exact(known, kernel, 8000)
    assert stats[:, DIVERGENT].mean() > 0.03
    assert dynamics[0] != "target" or stats[:, N_EVALUATIONS].max() == 12


def test_a_step_that_no_halving_rescues_is_divergent():
    known = KNOWN["correlated"]
    kernel = kernel_for(DYNAMICS[-1], Whitening.diagonal(np.zeros(5), np.full(5, 1000.0)))
    rng = np.random.default_rng(6)
    (state,) = states_at(known, known.exact(rng, 1), kernel.whitening, rng)
    segment = advance(known.target.open(), kernel, state, 20)
    assert segment.stats[:, DIVERGENT].all()
    assert (segment.points == state.point).all()


@every_dynamics
def test_draws_do_not_depend_on_how_the_chain_is_cut(dynamics):
    known, rng = KNOWN["constrained"], np.random.default_rng(7)
    handle, kernel = known.target.open(), kernel_for(dynamics, rough_whitening(known), time_jitter=0.4)
    (state,) = states_at(known, known.unconstrain(known.exact(rng, 1)), kernel.whitening, rng)
    whole, first = advance(handle, kernel, state, 50), advance(handle, kernel, state, 13)
    rest = advance(handle, kernel, first.state, 37)
    np.testing.assert_array_equal(whole.points, np.concatenate([first.points, rest.points]))
    assert whole.state.evaluations == rest.state.evaluations == whole.stats[:, N_EVALUATIONS].sum()
    thinned = advance(handle, replace(kernel, transitions_per_draw=5), state, 5, thin=2)
    np.testing.assert_array_equal(thinned.points, whole.points[9::10])


def test_a_dropped_jacobian_is_noticed(tmp_path, monkeypatch):
    (tmp_path / "no_jacobian.stan").write_text(
        "parameters { vector<lower=0>[3] x; }"
        "model { x ~ gamma([1, 2, 5]', 2); target += -0.5 * sum(log(x)); }"
    )
    monkeypatch.setattr("known.MODELS", tmp_path)
    right = KNOWN["skewed"]
    wrong = Known("no_jacobian", right.exact, right.marginals)
    kernel = kernel_for(DYNAMICS[-1], rough_whitening(wrong))
    for check in (assert_stays_exact, assert_long_run_matches):
        with pytest.raises(AssertionError):
            check(wrong, kernel)


def test_dropping_the_inertia_from_the_energy_is_noticed(tmp_path):
    """Plants the bug in a copy of the package, and runs two of the tests above on that."""
    shutil.copytree(Path(stanbounce.__file__).parent, tmp_path / "stanbounce")
    module = tmp_path / "stanbounce" / "dynamics" / "integrators.py"
    source = module.read_text()
    assert source.count(" + total(system.inertia)") == 1
    module.write_text(source.replace(" + total(system.inertia)", ""))
    tests = [
        f"{__file__}::{test.__name__}[flat-midpoint-single-skewed]"
        for test in (test_one_transition_from_exact_draws_leaves_them_exact, test_moments_and_tail_quantiles)
    ]
    environment = {**os.environ, "PYTHONPATH": str(tmp_path), "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", *tests]
    result = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert "2 failed" in result.stdout, result.stdout
    assert result.stdout.count("z_limit(") >= 2
