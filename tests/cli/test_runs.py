import inspect
import json
import os
import signal
import subprocess
import sys
import time
from dataclasses import fields

import numpy as np
import pytest
from fits import CASES, assert_same, case, csv_values, hearing_ctrl_c

import stanbounce
from stanbounce.cli import run, runs
from stanbounce.dynamics.request import Request
from stanbounce.results.storage.reader import Manifest
from stanbounce.run.api import sample_quietly
from stanbounce.run.options import Options


def environment():
    return os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}


def files_of(name):
    return [CASES / name / "model.stan", "--data", CASES / name / "data.json"]


@pytest.fixture
def command(capfd):
    def call(*arguments):
        status = run(list(map(str, arguments)))
        return status, *capfd.readouterr()

    return call


def strict_json(text):
    return json.loads(text, parse_constant=lambda word: pytest.fail(f"{word} is not JSON."))


def test_every_option_of_the_library_is_on_the_command_line():
    options = {field.name for field in fields(Options) + fields(Request)}
    assert options <= set(inspect.signature(runs.sample).parameters)


def test_sample_summary_and_resume(command, tmp_path):
    status, table, _ = command("sample", *files_of("csv_fidelity"), "--seed", 1, "--output", tmp_path)
    assert status == 0
    assert "Dynamics: surrogate=" in table
    assert command("summary", tmp_path)[:2] == (0, table)
    status, text, _ = command("resume", tmp_path, "--draws", 1200, "--json")
    expected, result = sample_quietly(case("csv_fidelity"), seed=1, draws=1200), strict_json(text)
    assert (status, result["draws"], result["evaluations"]) == (0, 1200, expected.evaluations)
    assert result["summary"]["rate"] == expected.summary()["rate"]
    assert result["summary"]["serial"]["r_hat"] is None
    chosen = strict_json(command("summary", tmp_path, "--variables", "whole,rate", "--json")[1])
    assert list(chosen["summary"]) == ["lp__", "rate", "whole"]


def test_options_reach_the_library(command, tmp_path):
    inits = [CASES / "partial_inits" / f"init_{i}.json" for i in (1, 2)]
    words = (
        "--chains 2 --draws 20 --thin 2 --seed 3 --warmup 60 --keep far,well --keep free --travel-time 1.5"
    )
    words += " --inertia well,far --inertia share,free --surrogate flat --metric diagonal --step-size 0.25"
    paths = ["--inits", inits[0], "--inits", inits[1], "--output", tmp_path]
    assert command("sample", *files_of("partial_inits"), *words.split(), *paths)[0] == 0
    options = {"chains": 2, "draws": 20, "thin": 2, "seed": 3, "warmup": 60, "keep": ["well", "far", "free"]}
    options |= {"inertia": [["well", "far"], ["share", "free"]], "surrogate": "flat", "metric": "diagonal"}
    expected = sample_quietly(case("partial_inits"), inits=inits, travel_time=1.5, step_size=0.25, **options)
    assert_same(expected, stanbounce.load(tmp_path))


def test_prints_progress_and_warnings_stay_out_of_the_json(command, tmp_path):
    program = tmp_path / "noisy.stan"
    program.write_text(
        'parameters { real x; } model { x ~ normal(0, 1); } generated quantities { print("hi"); }'
    )
    _, text, aside = command("sample", program, "--draws", 10, "--json", "--progress")
    assert "hi" in aside
    assert "10/10 draws" in aside
    assert f"Warning: {strict_json(text)['warnings'][0]}" in aside


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["sample", "absent.stan"], "absent.stan"),
        (["sample", CASES / "wide_gq" / "model.stan"], "'M'"),
        (["sample", *files_of("wide_gq"), "--chains", "many"], "--chains"),
        (["sample", *files_of("wide_gq"), "--chains", 0], "at least 1"),
        (["sample", *files_of("wide_gq"), "--travel-time", "far"], "travel_time"),
        (["sample", *files_of("wide_gq"), "--inertia", "bass"], "'bass'"),
        (["sample", *files_of("wide_gq"), "--max-rows", -1], "--max-rows"),
        (["sample", *files_of("wide_gq"), "--draws", 10**10], "keep"),
        (["sample", *files_of("wide_gq"), "--sed", 1], "--seed"),
        (["summary", CASES], "does not hold"),
        (["resume", "absent"], "not a folder"),
    ],
)
def test_a_mistake_gives_a_short_message(command, arguments, words):
    status, result, message = command(*arguments)
    assert (bool(status), result) == (True, "")
    assert words in message
    assert len(message.splitlines()) <= 5


@pytest.mark.skipif(os.name != "posix", reason="It sends a signal.")
@hearing_ctrl_c()
def test_ctrl_c_at_the_real_program_leaves_whole_rows(tmp_path):
    arguments = ["sample", *files_of("wide_gq"), "--output", tmp_path, "--draws", "1000000", "--thin", "5000"]
    program = [sys.executable, "-m", "stanbounce", *arguments, "--backend", "stanli"]
    with subprocess.Popen(program, env=environment(), stderr=subprocess.PIPE, text=True) as process:
        try:
            while process.poll() is None and not (
                (tmp_path / "run.json").exists() and Manifest.read(tmp_path).draws
            ):
                time.sleep(0.05)
            process.send_signal(signal.SIGINT)
            message = process.communicate(timeout=60)[1]
        finally:
            process.kill()
    assert process.returncode == 130
    assert message == f"Interrupted. The run is saved. Continue it with: stanbounce resume {tmp_path}\n"
    fit = stanbounce.load(tmp_path)
    np.testing.assert_array_equal(csv_values(tmp_path, 4), fit.columns()[1])
    np.testing.assert_allclose(fit["last"], fit["base"] + 1000)


def test_importing_the_package_or_the_commands_loads_nothing_heavy():
    heavy = {"numba", "scipy", "arviz_stats", "stanli", "pandas", "matplotlib"}
    code = f"import sys, stanbounce, stanbounce.cli.app; print(*sorted({heavy} & set(sys.modules)), end='')"
    assert subprocess.check_output([sys.executable, "-c", code], env=environment(), text=True) == ""
