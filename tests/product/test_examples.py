"""Every script in examples/, at a small size."""

import json
import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
EXAMPLES = ROOT / "examples"

DESIGN = "--rows 60 --columns 4 --density 0.4"
TABLE = "--seconds 0.05 --warmup 4 --seeds 1 --stan-draws 20"

# A script with its arguments, and a pattern for the last thing that it has to report.
COMMANDS = {
    "calibration.py --simulations 3": r"slopes: p = \d",
    "marginal_likelihood.py --runs 1": r"hierarchical \| `target \+=` \| [01] of 1",
    "refit.py --seeds 1": r"logistic: 0\.\d+ of the warm-up",
    "predict_and_check.py": r"elpd",
    r"programs/function_scan.py --only (wishart_|lkj_corr_ch|von_mises_lc|ode_bdf\(|solve_newton\()": (
        r"^\d\d sampled, 0 refused, 0 failed, 0 disagreed, 0 died"
    ),
    "benchmarks/ablation.py . clusters --seeds 1": r"clusters \| [\d,]+ \| \d/\d/\d \| [\d,]+ \|",
    "benchmarks/constrained_priors.py --runs 1 ordered": r"ordered \| [01] of 1",
    "benchmarks/discontinuous.py later --seeds 1 --match ball": r"ball \| x \| [01] of 1",
    "benchmarks/discontinuous.py unseen --seeds 1 --match taxis": r"taxis \| raw \| [01] of 1",
    "discontinuous/plot.py kinds.png --draws 40": r"kinds.png",
    "benchmarks/fast_mode.py --rows 50 --columns 5 --draws 20": r"in a loop: \d",
    "benchmarks/long_runs.py --width 100 --draws 100 --interrupt-after 0.1": r"ended a streamed run in \d",
    "benchmarks/model_calls.py --rejections 100": r"loading 1000000 numbers: \d",
    "benchmarks/overhead.py --repeats 1 --thin 1": r"Two threads run \d",
    "benchmarks/refit_surprises.py modes --seeds 1": r"All of modes \| \d",
    "benchmarks/reliability.py --seeds 1": r"rejects below -0.5 \| \d",
    "benchmarks/ridge_answers.py --nodes 40": r"change: mean 0\.72",
    "benchmarks/sparse_gaussian.py --rows 5 --columns 4 --draws 100 --stan": r"Peak memory: \d",
    "benchmarks/startup.py --repeats 1": r"A default run: \d",
    "benchmarks/tails.py modes --seeds 1 --stan": r"All of modes \| \d",
    "benchmarks/scaling_structure.py --sizes 40 --draws 20": r"40 time points \| \d",
    "benchmarks/unseen_set.py programs": r"drifting_demand",
    "benchmarks/hard_kinds.py programs": r"mixture_race",
    "benchmarks/scaling.py --sizes 30 --draws 20": r"\| 30 \| \d",
    "benchmarks/threads.py --repeats 1 --rows 400": r"multilevel: Two threads run \d",
    "benchmarks/loading.py --rows 6000 --steps 20 --repeats 1": r"20 rows, again: \d",
    "benchmarks/applications_agree.py logistic --draws 300": r"polya-gamma.*: ESS \d",
    f"benchmarks/applications_at_scale.py logistic {DESIGN} --warmup 4 --seconds 60 --draws 8": (
        r"diagnostics: \d"
    ),
    f"benchmarks/table_1.py {DESIGN} {TABLE}": r"\| Default \| \d",
    f"benchmarks/event_costs.py {DESIGN} --warmup 20 --bounces 5": r"HBPS, ours \| \[\d",
    f"benchmarks/polya_gamma_costs.py {DESIGN} --warmup 20 --bounces 5": r"Seed 3 \| \d",
    f"benchmarks/table_2.py --taxa 8 --binary 1 {TABLE}": r"partial_correlation \|[\s\S]*\| Default \| \d",
}

WITH_CMDSTAN = {
    "benchmarks/discontinuous_rivals.py --match order --time-limit 4": r"order_by_reject \| \d.* \| \d",
    "benchmarks/truncated_gaussians.py --sizes 4 --structures wishart --seeds 1 --tmg-time-limit 0": (
        r"\| 4 \| cmdstan \| 1 \|.*\n.*\| 4 \| stanbounce \| 1 \|"
    ),
    "benchmarks/heavy_programs.py --case {0}.stan {0}.json --cmdstan-only --output out": r"stan \| \d",
}


def run(name):
    return runpy.run_path(str(EXAMPLES / name), run_name="__main__")


@pytest.mark.parametrize(
    "command",
    [*COMMANDS, *(pytest.param(command, marks=pytest.mark.needs_cpp) for command in WITH_CMDSTAN)],
    ids=lambda command: Path(command.split()[0]).stem,
)
def test_a_script_runs_to_its_end(command, tmp_path):
    script, *arguments = (word.replace("{0}", str(ROOT / "stan_models/logistic")) for word in command.split())
    done = subprocess.run(
        [sys.executable, EXAMPLES / script, *arguments],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert re.search((COMMANDS | WITH_CMDSTAN)[command], done.stdout), done.stdout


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


def test_gains(capsys, monkeypatch):
    folder = ROOT / "tests" / "fixtures" / "more_of_format_1" / "bench"
    runs = {
        run["sampler"]: run["result"] for run in (json.loads(p.read_text()) for p in folder.glob("runs/*"))
    }
    ratio = runs["stanbounce"]["ess_per_evaluation"] / runs["stan"]["ess_per_evaluation"]
    monkeypatch.setattr(sys, "argv", ["gains.py", str(folder)])
    run("benchmarks/gains.py")
    assert re.search(rf"\| orthant \|.* {ratio:.3g} \|", capsys.readouterr().out)


def test_hard_set(tmp_path, capsys, monkeypatch):
    files = {
        "posteriors/d-m.json": '{"model_name": "m", "data_name": "d"}',
        "models/stan/m.stan": "data { real c; } parameters { real x; } model { x ~ normal(c, 2); }",
        "data/data/d.json": '{"c": 3}',
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(
        sys, "argv", ["hard_set.py", str(tmp_path), "--model=d-m", "--seeds=2", "--nuts-draws=1000"]
    )
    monkeypatch.setattr("logging.Logger.setLevel", lambda *_: None)  # It would silence later tests' warnings.
    run("benchmarks/hard_set.py")
    assert re.search(r"\| d-m \| 1 \| [12] \| [01] \| 0 \|", capsys.readouterr().out)


def test_no_script_is_left_out():
    """Each is named by a test, or is a module that another script imports."""
    tests = "".join(path.read_text() for path in (ROOT / "tests").rglob("test_*.py"))
    scripts = {path.stem: path.read_text() for path in EXAMPLES.rglob("*.py")}
    imported = set(re.findall(r"^(?:from|import) (\w+)", "".join(scripts.values()), re.MULTILINE))
    imported -= {name for name, text in scripts.items() if "__main__" in text}
    named = set(re.findall(r"(\w+)\.py\b", tests))
    assert scripts.keys() - imported - named == set()
