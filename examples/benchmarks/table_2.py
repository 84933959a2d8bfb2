"""The comparison of the paper's Table 2, the phylogenetic probit model, on simulated data or on yours.

python examples/benchmarks/table_2.py
python examples/benchmarks/table_2.py --tree tree.nwk --traits traits.csv --seconds 3600 --stan-draws 0
"""

import tempfile
from functools import partial

from application_data import probit_stan_data, simulate_probit
from application_tables import Table, new_parser

from stanbounce.gibbs import phylogenetic_probit

PAPER = {"BPS": [1, 1], "HBPS": [1.32, 0.91], "HBPS, splitting": [1.28, 2.81]}


def tune(table):
    """HBPS by the grid of the paper's section 5.1.

    The paper took the settings of BPS from earlier work on its own data. Here BPS gets a grid too.
    """
    splitting = {"method": "hbps", "splitting": True}
    chosen_time = float(table.run(splitting).stats["travel_time"].mean())
    hbps = table.best([{"method": "hbps", "travel_time": round(chosen_time * j / 4, 2)} for j in range(1, 8)])
    times = [round(hbps["travel_time"] * factor, 2) for factor in (0.5, 1, 1.5)]
    grid = [
        {"method": "bps", "travel_time": time, "refresh_rate": rate} for time in times for rate in (0, 0.2, 1)
    ]
    return {"BPS": table.best(grid), "HBPS": hbps, "HBPS, splitting": splitting}


def main():
    parser = new_parser(__doc__, pilot_seconds=15, seconds=60)
    parser.add_argument("--tree")
    parser.add_argument("--traits")
    parser.add_argument("--taxa", type=int, default=60)
    parser.add_argument("--binary", type=int, default=4)
    parser.add_argument("--continuous", type=int, default=1)
    given = parser.parse_args()
    if bool(given.tree) != bool(given.traits):
        parser.error("--tree and --traits go together")
    with tempfile.TemporaryDirectory() as folder:
        files = given.tree, given.traits
        if not given.tree:
            files = simulate_probit(folder, given.taxa, given.binary, given.continuous, seed=1)
        table = Table(partial(phylogenetic_probit, *files), ["correlation", "partial_correlation"], given)
        default = {"Default": {}}
        for label, options in (tune(table) | default).items():
            table.add(label, options)
        table.add_stan("phylogenetic_probit", probit_stan_data(*files))
    table.show("BPS", PAPER)


if __name__ == "__main__":
    main()
