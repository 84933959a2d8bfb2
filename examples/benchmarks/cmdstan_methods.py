"""Each method of the stand-in for CmdStan against the real one, on the same command lines.

CMDSTAN=... python examples/benchmarks/cmdstan_methods.py [POSTERIORDB] [--model NAME]... [--seeds N]

Without POSTERIORDB it takes the demo. For log_prob and generate_quantities a figure is the largest relative
difference, and for optimize the difference in lp__ at the best mode found. For the methods that draw, it is
the largest difference between the two sides in a parameter's mean, in posterior standard deviations, and then
the largest in a mean or a log standard deviation, in standard errors from the spread over the seeds.
"""

import argparse
import subprocess
import tempfile
from pathlib import Path

import numpy as np

import stanbounce
from stanbounce.benchmark.samplers.cmdstan import build
from stanbounce.benchmark.suite.problems import find_posteriordb, from_posteriordb, from_program
from stanbounce.results.storage.csv_reader import read_stan_csv

MODELS = """eight_schools-eight_schools_noncentered kidiq-kidscore_momhsiq earnings-logearn_height
    wells_data-wells_dist100_model arK-arK garch-garch11 low_dim_gauss_mix-low_dim_gauss_mix
    hmm_example-hmm_example gp_pois_regr-gp_regr GLM_Poisson_Data-GLM_Poisson_model"""
DRAWING = {
    "sample": "sample",
    "laplace": "laplace mode=mode1.csv jacobian=1",
    "laplace, no Jacobian": "laplace mode=mode0.csv jacobian=0",
    "pathfinder": "pathfinder",
    "meanfield": "variational",
    "fullrank": "variational algorithm=fullrank",
}


def run(executable, words, folder, seed=1, name="out.csv"):
    """The file that it writes, or None if it fails, as cmdstanpy would judge."""
    command = [executable, *words.split(), "data", "file=data.json", "random", f"seed={seed}"]
    done = subprocess.run(
        [*command, "output", f"file={name}", "sig_figs=17"], cwd=folder, capture_output=True
    )
    failed = done.returncode or b"may not have converged." in b" ".join(done.stdout.split())
    return None if failed else read_stan_csv(folder / name)


def gap(ours, theirs):
    assert ours.names == theirs.names
    return np.abs(ours.rows - theirs.rows) / np.maximum(1, np.abs(theirs.rows))


def exact_methods(sides, folder, seeds):
    run(sides[1], "sample num_samples=20", folder, name="draws.csv")
    for jacobian in (1, 0):
        words = f"log_prob constrained_params=draws.csv jacobian={jacobian}"
        yield f"{gap(*(run(side, words, folder) for side in sides)).max():.0e}"
    for jacobian in (1, 0):
        words, best = f"optimize jacobian={jacobian}", []
        for side in sides:
            lps = {s: found.rows[0, 0] for s in seeds[:2] if (found := run(side, words, folder, s))}
            best.append(max(lps.values(), default=np.nan))
        run(sides[1], words, folder, max(lps, key=lps.get, default=1), f"mode{jacobian}.csv")
        yield f"{best[0] - best[1]:.0e}"


def outputs(sides, folder):
    """The generated quantities that are not random."""
    words = "generate_quantities fitted_params=draws.csv"
    ours, theirs, again = (
        run(side, words, folder, seed) for side, seed in zip([*sides, sides[1]], (1, 1, 2), strict=True)
    )
    return f"{gap(ours, theirs)[:, (theirs.rows == again.rows).all(axis=0)].max(initial=0):.0e}"


@np.errstate(all="ignore")
def drawing_methods(sides, folder, seeds, parameters):
    scale = None
    for words in DRAWING.values():
        moments = []
        for side in sides:
            files = [file for seed in seeds if (file := run(side, words, folder, seed))]
            draws = [file.draws[:, [file.names.index(name) for name in parameters]] for file in files]
            moments.append(np.array([[own.mean(axis=0), np.log(own.std(axis=0) + 1e-300)] for own in draws]))
        failed = [len(seeds) - len(own) for own in moments]
        note = f" (failed: {failed[0]} here, {failed[1]} there)" * any(failed)
        if min(map(len, moments)) < 2:
            yield note.strip()
            continue
        scale = np.exp(moments[1][:, 1].mean(axis=0)) if scale is None else scale
        difference = np.abs(moments[0].mean(axis=0) - moments[1].mean(axis=0))
        error = np.sqrt(sum(own.var(axis=0, ddof=1) / len(own) for own in moments))
        yield f"{(difference[0] / scale).max():.2f}, {(difference / error).max():.1f}{note}"


def with_quantities(problem):
    """The program, with generated quantities if it has none, and its parameters' columns."""
    code, variables = problem.code, stanbounce.Model.from_source(problem.code, problem.data_json).variables
    parameters = [variable for variable in variables if variable.block == "parameters"]
    if variables[-1].block != "generated quantities":
        terms = [f"sum({p.name})" if p.shape else p.name for p in parameters if len(p.shape) < 2]
        code += f"generated quantities {{ real all_together = asinh({' + '.join(terms)}); }}"
    return code, [name for parameter in parameters for name in parameter.column_names()]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("posteriordb", type=Path, nargs="?")
    parser.add_argument("--model", action="append")
    parser.add_argument("--seeds", type=int, default=5)
    given = parser.parse_args()
    problems = [from_program(Path(__file__).parents[2] / "stan_models" / "logistic.stan")]
    if given.posteriordb:
        problems = from_posteriordb(find_posteriordb(given.posteriordb), given.model or MODELS.split())
    titles = ["log_prob", "no Jacobian", "optimize", "no Jacobian", "generate_quantities", *DRAWING]
    print("| Posterior |", " | ".join(titles), "|\n|" + " --- |" * (len(titles) + 1))
    for problem in problems:
        with tempfile.TemporaryDirectory() as name:
            folder, seeds = Path(name), range(1, given.seeds + 1)
            code, parameters = with_quantities(problem)
            (folder / "model.stan").write_text(code)
            (folder / "data.json").write_text(problem.data_json)
            subprocess.run(["make", "-sC", stanbounce.cmdstan_path(), folder / "model"], check=True)
            sides = [folder / "model", build(code)[0]]
            cells = [*exact_methods(sides, folder, seeds), outputs(sides, folder)]
            cells += drawing_methods(sides, folder, seeds, parameters)
            print(f"| {problem.name} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
