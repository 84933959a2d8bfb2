"""The folder and its executables, from the command line."""

import json
import os
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from stan_programs import assert_moments, needs_cpp

import stanbounce
from stanbounce.benchmark.samplers.cmdstan import cmdstan_is_installed, load_cmdstan
from stanbounce.cmdstan.arguments import Arguments
from stanbounce.results.storage.csv_reader import read_stan_csv
from stanbounce.stan.backends import toolchain

GAMMA = """parameters { real<lower=0> s; } model { s ~ gamma(3, 2); }
generated quantities { real e = normal_rng(0, 1); }"""
TWO_MODES = "parameters { real x; } model { target += log_sum_exp(-square(x - 30), -square(x + 30)); }"


@pytest.fixture(scope="module")
def gamma(build):
    return build(GAMMA)


@pytest.fixture(autouse=True)
def _work_apart(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def begin(executable, words, name="out"):
    command = [executable, *words.split(), "output", f"file={name}.csv"]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)


def finish(process, status=0):
    output = process.communicate(timeout=600)[0]
    assert process.returncode == status and "Traceback" not in output, output
    return output


def run(executable, words, name="out"):
    finish(begin(executable, words, name))
    return read_stan_csv(f"{name}.csv")


def forget(folder):
    shutil.rmtree(folder.parent / "chains", ignore_errors=True)


def test_chains_share_a_warmup_and_are_the_same_however_they_are_started(gamma, folder):
    words = "sample random seed=1"
    in_turn = {n: run(gamma, f"{words} id={n}") for n in (1, 2, 3, 4, 6)}
    rows = np.array([file.rows for file in in_turn.values()])
    assert_moments(rows[:, :, -2:], [1.5, 0], [3**0.5 / 2, 1])
    assert np.abs(np.corrcoef(rows[:, :, -2:].swapaxes(1, 2).reshape(10, -1)) - np.eye(10)).max() < 0.15
    assert len(list((folder.parent / "chains").glob("*/warm-up.zip"))) == 1
    assert in_turn[1].setting("stanbounce_version") == stanbounce.__version__

    forget(folder)
    at_once = {n: begin(gamma, f"{words} id={n}", f"own_{n}") for n in (6, 3)}  # The others never come.
    for n, process in at_once.items():
        finish(process)
        np.testing.assert_array_equal(read_stan_csv(f"own_{n}.csv").rows, in_turn[n].rows)
    finish(begin(gamma, "sample num_chains=3 save_warmup=1 num_warmup=500 id=2 random seed=1 num_threads=2"))
    for n in (2, 3, 4):
        file = read_stan_csv(f"out_{n}.csv")
        assert len(file.rows) == 1500 and file.setting("id") == str(n)
        np.testing.assert_array_equal(file.draws, in_turn[n].rows)


def test_a_chain_drawn_ahead_is_not_taken_for_other_data(build):
    model = build("data { real m; } parameters { real x; } model { x ~ normal(m, 1); }")
    for number, mean in enumerate([0, 100], 1):
        Path("data.json").write_text(json.dumps({"m": mean}))
        file = run(model, f"sample id={number} random seed=1 data file=data.json")
        assert_moments(file.rows[None, :, -1], mean, 1)


def test_each_chain_starts_at_its_own_init_and_the_last_sees_that_they_disagree(build):
    model = build(TWO_MODES)
    for number, x in enumerate([-30, 30], 1):
        Path(f"init_{number}.json").write_text(json.dumps({"x": x, "xx": 0}))
    said = [finish(begin(model, f"sample id={n} init=init_{n}.json random seed=1", n)) for n in (1, 2)]
    for number, x in enumerate([-30, 30], 1):
        assert_moments(read_stan_csv(f"{number}.csv").rows[None, :, -1], x, 0.5**0.5)
    assert "Over chains 1, 2: R-hat" in said[1]


def test_delta_thin_and_sig_figs_act(build):
    model = build("parameters { vector[5] x; } model { x ~ student_t(3, 0, x[1]^2 + 1); }")
    usual = run(model, "sample num_samples=200 random seed=1")
    careful = run(model, "sample num_samples=200 thin=3 adapt delta=0.99 random seed=1 output sig_figs=3")
    assert len(careful.rows) == 67 and careful.rows[:, 1].mean() > max(0.97, usual.rows[:, 1].mean())
    assert all(float(f"{x:.3g}") == x for x in careful.rows[:, -1])


def test_the_diagnostic_file_holds_the_unconstrained_draws(gamma):
    file = run(gamma, "sample num_samples=5 output diagnostic_file=free.csv")
    free, s = read_stan_csv("free.csv"), file.rows[:, -2]
    assert free.names[7:] == ["s", "p_s", "g_s"]
    np.testing.assert_allclose(free.rows[:, [7, 9]].T, [np.log(s), 2 * s - 3], atol=1e-6)


