"""Default runs on discontinuous densities, against exact answers.

    python examples/benchmarks/discontinuous.py first later unseen --seeds 20

A run is right if each known mean is within 4 Monte Carlo errors. The ESS is the least bulk or tail one over
the parameters and lp. Seconds are those of the CPU, for the whole call on one core and a loaded model.
"""

import argparse
import logging
import time

import numpy as np
from discontinuous_set import first, large, later
from discontinuous_unseen import unseen

import stanbounce
from stanbounce.results import diagnostics

SETS = {"first": first, "later": later, "unseen": unseen, "large": large}
HEADER = (
    "Program",
    "Bounced",
    "Right and quiet",
    "Wrong and quiet",
    "Least ESS",
    "Evaluations each",
    "Seconds",
)


def least_ess(draws):
    """Of (chain, draw, column), without the columns that are constant."""
    mixing = diagnostics.mixing(draws[:, :, np.ptp(draws, axis=(0, 1)) > 0])
    return float(np.nanmin(np.fmin(mixing.ess_bulk, mixing.ess_tail)))


def run(model, problem, seed):
    """Also returns whether it was right, its ESS and its seconds."""
    started = time.process_time()
    fit = stanbounce.sample(model, seed=seed, cores=1, inits=problem.inits, progress=False)
    seconds = time.process_time() - started
    errors = [(fit[name] - mean)[:, :, None] for name, mean in problem.means.items()]
    right = all(abs(error.mean()) < 4 * diagnostics.mcse_mean(error)[0] for error in errors)
    return fit, right, least_ess(np.dstack([fit.columns("parameters")[1], fit.stats["lp"]])), seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("sets", nargs="+", choices=SETS)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--match", default="", help="only programs with this text in their name")
    given = parser.parse_args()
    logging.disable(logging.WARNING)
    print("|", " | ".join(HEADER), "|\n|" + " --- |" * len(HEADER))
    for name, problem in (
        item for key in given.sets for item in SETS[key]().items() if given.match in item[0]
    ):
        model, rows = stanbounce.Model.from_source(problem.code, problem.data), []
        stanbounce.sample(
            model, seed=0, draws=2, warmup=40, inits=problem.inits, progress=False
        )  # To compile.
        for seed in range(1, given.seeds + 1):
            fit, right, ess, seconds = run(model, problem, seed)
            rows.append(
                [right and not fit.warnings, not (right or fit.warnings), ess, fit.evaluations / ess, seconds]
            )
        good, silent, ess, each, seconds = np.transpose(rows)
        cells = [
            name,
            ", ".join(fit.dynamics.get("discontinuous", ["none"])),
            f"{good.sum():.0f} of {len(good)}",
        ]
        cells += [f"{silent.sum():.0f}", f"{ess.min():,.0f}", f"{np.median(each):,.0f} ({each.max():,.0f})"]
        print("|", " | ".join(cells), f"| {np.median(seconds):.1f} ({seconds.max():.1f}) |", flush=True)


if __name__ == "__main__":
    main()
