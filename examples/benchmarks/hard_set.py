"""How often the defaults are right, warn, or are wrong in silence, on hard posteriors from posteriordb.

A run with no warning is checked at a level of 0.1%, against posteriordb's moments where it has them, and
otherwise against Stan's NUTS.

python examples/benchmarks/hard_set.py path/to/posteriordb [--model NAME]... [--seeds 20]
"""

import argparse
import logging
import time
from functools import cache
from pathlib import Path

import numpy as np

import stanbounce
from stanbounce.benchmark.agreement import compare_draws, compare_moments, worst
from stanbounce.benchmark.samplers.settings import Settings
from stanbounce.benchmark.samplers.stan_nuts import load_stanli
from stanbounce.benchmark.suite.problems import from_posteriordb, read_names
from stanbounce.results.diagnostics import ess_bulk, rhat

HERE = Path(__file__).parent
# NUTS is itself wrong or very slow in these posteriors' funnels, so it gets equivalent programs without them.
EASIER_PROGRAMS = {
    "pilots-pilots": HERE / "crossed_effects_marginal.stan",
    "election88-election88_full": HERE / "survey_cells.stan",
}
# This posterior is unchanged by swapping its labels, which a finite run of NUTS does not do evenly.
SWAPS = {
    "low_dim_gauss_mix_collapse-low_dim_gauss_mix_collapse": lambda x: np.dstack(
        [x[..., [1, 0, 3, 2]], 1 - x[..., 4]]
    )
}


def nuts_draws(name, model, parameters, draws):
    if name in EASIER_PROGRAMS:
        model = stanbounce.Model.from_source(EASIER_PROGRAMS[name].read_text(), model.data_json, name=name)
    found = load_stanli(model, "diag_e").sample(Settings(4, draws, seed=0), parameters)
    mixing = f"R-hat {np.nanmax(rhat(found.values)):.3f}, bulk ESS {np.nanmin(ess_bulk(found.values)):.0f}"
    print(f"  NUTS: {mixing}, {found.divergences} divergences, {found.elapsed.cpu:.0f} s")
    if name in SWAPS:
        return np.concatenate([found.values[:2], SWAPS[name](found.values[2:])], axis=1)
    return found.values


def tally(problem, seeds, nuts_length):
    model = stanbounce.Model.from_source(problem.code, problem.data_json, name=problem.name)
    parameters = [variable for variable in model.variables if variable.block == "parameters"]
    baseline = cache(lambda: nuts_draws(problem.name, model, parameters, nuts_length))
    outcomes, seconds = [], []
    for seed in seeds:
        started = time.process_time()
        fit = stanbounce.sample(model, seed=seed, keep=[v.name for v in parameters], cores=1, progress=False)
        seconds.append(time.process_time() - started)
        if fit.warnings:
            outcomes.append(1)
            print(
                f"  seed {seed} warned:", *(text.partition(":")[0] + "." for text in fit.warnings), flush=True
            )
            continue
        names, values = fit.columns("parameters")
        check = worst(
            compare_moments(names, values, problem.reference) or compare_draws(names, values, baseline())
        )
        outcomes.append(0 if check.agrees else 2)
        print(f"  seed {seed} is {'right' if check.agrees else 'WRONG'}; at worst, {check}", flush=True)
    counts = " | ".join(map(str, np.bincount(outcomes, minlength=3)))
    return f"| {problem.name} | {model.dimension:,} | {counts} | {np.median(seconds):.3g} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("posteriordb", type=Path)
    parser.add_argument("--model", action="append", help="by default, each in hard_set.txt")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--nuts-draws", type=int, default=10_000, help="in each of four chains")
    given = parser.parse_args()
    logging.getLogger("stanbounce").setLevel(logging.ERROR)
    rows = []
    for problem in from_posteriordb(given.posteriordb, given.model or read_names(HERE / "hard_set.txt")):
        print(problem.name, flush=True)
        rows.append(tally(problem, range(1, given.seeds + 1), given.nuts_draws))
    print("\n| Posterior | d | Right, no warning | Warned | Wrong, no warning | CPU seconds |")
    print("| --- " * 6 + "|", *rows, sep="\n")


if __name__ == "__main__":
    main()
