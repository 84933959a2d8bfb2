import signal
import threading

import application_data
import numpy as np
import pytest

import stanbounce
from stanbounce.gibbs import sparse_logistic
from stanbounce.gibbs.logistic import sampler as logistic

DATA = application_data.simulate_logistic(60, 3, 0.5, seed=2)
SHORT = {"chains": 2, "draws": 12, "warmup": 10, "seed": 1}


def test_a_seed_gives_the_same_draws_however_they_are_made(monkeypatch):
    whole = sparse_logistic(*DATA, **SHORT, cores=1)
    monkeypatch.setattr(logistic, "_CONCURRENT_ENTRIES", 0)
    thinned = sparse_logistic(*DATA, **SHORT | {"draws": 4}, thin=3, cores=2)
    np.testing.assert_array_equal(thinned["beta"], whole["beta"][:, 2::3])
    assert thinned.evaluations == whole.evaluations
    assert thinned.stats["n_evaluations"].sum() == whole.stats["n_evaluations"].sum()
    assert not np.array_equal(*whole["beta"])


def test_the_fit_warns_shows_progress_and_is_stored(tmp_path, capsys):
    fit = sparse_logistic(*DATA, **SHORT, progress=True)
    assert "12/12 draws x 2 chains" in capsys.readouterr().err
    assert any("ESS" in sentence for sentence in fit.warnings)
    assert list(fit.summary()) == ["lp__", "beta[1]", "beta[2]", "beta[3]", "intercept", "global_scale"]
    fit.save(tmp_path / "run")
    np.testing.assert_array_equal(stanbounce.load(tmp_path / "run")["intercept"], fit["intercept"])
    with pytest.raises(stanbounce.StorageError, match="cannot be continued"):
        stanbounce.resume(tmp_path / "run")


def test_target_ess():
    fit = sparse_logistic(*DATA, **SHORT | {"warmup": 100, "draws": 50}, global_scale=1.0, target_ess=200)
    assert fit.status == "finished"
    assert min(row["ess_bulk"] for row in fit.summary().values()) >= 190


def test_max_time():
    sparse_logistic(*DATA, **SHORT)  # Compiles.
    fit = sparse_logistic(*DATA, chains=1, warmup=0, draws=10**9, max_time=0.3)
    assert (fit.status, np.isfinite(fit["beta"]).all()) == ("max_time", True)
    assert "max_time" in fit.warnings[0]
    assert "resume" not in fit.warnings[0]
    with pytest.raises(stanbounce.SamplingError, match="warm-up"):
        sparse_logistic(*DATA, warmup=10**9, max_time=0.01)


def test_ctrl_c_keeps_the_draws_so_far(monkeypatch):
    expected, draw, calls = sparse_logistic(*DATA, **SHORT | {"draws": 30}), logistic._LogisticChain.draw, []

    def interrupting(chain):
        calls.append(chain)
        if len(calls) == 20:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return draw(chain)

    monkeypatch.setattr(logistic._LogisticChain, "draw", interrupting)
    fit = sparse_logistic(*DATA, **SHORT | {"draws": 2000})
    assert fit.status == "interrupted"
    shared = min(fit.draws, 30)
    np.testing.assert_array_equal(fit["beta"][:, :shared], expected["beta"][:, :shared])
