"""Memory, time per scan and ESS at the sizes of the paper's two applications.

python examples/benchmarks/applications_at_scale.py logistic
python examples/benchmarks/applications_at_scale.py probit --tree tree.nwk --traits traits.csv
"""

import argparse
import resource
import sys
from functools import partial

import numpy as np
from application_data import least_ess, simulate_logistic

from stanbounce.gibbs import phylogenetic_probit, sparse_logistic


def read_arguments():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    models = parser.add_subparsers(dest="model", required=True)
    logistic, probit = models.add_parser("logistic"), models.add_parser("probit")
    logistic.add_argument("--rows", type=int, default=72_489)
    logistic.add_argument("--columns", type=int, default=22_174)
    logistic.add_argument("--density", type=float, default=0.04)
    probit.add_argument("--tree", required=True)
    probit.add_argument("--traits", required=True)
    probit.add_argument("--splitting", action="store_true")
    for model in (logistic, probit):
        model.add_argument("--seconds", type=float, default=1200, help="warm-up included")
        model.add_argument("--warmup", type=int, default=100)
        model.add_argument("--draws", type=int, default=10**9, help="stop at this many, if it is sooner")
        model.add_argument("--method")
        model.add_argument("--seed", type=int, default=1)
    return parser.parse_args()


def main():
    given = read_arguments()
    if given.model == "logistic":
        X, y = simulate_logistic(given.rows, given.columns, given.density, given.seed)
        print(f"{given.rows:,} x {given.columns:,}, density {X.nnz / np.prod(X.shape):.4f}")
        sample, names = partial(sparse_logistic, X, y), ["beta", "global_scale"]
    else:
        sample = partial(phylogenetic_probit, given.tree, given.traits, splitting=given.splitting)
        names = ["correlation", "partial_correlation"]
    method = {"method": given.method} if given.method else {}
    fit = sample(
        chains=1, warmup=given.warmup, draws=given.draws, max_time=given.seconds, seed=given.seed, **method
    )
    print(fit)
    print(f"CPU seconds per scan: {fit.timing['sampling_cpu'] / fit.draws:.3g}")
    for name in names:
        print(f"Least ESS of {name}: {least_ess(fit[name]):.0f}")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(f"Peak memory, with the data: {peak / 1e9:.2f} GB")


if __name__ == "__main__":
    main()
