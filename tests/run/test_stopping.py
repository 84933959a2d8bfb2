import _thread
import threading

import numpy as np
import pytest
from fits import CASES, assert_same, assert_starts_with, case, csv_values, forecast, hearing_ctrl_c

import stanbounce
from stanbounce.results import diagnostics
from stanbounce.run import driver, stopping
from stanbounce.run.api import sample_quietly

ENDLESS = 10**9


def press_ctrl_c_after(monkeypatch, method, calls):
    original, count = getattr(driver.Driver, method), iter(range(1, ENDLESS))

    def pressing(*arguments):
        result = original(*arguments)
        if next(count) == calls:
            _thread.interrupt_main()
        return result

    monkeypatch.setattr(driver.Driver, method, pressing)


def workers_left():
    return [thread for thread in threading.enumerate() if thread.name.startswith("stanbounce")]


@pytest.mark.parametrize("streamed", [False, True])
@hearing_ctrl_c()
def test_ctrl_c_keeps_whole_draws_and_leaves_no_workers(monkeypatch, tmp_path, caplog, streamed):
    monkeypatch.setattr("stanbounce.run.execution.workers.Threads.round_seconds", 0.02)
    with monkeypatch.context() as patch:
        press_ctrl_c_after(patch, "_record", 2)
        output = tmp_path if streamed else None
        fit = stanbounce.sample(forecast(), seed=1, thin=20, draws=ENDLESS, max_time=600, output=output)
    assert fit.status == "interrupted"
    assert "interrupted" in caplog.text
    assert not workers_left()
    if not streamed:
        fit.save(tmp_path)
    np.testing.assert_array_equal(csv_values(tmp_path, 4), fit.columns()[1])
    whole = sample_quietly(forecast(), seed=1, thin=20, draws=fit.draws + 5)
    assert_starts_with(whole, fit)
    assert_same(whole, stanbounce.resume(tmp_path, draws=whole.draws))


@hearing_ctrl_c()
def test_ctrl_c_in_warm_up_is_raised_and_the_folder_can_be_resumed(monkeypatch, tmp_path):
    press_ctrl_c_after(monkeypatch, "_run_warmup_jobs", 1)
    with pytest.raises(KeyboardInterrupt):
        stanbounce.sample(forecast(), warmup=10**7, output=tmp_path)
    with pytest.raises(stanbounce.StorageError, match="no draws yet"):
        stanbounce.load(tmp_path)
    with pytest.raises(stanbounce.SamplingError, match=r"max_time ran out.*stanbounce resume"):
        stanbounce.resume(tmp_path, max_time=0.1)


def test_max_time_keeps_the_draws_so_far():
    sample_quietly(forecast(), draws=2, warmup=0)  # Any compiling is done here.
    fit = sample_quietly(forecast(), seed=2, warmup=0, thin=100, draws=ENDLESS, max_time=1)
    assert fit.status == "max_time"
    assert "max_time" in fit.warnings[0]
    assert_starts_with(fit, sample_quietly(forecast(), seed=2, warmup=0, thin=100, draws=min(fit.draws, 20)))


def test_target_ess_is_reached_at_a_length_that_the_seed_decides(monkeypatch, tmp_path):
    fit = sample_quietly(forecast(), seed=3, draws=100, target_ess=3000)
    values = np.concatenate([fit.columns("parameters")[1], fit.stats["lp"][..., None]], axis=2)
    assert 3000 <= min(diagnostics.ess_bulk(values).min(), diagnostics.ess_tail(values).min()) < 12000
    assert diagnostics.rhat(values).max() <= 1.01
    assert fit.status == "finished"
    monkeypatch.setattr("stanbounce.run.execution.workers.Threads.round_seconds", 0.01)
    sample_quietly(forecast(), seed=3, draws=100, output=tmp_path)
    assert_same(fit, stanbounce.resume(tmp_path, target_ess=3000))
    assert_same(fit, stanbounce.resume(tmp_path))


def test_chains_in_separate_modes_give_up_and_say_so():
    inits = [CASES / "partial_inits" / f"init_{i}.json" for i in (1, 2)]
    fit = sample_quietly(case("partial_inits"), chains=2, draws=10, inits=inits, target_ess=2, seed=4)
    assert (fit.status, fit.draws) == ("target_missed", 10 * stopping.PATIENCE)
    assert "without reaching target_ess" in fit.warnings[0]
