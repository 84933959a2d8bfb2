"""Every script in examples/, at a small size."""

import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
EXAMPLES = ROOT / "examples"

# A script with its arguments, and a pattern for the last thing that it has to report.
COMMANDS = {
    "calibration.py --simulations 3": r"logistic: p = \d",
    "benchmarks/long_runs.py --width 100 --draws 100 --interrupt-after 0.1": r"ended a streamed run in \d",
    "benchmarks/model_calls.py --rejections 100": r"loading 1000000 numbers: \d",
    "benchmarks/overhead.py --repeats 1": r"Two threads run \d",
    "benchmarks/reliability.py --seeds 1": r"rejects below -0.5 \| \d",
    "benchmarks/sparse_gaussian.py --rows 5 --columns 4 --draws 100 --stan": r"Peak memory: \d",
    "benchmarks/startup.py --repeats 1": r"A default run: \d",
}


def run(name):
    return runpy.run_path(str(EXAMPLES / name), run_name="__main__")


@pytest.mark.parametrize("command", COMMANDS)
def test_a_script_runs_to_its_end(command, tmp_path):
    script, *arguments = command.split()
    done = subprocess.run(
        [sys.executable, EXAMPLES / script, *arguments],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert re.search(COMMANDS[command], done.stdout), done.stdout


def test_long_run():
    fit = run("long_run.py")["fit"]
    assert list(fit) == ["alpha", "beta"]
    assert min(row["ess_tail"] for row in fit.summary().values()) >= 10_000


def test_many_datasets(capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["many_datasets.py"])
    run("many_datasets.py")
    assert int(re.match(r"(\d+) of 10 ", capsys.readouterr().out)[1]) >= 5  # Fails once in 7,000.


def test_sparse_logistic():
    found = run("sparse_logistic.py")
    assert (found["low"][[0, 2]] > 0).all()
    assert found["high"][1] < 0


def test_phylogenetic_probit():
    correlation = run("phylogenetic_probit.py")["fit"]["correlation"].mean(axis=(0, 1))
    assert correlation[0, 2] > 0 > correlation[1, 2]
