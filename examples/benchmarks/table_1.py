"""The comparison of the paper's Table 1, sparse logistic regression, on a simulated design.

python examples/benchmarks/table_1.py --workers 2
"""

import math
from functools import partial

import numpy as np
from application_data import logistic_stan_data, simulate_logistic
from application_tables import Table, new_parser

from stanbounce.gibbs import sparse_logistic

PAPER = {"Pólya-Gamma": [0.36], "BPS": [1], "HBPS, no-U-turn": [1.29], "HBPS, tuned": [4.02]}
REFRESH_RATES = (1.2, 1, 0.8, 0.6, 0.4, 0.2, 0.1, 0.05, 0.01, 0.005)
HBPS, BPS = ({"method": method, "preconditioner": "prior"} for method in ("hbps", "bps"))
PAPER_TIME = 1.5
RUN_OFF = 3  # How many times as long as a pilot.
# A sampler's final runs last --seconds times this, so that each reaches an ESS of 100.
DURATIONS = {"HBPS, no-U-turn": 2.5, "Default": 0.5}


def best(table, grid, finalists):
    """Pilots are short and their ESS is noisy, so the leaders run again for longer."""
    speeds = [run.sizes[0] / run.seconds for run in table.pilots(grid)]
    leaders = [grid[place] for place in np.argsort(speeds)[-finalists:]]
    print("The leaders again:", flush=True)
    return table.best(leaders, RUN_OFF * table.given.pilot_seconds)


def tune(table):
    """By the grids of the paper's sections 5.1 and 5.2."""
    # On the preconditioned scale a log-concave likelihood leaves no variance above the prior's 1, and with
    # many coefficients some keep nearly all of it. So the base step is 0.1, as it was in the paper.
    no_u_turn = HBPS | {"travel_time": "no-u-turn", "step_size": 0.1}
    # Bounces come at a steady rate, so their number measures the time that the rule travels.
    bounces = [
        run.stats["n_bounces"].mean() for run in table.pilots([no_u_turn, HBPS | {"travel_time": 1.0}])
    ]
    chosen_time = float(bounces[0] / bounces[1])
    hbps = best(table, [HBPS | {"travel_time": round(chosen_time * j / 4, 2)} for j in range(1, 8)], 3)
    times = [time for j in range(-2, 3) if (time := round(hbps["travel_time"] + j / 2, 2)) > 0]
    if not times[0] <= PAPER_TIME <= times[-1]:
        times.append(PAPER_TIME)  # A noisy choice for HBPS must not cost the baseline its best setting.
    grid = [BPS | {"travel_time": time, "refresh_rate": rate} for time in times for rate in REFRESH_RATES]
    bps = best(table, grid, 4)
    return {"BPS": bps, "HBPS, no-U-turn": no_u_turn, "HBPS, tuned": hbps}


def main():
    parser = new_parser(__doc__, pilot_seconds=3, seconds=20, seeds=3, warmup=80, stan_draws=1500)
    parser.add_argument("--rows", type=int, default=3000)
    parser.add_argument("--columns", type=int, default=900)
    parser.add_argument("--density", type=float, default=0.04)
    parser.add_argument("--exponent", type=float, default=0.5)
    given = parser.parse_args()
    X, y = simulate_logistic(given.rows, given.columns, given.density, seed=1)
    density = X.nnz / math.prod(X.shape)
    print(f"{given.rows:,} x {given.columns:,}, density {density:.4f}, {np.sum(y):,} events", flush=True)
    table = Table(partial(sparse_logistic, X, y, exponent=given.exponent), ["beta"], given)
    table.add_stan("sparse_logistic", logistic_stan_data(X, y, given.exponent))
    samplers = {
        **tune(table),
        "Pólya-Gamma": {"method": "polya-gamma"},
        "HMC": {"method": "hmc"},
        "Default": {},
    }
    for label, options in samplers.items():
        table.add(label, options, given.seconds * DURATIONS.get(label, 1))
    table.show("BPS", PAPER)


if __name__ == "__main__":
    main()
