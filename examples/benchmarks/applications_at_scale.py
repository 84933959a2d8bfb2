"""Memory, time per scan and ESS at the sizes of the paper's two applications, each in a process of its own.

python examples/benchmarks/applications_at_scale.py --tree tree.nwk --traits traits.csv
python examples/benchmarks/applications_at_scale.py logistic

A few trial scans come first. They set the warm-up to a share of the time, and the thinning so that the draws
take little memory.
"""

import argparse
import logging
import math
import multiprocessing
import resource
import sys
from functools import partial

import numpy as np
from application_data import all_ess, simulate_logistic
from threadpoolctl import threadpool_limits

from stanbounce.gibbs import phylogenetic_probit, sparse_logistic

NAMES = {"logistic": ["beta", "intercept", "global_scale"], "probit": ["correlation", "partial_correlation"]}
MOST_DRAWS = {"logistic": 3000, "probit": 10_000}
WARMUP_SHARE = 0.07
TRIAL_SCANS = 10


def read_arguments():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("model", nargs="?", choices=list(NAMES), help="both at once, if left out")
    parser.add_argument("--seconds", type=float, default=1200, help="warm-up included")
    parser.add_argument("--warmup", type=int, help=f"scans; by default {WARMUP_SHARE:.0%}% of the time")
    parser.add_argument("--draws", type=int, default=10**9, help="stop at this many, if it is sooner")
    parser.add_argument("--method")
    parser.add_argument("--seed", type=int, default=1)
    logistic, probit = parser.add_argument_group("logistic"), parser.add_argument_group("probit")
    logistic.add_argument("--rows", type=int, default=72_489)
    logistic.add_argument("--columns", type=int, default=22_174)
    logistic.add_argument("--density", type=float, default=0.04)
    probit.add_argument("--tree")
    probit.add_argument("--traits")
    probit.add_argument("--splitting", action="store_true")
    given = parser.parse_args()
    if given.model != "logistic" and not (given.tree and given.traits):
        parser.error("the probit model needs --tree and --traits")
    return given


def new_sampler(model, given, say):
    options = {"chains": 1, "cores": 1, "seed": given.seed, "progress": False}
    options |= {"method": given.method} if given.method else {}
    if model == "probit":
        options |= {"splitting": True} if given.splitting else {}
        return partial(phylogenetic_probit, given.tree, given.traits, **options)
    X, y = simulate_logistic(given.rows, given.columns, given.density, given.seed)
    say(f"{given.rows:,} x {given.columns:,}, density {X.nnz / np.prod(X.shape):.4f}")
    return partial(sparse_logistic, X, y, **options)


def peak_memory():
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return f"{peak / 1e9:.2f} GB"


def long_run(model, given, say):
    sample = new_sampler(model, given, say)
    scan_seconds = sample(warmup=2 * TRIAL_SCANS, draws=TRIAL_SCANS).timing["sampling_wall"] / TRIAL_SCANS
    scans = given.seconds / scan_seconds
    warmup = math.ceil(WARMUP_SHARE * scans) if given.warmup is None else given.warmup
    thin = math.ceil(scans / MOST_DRAWS[model])
    say(f"Trial scans took {scan_seconds:.3g} s each, so warmup={warmup} and thin={thin}")
    fit = sample(warmup=warmup, thin=thin, draws=given.draws, max_time=given.seconds)
    scans, timing = fit.draws * thin, fit.timing
    say(f"{fit.dynamics}, {np.sum(fit.stats['divergent'])} divergent draws")
    say(f"{timing['warmup_wall']:.0f} s of warm-up, then {scans:,} scans in {timing['sampling_wall']:.0f} s")
    say(f"CPU seconds per scan: {timing['sampling_cpu'] / scans:.3g}")
    say(f"Peak memory so far: {peak_memory()}")
    return fit


def measure(model, given):
    logging.getLogger("stanbounce").setLevel(logging.ERROR)  # The run ends by max_time.
    threadpool_limits(1)

    def say(text):
        print(f"{model}: {text}", flush=True)

    fit = long_run(model, given, say)
    say(f"ESS of lp__: {all_ess(fit.stats['lp'])[0]:.0f}")
    for name in NAMES[model]:
        sizes = all_ess(fit[name])
        say(f"ESS of {name}: least {sizes.min():.0f}, median {np.median(sizes):.0f}")
    say(f"Peak memory, with the data and the diagnostics: {peak_memory()}")


def main():
    given, context = read_arguments(), multiprocessing.get_context("spawn")
    models = [given.model] if given.model else NAMES
    processes = [context.Process(target=measure, args=(model, given)) for model in models]
    for process in processes:
        process.start()
    for process in processes:
        process.join()
    sys.exit(any(process.exitcode for process in processes))


if __name__ == "__main__":
    main()
