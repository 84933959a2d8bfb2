"""The comparison of the paper's Table 1, sparse logistic regression, on a simulated design.

python examples/benchmarks/table_1.py
python examples/benchmarks/table_1.py --tune --seconds 8 --seeds 1
"""

from collections import defaultdict

import numpy as np
from application_data import all_ess, logistic_stan_data, simulate_logistic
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
    "BPS": Dynamics("bps", 1.5, refresh_rate=0.01, preconditioner="prior"),
    "HBPS": Dynamics("hbps", 1.5, preconditioner="prior"),
    "HBPS, no-U-turn": Dynamics("hbps", "no-u-turn", 0.1, preconditioner="prior"),
    "Pólya-Gamma": Dynamics("polya-gamma"),
    "Leapfrog HMC": Dynamics("hmc", 1.5, preconditioner="curvature"),
    "HBPS, Gaussian surrogate": Dynamics("hbps-gaussian", 1.5),
    "Default": Dynamics("sweep"),
}
GRIDS = {"travel_time": (0.4, 0.8, 1.5, 2.5), "refresh_rate": (0.01, 1.0), "step_size": (0.03, 0.1, 0.4)}
SHARES = {"HBPS, no-U-turn": 1.5, "HBPS, Gaussian surrogate": 0.4, "Default": 0.1}  # Of --seconds.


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


def tune(design, starts, seconds):
    """The least ESS of a short run is mostly noise, so the score is the first percentile."""
    for label, tuned in TUNED.items():
        grids = {name: grid for name, grid in GRIDS.items() if isinstance(getattr(tuned, name), float)}
        for options in varied(vars(tuned), grids) if grids else ():
            runs = [
                measure(design, label, Dynamics(**options), s, seed, seconds) for seed, s in starts.items()
            ]
            ess, spent, products = np.sum(
                [(np.percentile(sizes, 1), *costs) for sizes, *costs in runs], axis=0
            )
            print(f"  {options}: {ess / spent:.3g} a second, {1000 * ess / products:.3g} for 1,000 products")


def compare(design, starts, seconds):
    figures = defaultdict(lambda: defaultdict(list))
    for seed, start in starts.items():
        for label, dynamics in TUNED.items():
            sizes, spent, products = measure(design, label, dynamics, start, seed, seconds)
            for name, ess in (("Least", sizes.min()), ("First percentile of", np.percentile(sizes, 1))):
                figures[f"{name} ESS a second"][label].append(ess / spent)
                figures[f"{name} ESS for 1,000 products"][label].append(1000 * ess / products)
    for title, own in figures.items():
        print_table(title, own, PAPER)


def main():
    parser = new_parser(__doc__, seconds=20, warmup=200)
    parser.add_argument("--rows", type=int, default=6000)
    parser.add_argument("--columns", type=int, default=1800)
    parser.add_argument("--density", type=float, default=0.04)
    given = parser.parse_args()
    X, y = simulate_logistic(given.rows, given.columns, given.density, seed=1)
    design, first = read_design(X, y, True), FIRST_PILOT_SEED if given.tune else 1
    default = LogisticSampler(design, Prior(EXPONENT, None), TUNED["Default"])
    with threadpool_limits(1):
        starts = {seed: settled(default, seed, given.warmup) for seed in range(first, first + given.seeds)}
        (tune if given.tune else compare)(design, starts, given.seconds)
        if given.stan_draws:
            print_stan("sparse_logistic", logistic_stan_data(X, y, EXPONENT), ["beta"], given.stan_draws)


if __name__ == "__main__":
    main()
