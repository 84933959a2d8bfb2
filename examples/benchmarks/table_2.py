"""The comparison of the paper's Table 2, the phylogenetic probit model, on your data or on simulated data.

python examples/benchmarks/table_2.py --tree tree.nwk --traits traits.csv
python examples/benchmarks/table_2.py --tree tree.nwk --traits traits.csv --tune --seconds 3 --seeds 5
"""

import tempfile
from collections import defaultdict

import numpy as np
from application_data import all_ess, probit_stan_data, simulate_probit
from application_tables import (
    FIRST_PILOT_SEED,
    new_parser,
    print_stan,
    print_table,
    settled,
    timed_run,
    varied,
)
from plain_covariance import PlainCovariance
from threadpoolctl import threadpool_limits

from stanbounce.gibbs.phylogenetic.newick import read_tree
from stanbounce.gibbs.phylogenetic.sampler import Dynamics, ProbitSampler
from stanbounce.gibbs.phylogenetic.traits import read_traits

PAPER = {
    "correlation": {"BPS": 1, "HBPS": 1.32, "HBPS, splitting": 1.28},
    "partial_correlation": {"BPS": 1, "HBPS": 0.91, "HBPS, splitting": 2.81},
}
# The best settings on the paper's HIV data. A grid varies one at a time.
TUNED = {
    "BPS": {"method": "bps", "travel_time": 0.2, "refresh_rate": 0.0, "leapfrog_steps": 30},
    "HBPS": {"method": "hbps", "travel_time": 0.2, "leapfrog_steps": 30},
    "HBPS, splitting": {"method": "hbps", "splitting": True, "step_size": 0.012},
}
GRIDS = {
    "travel_time": (0.02, 0.06, 0.11, 0.2, 0.6),
    "refresh_rate": (0.0, 10.0),
    "leapfrog_steps": (10, 30, 90),
    "step_size": (0.004, 0.012, 0.036),
}
DEFAULT_SHARE = 0.1  # Of --seconds.


def new_sampler(data, leapfrog_steps=None, **options):
    dynamics = Dynamics(**options)
    return (
        PlainCovariance(*data, dynamics, leapfrog_steps) if leapfrog_steps else ProbitSampler(*data, dynamics)
    )


def pairs(draws, traits):
    """Each variable's distinct elements, (scan, pair)."""
    above = np.ravel_multi_index(np.triu_indices(traits, 1), (traits, traits))
    return dict(zip(PAPER, (draws[:, above], draws[:, traits * (traits + 1) + above]), strict=True))


def tune(data, given):
    """Pilots are too short for an ESS. The score is the share of the variance forgotten in a third of one."""
    seeds, traits = range(FIRST_PILOT_SEED, FIRST_PILOT_SEED + given.seeds), len(data[1].names)
    starts = {seed: settled(new_sampler(data), seed, given.warmup) for seed in seeds}
    reference = timed_run(new_sampler(data), starts[seeds[0]], 0, 3 * given.seconds).draws
    variances = {name: draws.var(axis=0) for name, draws in pairs(reference, traits).items()}
    for tuned in TUNED.values():
        for options in varied(tuned, GRIDS):
            scores = defaultdict(list)
            for seed, start in starts.items():
                run = timed_run(new_sampler(data, **options), start, seed, given.seconds)
                lag = max(1, round(len(run.draws) * given.seconds / run.seconds / 3))
                for name, draws in pairs(run.draws, traits).items():
                    scores[name].append(np.mean((draws[lag:] - draws[:-lag]) ** 2 / variances[name]) / 2)
            shown = [f"{name} {np.mean(own):.2f} {np.round(own, 2)}" for name, own in scores.items()]
            print(f"{options}: {', '.join(shown)}", flush=True)


def compare(data, given):
    figures = defaultdict(lambda: defaultdict(list))
    for seed in range(1, given.seeds + 1):
        start = settled(new_sampler(data), seed, given.warmup)
        for label, options in (TUNED | {"Default": {}}).items():
            seconds = given.seconds * (1 if options else DEFAULT_SHARE)
            run = timed_run(new_sampler(data, **options), start, seed, seconds)
            print(f"{label}, seed {seed}: {len(run.draws):,} scans in {run.seconds:.1f} s, {run.means}")
            for name, draws in pairs(run.draws, len(data[1].names)).items():
                sizes = all_ess(draws[None])
                print(f"  ESS of {name}: least {sizes.min():.1f}, median {np.median(sizes):.1f}", flush=True)
                figures[name, "Least ESS a second"][label].append(sizes.min() / run.seconds)
                figures[name, "Median ESS a second"][label].append(np.median(sizes) / run.seconds)
                if options:  # Each bounce is a pass up the tree and down.
                    thousands = len(run.draws) * run.means.n_bounces / 1000
                    figures[name, "Median ESS for 1,000 bounces"][label].append(np.median(sizes) / thousands)
    for (name, measure), own in figures.items():
        print_table(f"{measure}, {name}", own, PAPER[name])


def main():
    parser = new_parser(__doc__, seconds=68, warmup=100)
    parser.add_argument("--tree")
    parser.add_argument("--traits")
    parser.add_argument("--taxa", type=int, default=200)
    parser.add_argument("--binary", type=int, default=5)
    parser.add_argument("--continuous", type=int, default=1)
    given = parser.parse_args()
    if bool(given.tree) != bool(given.traits):
        parser.error("--tree and --traits go together")
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        files = given.tree, given.traits
        if not given.tree:
            files = simulate_probit(folder, given.taxa, given.binary, given.continuous, seed=1)
        tree = read_tree(files[0])
        (tune if given.tune else compare)((tree, read_traits(files[1], tree.taxa)), given)
        if given.stan_draws:
            print_stan("phylogenetic_probit", probit_stan_data(*files), list(PAPER), given.stan_draws)


if __name__ == "__main__":
    main()
