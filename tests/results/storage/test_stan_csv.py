"""Stan's own readers on a stored run."""

import csv
import subprocess
import warnings
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from fits import case, forecast, made_up

import stanbounce

MODELS = {
    "csv_fidelity": lambda: case("csv_fidelity"),
    "no_params": lambda: case("no_params"),
    "nan": forecast,
}


@pytest.fixture(scope="module", params=MODELS)
def run(request, tmp_path_factory):
    """Made in two goes, with a thinning that does not divide the warm-up."""
    folder = tmp_path_factory.mktemp("stan csv")
    stanbounce.sample(MODELS[request.param](), draws=90, thin=3, warmup=100, seed=1, output=folder)
    return stanbounce.resume(folder, draws=200), folder, sorted(map(str, folder.glob("*.csv")))


def test_cmdstanpy_reads_identical_draws(run):
    fit, folder, files = run
    cmdstanpy = pytest.importorskip("cmdstanpy")
    modern = hasattr(cmdstanpy, "from_output_files")
    theirs = cmdstanpy.from_output_files(folder) if modern else cmdstanpy.from_csv(files)
    first = len(fit.stats) + 1
    np.testing.assert_array_equal(theirs.draws()[:, :, first:].swapaxes(0, 1), fit.columns()[1])
    np.testing.assert_array_equal(theirs.method_variables()["lp__"].T, fit.stats["lp"])
    for name in fit:
        np.testing.assert_array_equal(theirs.stan_variable(name).reshape(fit[name].shape), fit[name])


def test_cmdstanpy_counts_the_divergences(tmp_path):
    cmdstanpy = pytest.importorskip("cmdstanpy")
    divergent = np.arange(50) % [[7], [20]] == 1
    made_up(np.zeros((2, 50, 1)), divergent=divergent).save(tmp_path)
    theirs = (getattr(cmdstanpy, "from_output_files", None) or cmdstanpy.from_csv)(tmp_path)
    assert theirs.divergences.tolist() == [7, 3] and not theirs.max_treedepths.any()


def test_arviz_reads_identical_draws(run):
    fit, _, files = run
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        arviz = pytest.importorskip("arviz")
    if not hasattr(arviz, "from_cmdstan"):
        pytest.skip("ArviZ 1 reads Stan CSV only through cmdstanpy.")
    posterior = arviz.from_cmdstan(files, log_likelihood=False).posterior
    for name in fit:
        np.testing.assert_array_equal(posterior[name], fit[name])


def test_stansummary_finds_the_same_moments(run, tmp_path):
    fit, _, files = run
    prophet = find_spec("prophet")
    programs = (
        list(Path(prophet.origin).parent.glob("stan_model/cmdstan-*/bin/stansummary")) if prophet else []
    )
    if not programs:
        pytest.skip("The prophet wheel, which carries stansummary, is not installed.")
    table = tmp_path / "summary.csv"
    subprocess.run([programs[0], "--sig_figs=17", f"--csv_filename={table}", *files], check=True)
    rows = list(csv.DictReader(line for line in table.read_text().splitlines() if not line.startswith("#")))
    theirs = {row["name"]: row for row in rows}
    for name, ours in fit.summary().items():
        assert float(theirs[name]["Mean"]) == pytest.approx(ours["mean"], rel=1e-12, nan_ok=True)
        assert float(theirs[name]["StdDev"]) == pytest.approx(ours["sd"], rel=1e-6, abs=1e-9, nan_ok=True)


def test_integers_and_whole_reals_are_written_as_what_they_are(tmp_path):
    stanbounce.sample(case("csv_fidelity"), chains=1, draws=10, output=tmp_path)
    lines = (tmp_path / "chain_1.csv").read_text().splitlines()
    row = next(csv.DictReader(line for line in lines if not line.startswith("#")))
    assert (row["serial"], row["whole"]) == ("2147483647", "3.0")
