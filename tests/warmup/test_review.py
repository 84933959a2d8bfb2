"""Warm-up goes on if the first draws contradict it, and a run has the same draws however it is cut."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from fits import assert_same, assert_starts_with, autoregressive, csv_values
from scipy import stats

import stanbounce
from stanbounce.dynamics.chain import DIVERGENT, LP, STATS, Segment
from stanbounce.geometry.whitening import Whitening
from stanbounce.results.diagnostics import mcse_mean
from stanbounce.results.storage import writer
from stanbounce.run.api import restart, sample_quietly
from stanbounce.warmup import entry, review
from stanbounce.warmup.baseline import nuts
from stanbounce.warmup.task import Tuned

CODE = """
parameters { real q; vector[4] z; }
model { target += log_mix(0.05, normal_lpdf(q | 0, 5), normal_lpdf(q | 0, 1)); z ~ std_normal(); }
generated quantities { real noise = normal_rng(q, 1); }"""


@pytest.fixture
def model(monkeypatch):
    """The first warm-up sees only the core, and its search for tails finds nothing."""
    freeze = entry.freeze

    def blind(*arguments, wary=False):
        tuned, _ = freeze(*arguments, wary=wary)
        if wary:
            return tuned, False
        core = replace(
            tuned.kernels[0],
            surrogate="gaussian",
            integrator="delayed",
            whitening=Whitening.unit(5),
            step_size=np.pi / 2,
            travel_time=np.pi / 2,
            transitions_per_draw=1,
            components=(),
            other_modes=(),
            excursion_share=0.5,
            excursion_step=0.8,
            excursion_time=3.0,
        )
        states = [state.under(core.whitening) for state in tuned.states]
        return replace(tuned, kernels=[core] * len(states), states=states), True

    monkeypatch.setattr(entry, "freeze", blind)
    return stanbounce.Model.from_source(CODE, {})


def test_the_new_draws_are_right_and_quiet_and_all_the_work_is_counted(model):
    fit = sample_quietly(model, seed=1)
    assert (fit.dynamics["restarted"], fit.draws, fit.warnings) == ("missed probability", 1000, [])
    beyond = 0.1 * stats.norm.sf(0.8) + 1.9 * stats.norm.sf(4)
    checks = np.dstack([fit["q"], fit["q"] ** 2 - 2.2, (np.abs(fit["q"]) > 4) - beyond])
    assert np.all(np.abs(checks.mean((0, 1))) < 4 * mcse_mean(checks))
    assert fit.evaluations - fit.stats["n_evaluations"].sum() > 3000


@pytest.mark.parametrize("options", [{"cores": 1}, {"cores": 2, "keep": "noise"}])
def test_neither_the_cores_nor_what_is_kept_changes_them(model, options):
    expected, fit = sample_quietly(model, seed=1), sample_quietly(model, seed=1, **options)
    np.testing.assert_array_equal(fit["noise"], expected["noise"])
    assert fit.evaluations == expected.evaluations


def test_a_crash_at_any_commit_resumes_bit_for_bit(model, tmp_path, monkeypatch):
    expected, commit = sample_quietly(model, seed=1), writer.Writer.commit
    monkeypatch.setattr("stanbounce.run.stored.sinks.CHECKPOINT_SECONDS", 0)
    for room, after in itertools.product(range(1, 100), (False, True)):
        folder, commits = tmp_path / f"{room}{after}", itertools.count()

        def failing(*arguments, room=room, after=after, commits=commits):
            crashes = next(commits) >= room
            if after or not crashes:
                commit(*arguments)
            if crashes:
                raise ZeroDivisionError

        with monkeypatch.context() as patch:
            patch.setattr(writer.Writer, "commit", failing)
            try:
                sample_quietly(model, seed=1, output=folder)
                break
            except ZeroDivisionError:
                pass
        assert_same(expected, restart(folder, model))
        assert_same(expected, stanbounce.load(folder))
        np.testing.assert_array_equal(csv_values(folder, 4), expected.columns()[1])
    assert room > 2


@pytest.mark.parametrize("passes", [False, True])
@pytest.mark.parametrize("draws", [20, 250, 600])
def test_an_extended_run_has_the_draws_of_a_longer_one(model, tmp_path, monkeypatch, draws, passes):
    if passes:
        monkeypatch.setattr(review, "contradiction", lambda *_: "")
    before = sample_quietly(model, seed=1, draws=draws, output=tmp_path)
    assert_starts_with(after := restart(tmp_path, model, draws=1200), before)
    assert_same(after, sample_quietly(model, seed=1, draws=1200))
    assert ("restarted" in after.dynamics) != passes


@pytest.mark.parametrize("options", [{"warmup": 200}, {"metric": "diagonal"}, {"surrogate": "gaussian"}])
def test_what_the_user_fixed_is_not_learned_again(model, options):
    assert "restarted" not in sample_quietly(model, seed=1, **options).dynamics


def test_a_chain_that_met_rounding_error_starts_again_from_where_warm_up_left_it(model, monkeypatch):
    monkeypatch.setattr("stanbounce.warmup.search.rounding.is_beyond_rounding", lambda *_: True)
    fit = sample_quietly(model, seed=1)
    assert "restarted" in fit.dynamics
    assert abs(fit["q"].var() - 2.2) < 4 * mcse_mean(fit["q"][..., None] ** 2)[0]


@pytest.mark.parametrize(
    ("correlation", "divergent", "verdict"),
    [(0.4, 1, ""), (0.95, 0, "slow mixing"), (0.0, 40, "divergences")],
)
def test_the_verdict(correlation, divergent, verdict):
    values = autoregressive(np.random.default_rng(1), correlation, (4, 250, 1))
    table = np.zeros((4, 250, len(STATS)))
    table[..., LP], table[0, :divergent, DIVERGENT] = values[..., 0], 1
    segments = [Segment(None, points, None, own) for points, own in zip(values, table, strict=True)]
    assert review.contradiction(Tuned([nuts(Whitening.unit(1), 1.0)], [], 0, []), segments) == verdict