def test_a_program_without_parameters_prints_and_draws(build):
    model = build('transformed data { print("hello"); } generated quantities { int k = poisson_rng(4); }')
    assert "hello" in finish(begin(model, "sample random seed=1"))
    assert_moments(read_stan_csv("out.csv").rows[None, :, -1], 4, 2)


def test_a_name_belongs_to_the_group_before_it():
    words = "output file=o variational iter=5 adapt iter=6 tol_rel_obj=0.5 data file=d"
    arguments = Arguments(words.split())
    assert [arguments[name] for name in ("output.file", "iter", "adapt.iter", "data.file")] == [
        "o",
        5,
        6,
        "d",
    ]
    assert Arguments(["variational", "adapt", "engaged=0", "eta=2", "iter=7"])["iter"] == 7


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("sample temperature=2", "temperature=2 is either mistyped"),
        ("sample jacobian=0", "jacobian=0 is either mistyped"),
        ("sample thin=0", '"thin", which takes a whole number above 0'),
        ("sample num_samples=1.5", '"num_samples"'),
        ("sample adapt delta=nan", '"delta"'),
        ("optimize algorithm=adam", "one of lbfgs, bfgs, newton"),
        ("id=1", "A method must be specified"),
        ("sample data file=absent.json", "absent.json does not exist"),
        ("laplace", "mode must name a file"),
    ],
)
def test_mistakes_are_named(gamma, words, message):
    assert message in finish(begin(gamma, words), status=1)


def test_the_folder_remembers_the_real_cmdstan_and_is_not_taken_for_it(folder, gamma, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.delenv("CMDSTAN")
    monkeypatch.setenv("CMDSTAN", stand_in := stanbounce.cmdstan_path())
    assert toolchain.find_toolchain() is None and not cmdstan_is_installed()
    (tmp_path / "real" / "src").mkdir(parents=True)
    monkeypatch.setenv("CMDSTAN", "real")
    monkeypatch.setenv("CMDSTAN", stanbounce.cmdstan_path())
    assert stanbounce.cmdstan_path() == stand_in and toolchain.real_cmdstan() == tmp_path / "real"
    assert Path(stand_in) not in toolchain.installed()
    with pytest.raises(stanbounce.ModelError, match="built by CmdStan"):
        load_cmdstan(stanbounce.Model.from_source(GAMMA, {}), gamma)


@pytest.fixture
def usual_cache(monkeypatch):
    """Where the C++ builds of other tests are."""
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)


@needs_cpp
def test_a_program_that_needs_cpp_is_built_by_the_remembered_cmdstan(usual_cache, tmp_path, monkeypatch):
    Path("pair.stan").write_text("""parameters { tuple(real<lower=0>, complex) p; }
        model { p.1 ~ gamma(3, 2); get_real(p.2) ~ normal(1, 1); get_imag(p.2) ~ normal(2, 1); }""")
    subprocess.run(["make", "-sC", stanbounce.cmdstan_path(), tmp_path / "pair"], check=True)
    model = stanbounce.Model("pair.stan")
    fit = stanbounce.pathfinder(
        model, seed=1, inits=stanbounce.laplace(model, inits=stanbounce.optimize(model))
    )
    again = stanbounce.generate_quantities(model, fit={"p": fit["p"]})
    np.testing.assert_array_equal(again["p"], fit["p"])
    s, z = fit["p"]["1"], fit["p"]["2"]
    whole = 3 * np.log(s) - 2 * s + np.log(4 / (2 * np.pi)) - np.abs(z - 1 - 2j) ** 2 / 2
    np.testing.assert_allclose(fit.stats["lp"], whole)

    monkeypatch.delenv("CMDSTAN")
    monkeypatch.delenv("BRIDGESTAN")
    np.testing.assert_allclose(run("./pair", "optimize random seed=1").rows[0, 2:], [1, 1, 2], rtol=1e-3)
    assert_moments(run("./pair", "sample random seed=1").rows[None, :, 7:], [1.5, 1, 2], [3**0.5 / 2, 1, 1])


@needs_cpp
def test_the_methods_agree_with_the_real_cmdstans(usual_cache, monkeypatch, capsys):
    if not os.environ.get("CMDSTAN") or not cmdstan_is_installed():
        pytest.skip("CMDSTAN is not set")
    monkeypatch.setattr(sys, "argv", ["", "--seeds", "2"])
    runpy.run_path(Path(__file__).parents[2] / "examples/benchmarks/cmdstan_methods.py", run_name="__main__")
    cells = capsys.readouterr().out.splitlines()[-1].strip("| ").split(" | ")[1:]
    figures = np.abs([float(cell.partition(",")[0]) for cell in cells])
    assert (figures < [1e-10, 1e-10, 1e-4, 1e-4, 1e-10, 0.2, 0.2, 0.2, 0.4, 1, 1]).all()
