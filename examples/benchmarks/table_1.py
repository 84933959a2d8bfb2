"""The comparison of the paper's Table 1, sparse logistic regression, on a simulated design.

python examples/benchmarks/table_1.py
python examples/benchmarks/table_1.py --tune --seconds 8 --seeds 1
"""

from collections import defaultdict

import numpy as np
from application_data import all_ess, logistic_stan_data, simulate_collinear, simulate_logistic
from application_tables import (
    FIRST_PILOT_SEED,
    new_parser,
    print_stan,
    print_table,
    settled,
    timed_run,
    varied,
)
from threadpoolctl import threadpool_limits

from stanbounce.gibbs.logistic.design import read_design
from stanbounce.gibbs.logistic.sampler import EXPONENT, Dynamics, LogisticSampler, Prior

PAPER = {"BPS": 1, "HBPS": 4.02, "HBPS, no-U-turn": 1.29, "Pólya-Gamma": 0.36}
# The best settings at the default size. The paper's samplers have the paper's preconditioner.
TUNED = {
    "BPS": Dynamics("bps", 2.2, refresh_rate=0.01, preconditioner="prior"),
    "HBPS": Dynamics("hbps", 2.2, preconditioner="prior"),
    "HBPS, no-U-turn": Dynamics("hbps", "no-u-turn", 0.1, preconditioner="prior"),
    "Pólya-Gamma": Dynamics("polya-gamma"),
    "Leapfrog HMC": Dynamics("hmc", 2.2, preconditioner="curvature"),
    "HBPS, Gaussian surrogate": Dynamics("hbps-gaussian", 2.2),
    "Default": Dynamics("sweep"),
}
GRIDS = {
    "travel_time": (0.3, 0.7, 1.5, 2.2, 3.0, 5.0),
    "refresh_rate": (0.0, 0.01, 1.0),
    "step_size": (0.03, 0.1, 0.4),
}
SHARES = {"HBPS, no-U-turn": 1.5, "HBPS, Gaussian surrogate": 0.5, "Default": 0.25}  # Of --seconds.


def measure(design, label, dynamics, start, seed, seconds):
    """Each coefficient's ESS, and the seconds and the products with the design that they took."""
    sampler = LogisticSampler(design, Prior(EXPONENT, None), dynamics)
    run = timed_run(sampler, start, seed, seconds * SHARES.get(label, 1))
    sizes, scans = all_ess(run.draws[None, :, : design.predictors]), len(run.draws)
    print(
        f"{label}, seed {seed}: {scans:,} scans of {run.means.n_evaluations:.1f} evaluations in "
        f"{run.seconds:.1f} s; ESS least {sizes.min():.1f}, median {np.median(sizes):.0f}",
        flush=True,
    )
    return sizes, run.seconds, 2 * scans * run.means.n_evaluations


def tune(design, samplers, starts, seconds):
    for label, tuned in samplers.items():
        grids = {name: grid for name, grid in GRIDS.items() if isinstance(getattr(tuned, name), float)}
        for options in varied(vars(tuned), grids) if grids else ():
            print(options)
            for seed, start in starts.items():
                measure(design, label, Dynamics(**options), start, seed, seconds)


def compare(design, samplers, starts, seconds):
    figures = defaultdict(lambda: defaultdict(list))
    for seed, start in starts.items():
        for label, dynamics in samplers.items():
            sizes, spent, products = measure(design, label, dynamics, start, seed, seconds)
            for name, ess in (("Least", sizes.min()), ("First percentile of", np.percentile(sizes, 1))):
                figures[f"{name} ESS a second"][label].append(ess / spent)
                figures[f"{name} ESS for 1,000 products"][label].append(1000 * ess / products)
    for title, own in figures.items():
        print_table(title, own, PAPER)


def main():
    parser = new_parser(__doc__, seconds=18, warmup=200)
    parser.add_argument("--rows", type=int, default=6000)
    parser.add_argument("--columns", type=int, default=1800)
    parser.add_argument("--density", type=float, default=0.04)
    parser.add_argument("--collinear", type=float, help="dense columns, in four groups of this correlation")
    parser.add_argument(
        "--samplers", nargs="+", choices=TUNED, default=TUNED, help="the first is the baseline"
    )
    given = parser.parse_args()
    samplers = {label: TUNED[label] for label in given.samplers}
    if given.collinear:
        X, y = simulate_collinear(given.rows, given.columns, given.collinear, seed=1)
    else:
        X, y = simulate_logistic(given.rows, given.columns, given.density, seed=1)
    design, first = read_design(X, y, True), FIRST_PILOT_SEED if given.tune else 1
    default = LogisticSampler(design, Prior(EXPONENT, None), TUNED["Default"])
    with threadpool_limits(1):
        starts = {seed: settled(default, seed, given.warmup) for seed in range(first, first + given.seeds)}
        (tune if given.tune else compare)(design, samplers, starts, given.seconds)
        if given.stan_draws:
            print_stan("sparse_logistic", logistic_stan_data(X, y, EXPONENT), ["beta"], given.stan_draws)


if __name__ == "__main__":
    main()
