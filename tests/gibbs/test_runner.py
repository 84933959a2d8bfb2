import os
import pickle
import signal
import subprocess
import sys
import threading
from pathlib import Path

import application_data
import numpy as np
import pytest
from applications_agree import LOGISTIC_VARIANTS, PROBIT_VARIANTS
from fits import assert_same, csv_values, hearing_ctrl_c

import stanbounce
from stanbounce.gibbs import phylogenetic_probit, sparse_logistic
from stanbounce.gibbs.logistic import sampler as logistic
from stanbounce.results.storage.reader import Manifest
from stanbounce.run.execution import workers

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
    longer = sparse_logistic(*DATA, **SHORT | {"draws": 20})
    pickle.loads(pickle.dumps(fit)).save(tmp_path / "pickled")
    for name in ("run", "pickled"):
        assert_same(longer, stanbounce.resume(tmp_path / name, draws=20))
    with pytest.raises(stanbounce.OptionError, match="own copy of the data"):
        stanbounce.resume(tmp_path / "run", data={})


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    return application_data.simulate_probit(tmp_path_factory.mktemp("probit"), 12, 2, 1, 1, unobserved=0.2)


@pytest.mark.parametrize(
    ("sample", "variant"),
    [(sparse_logistic, v) for v in LOGISTIC_VARIANTS] + [(phylogenetic_probit, v) for v in PROBIT_VARIANTS],
)
def test_every_method_is_extended_to_the_draws_of_one_run(files, tmp_path, monkeypatch, sample, variant):
    data = DATA if sample is sparse_logistic else files
    whole = sample(*data, **SHORT, **variant)
    monkeypatch.setattr(workers.Threads, "round_seconds", 0)  # A job for each scan.
    sample(*data, **SHORT | {"draws": 5}, **variant, output=tmp_path)
    assert_same(whole, stanbounce.resume(tmp_path, draws=12))
    np.testing.assert_array_equal(csv_values(tmp_path, 2), whole.columns()[1])


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("X", [DATA[0] * np.array([1, -2.5, 1]), DATA[0].toarray()], ids=["sparse", "dense"])
def test_any_design_is_stored_with_what_is_kept(tmp_path, X, intercept):
    options = {"intercept": intercept, "method": "hmc", "travel_time": np.float32(0.7), "thin": 2}
    whole = sparse_logistic(X, DATA[1], **SHORT, **options)
    sparse_logistic(X, DATA[1], **SHORT | {"draws": 3}, **options, keep="global_scale", output=tmp_path)
    fit = stanbounce.resume(tmp_path, draws=12)
    assert list(fit) == ["global_scale"]
    np.testing.assert_array_equal(fit["global_scale"], whole["global_scale"])


@pytest.mark.skipif(not hasattr(os, "fork"), reason="It needs fork and SIGKILL.")
def test_runs_killed_at_random_moments_resume_to_the_undisturbed_draws(tmp_path):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"}
    script = Path(__file__).parents[1] / "run" / "kill_runs.py"
    for name in ("logistic", "probit"):
        subprocess.run([sys.executable, script, tmp_path / name, name], env=environment, check=True)
        expected, killed = stanbounce.load(tmp_path / name / "undisturbed"), list(tmp_path.glob(f"{name}/k*"))
        manifests = [Manifest.read(folder) for folder in killed]
        assert any(manifest.info.evaluations and not manifest.draws for manifest in manifests)
        assert any(0 < manifest.draws < expected.draws for manifest in manifests)
        for folder in killed:
            assert_same(expected, stanbounce.resume(folder))


def test_target_ess():
    fit = sparse_logistic(*DATA, **SHORT | {"warmup": 100, "draws": 50}, global_scale=1.0, target_ess=200)
    assert fit.status == "finished"
    assert min(row["ess_bulk"] for row in fit.summary().values()) >= 190


def test_max_time():
    sparse_logistic(*DATA, **SHORT)  # Compiles.
    fit = sparse_logistic(*DATA, chains=1, warmup=0, draws=10**9, max_time=0.3)
    assert (fit.status, np.isfinite(fit["beta"]).all()) == ("max_time", True)
    assert "max_time" in fit.warnings[0]
    with pytest.raises(stanbounce.SamplingError, match="warm-up"):
        sparse_logistic(*DATA, warmup=10**9, max_time=0.01)


def test_ctrl_c_keeps_the_draws_so_far(monkeypatch):
    expected, draw, calls = sparse_logistic(*DATA, **SHORT | {"draws": 30}), logistic.LogisticSampler.draw, []

    def interrupting(sampler, state):
        calls.append(state)
        if len(calls) == 100:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return draw(sampler, state)

    monkeypatch.setattr(logistic.LogisticSampler, "draw", interrupting)
    with hearing_ctrl_c():
        fit = sparse_logistic(*DATA, **SHORT | {"draws": 100_000})
    assert fit.status == "interrupted"
    shared = min(fit.draws, 30)
    np.testing.assert_array_equal(fit["beta"][:, :shared], expected["beta"][:, :shared])
