"""Twenty everyday models, exactly as brms writes them, sampled with the defaults and checked against NUTS.

python examples/programs/brms_agreement.py [--programs FOLDER] [--cache FOLDER] [--model NAME]...

Without --programs, it runs brms_models.R, which needs R. The means, spreads and tail quantiles of all
parameters share a false-alarm rate of 0.1% for each model. The exit status is 1 if any model disagrees.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import stanbounce
from stanbounce.benchmark.agreement import compare_draws, worst
from stanbounce.benchmark.samplers.settings import Settings, pick_columns
from stanbounce.benchmark.samplers.stan_nuts import load_stanli
from stanbounce.results.diagnostics import ess_bulk, rhat


def reference(model, cache):
    """Four chains of 1,000 draws of the parameters from Stan's NUTS, made once for each cache."""
    path = cache / f"{model.name}.npz"
    if not path.exists():
        parameters = [variable for variable in model.variables if variable.block == "parameters"]
        run = load_stanli(model, "diag_e").sample(Settings(4, 1000, seed=1), parameters)
        cache.mkdir(parents=True, exist_ok=True)
        np.savez(path, names=run.names, draws=run.values, evaluations=run.evaluations, cpu=run.elapsed.cpu)
    with np.load(path) as stored:
        return stored["names"].tolist(), stored["draws"]


def row(program, cache, seed):
    model = stanbounce.Model(program, program.with_suffix(".json"))
    fit = stanbounce.sample(model, seed=seed, cores=2, progress=False)
    names, theirs = reference(model, cache)
    ours = pick_columns(*fit.columns("parameters"), names, "stanbounce")
    check = worst(compare_draws(names, ours, theirs))
    mixing = (f"{np.nanmin(ess_bulk(x)):.0f}, {np.nanmax(rhat(x)):.3f}" for x in (ours, theirs))
    verdict = "agrees" if check.agrees else f"DISAGREES: {check}"
    cells = model.name, model.dimension, *mixing, len(fit.warnings), f"{check.severity:.2f}", verdict
    print("|", " | ".join(map(str, cells)), "|", flush=True)
    return check.agrees


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--programs", type=Path, help="a folder that brms_models.R has written")
    parser.add_argument("--cache", type=Path, help="a folder that keeps the draws of NUTS")
    parser.add_argument("--model", action="append", help="by default, all")
    parser.add_argument("--seed", type=int, default=1)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = given.programs or Path(scratch)
        if given.programs is None:
            subprocess.run(["Rscript", Path(__file__).with_name("brms_models.R"), folder], check=True)
        names = given.model or sorted(path.stem for path in folder.glob("*.stan"))
        print("| Model | d | Least ESS, worst R-hat | Those of NUTS | Warnings | Gap / limit | Verdict |")
        print("| --- " * 7 + "|")
        agreed = [row(folder / f"{name}.stan", given.cache or Path(scratch), given.seed) for name in names]
    print(f"{sum(agreed)} of {len(agreed)} agree with Stan's NUTS.")
    sys.exit(int(not agreed or not all(agreed)))


if __name__ == "__main__":
    main()
