"""The comparison of the paper's Table 2, the phylogenetic probit model, on simulated data or on yours.

python examples/benchmarks/table_2.py --workers 2
python examples/benchmarks/table_2.py --tree tree.nwk --traits traits.csv --seconds 3600 --stan-draws 0
"""

import sys
import tempfile
from functools import partial

import numpy as np
from application_data import probit_stan_data, simulate_probit
from application_tables import PILOT_SEED, Table, new_parser

from stanbounce.gibbs import phylogenetic_probit
from stanbounce.gibbs.phylogenetic.newick import read_tree
from stanbounce.gibbs.phylogenetic.sampler import Dynamics, ProbitSampler
from stanbounce.gibbs.phylogenetic.traits import read_traits
from stanbounce.gibbs.tuning import Stage

PAPER = {"BPS": [1, 1], "HBPS": [1.32, 0.91], "HBPS, splitting": [1.28, 2.81]}
# Multiples of --seconds: the default needs far less time to reach an ESS of 100, and splitting needs more.
DEFAULT_SHARE, SPLITTING_SHARE = 0.1, 2.0
LEAST_FIRST_PILOT = 2.0  # Seconds.


def base_step(tree, table, scans=400):
    """The paper's rule: a tenth of the latent values' largest standard deviation in any direction."""
    tree, rng, draws = read_tree(tree), np.random.default_rng(PILOT_SEED), []
    sampler = ProbitSampler(tree, read_traits(table, tree.taxa), Dynamics())
    state = sampler.start(rng)
    for _ in range(scans):
        sampler.scan(state, Stage.TUNING, rng)
        draws.append(state.values[:, sampler.tips.binary].ravel())
    kept = np.array(draws[scans // 4 :])
    return round(0.1 * float(np.linalg.norm(kept - kept.mean(axis=0), 2)) / len(kept) ** 0.5, 3)


def compare(table, step_size, seconds):
    """HBPS is tuned by the grid of the paper's section 5.1.

    The paper took the settings of BPS from earlier work on its own data. Here BPS gets a grid too.
    """
    splitting = {"method": "hbps", "splitting": True, "step_size": step_size}
    # The grids rest on this run, so it must finish its warm-up.
    (pilot,) = table.pilots([splitting], max(table.given.pilot_seconds, LEAST_FIRST_PILOT))
    if not pilot.stats:
        sys.exit("Splitting made no draw in its pilot run. Allow more --pilot-seconds.")
    chosen_time = float(pilot.stats["travel_time"].mean())
    table.add("HBPS, splitting", splitting, SPLITTING_SHARE * seconds)
    hbps = table.best([{"method": "hbps", "travel_time": round(chosen_time * j / 4, 2)} for j in range(1, 8)])
    table.add("HBPS", hbps)
    times = [round(chosen_time * factor, 2) for factor in (0.5, 1, 1.75)]
    grid = [
        {"method": "bps", "travel_time": time, "refresh_rate": rate} for time in times for rate in (0, 0.5)
    ]
    table.add("BPS", table.best(grid))
    table.add("Default", {}, DEFAULT_SHARE * seconds)


def main():
    parser = new_parser(__doc__, pilot_seconds=12, seconds=60, seeds=2, stan_draws=2000)
    parser.add_argument("--tree")
    parser.add_argument("--traits")
    parser.add_argument("--taxa", type=int, default=200)
    parser.add_argument("--binary", type=int, default=5)
    parser.add_argument("--continuous", type=int, default=1)
    given = parser.parse_args()
    if bool(given.tree) != bool(given.traits):
        parser.error("--tree and --traits go together")
    with tempfile.TemporaryDirectory() as folder:
        files = given.tree, given.traits
        if not given.tree:
            files = simulate_probit(folder, given.taxa, given.binary, given.continuous, seed=1)
        table = Table(partial(phylogenetic_probit, *files), ["correlation", "partial_correlation"], given)
        table.add_stan("phylogenetic_probit", probit_stan_data(*files))
        compare(table, base_step(*files), given.seconds)
        table.show("BPS", PAPER)


if __name__ == "__main__":
    main()
