"""The comparison of the paper's Table 1, sparse logistic regression, on a simulated design.

python examples/benchmarks/table_1.py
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


def tune(table):
    """By the grids of the paper's sections 5.1 and 5.2."""
    # On the preconditioned scale a log-concave likelihood leaves no variance above the prior's 1, and with
    # many coefficients some keep nearly all of it. So the base step is 0.1, as it was in the paper.
    no_u_turn = HBPS | {"travel_time": "no-u-turn", "step_size": 0.1}
    # Bounces come at a steady rate, so their number measures the time that the rule travels.
    bounces = [table.run(own).stats["n_bounces"].mean() for own in (no_u_turn, HBPS | {"travel_time": 1.0})]
    chosen_time = float(bounces[0] / bounces[1])
    hbps = table.best([HBPS | {"travel_time": round(chosen_time * j / 4, 2)} for j in range(1, 8)])
    times = [time for j in range(-2, 3) if (time := round(hbps["travel_time"] + j / 2, 2)) > 0]
    bps = table.best(
        [BPS | {"travel_time": time, "refresh_rate": rate} for time in times for rate in REFRESH_RATES]
    )
    return {"BPS": bps, "HBPS, no-U-turn": no_u_turn, "HBPS, tuned": hbps}


def main():
    parser = new_parser(__doc__, pilot_seconds=10, seconds=40)
    parser.add_argument("--rows", type=int, default=2000)
    parser.add_argument("--columns", type=int, default=500)
    parser.add_argument("--density", type=float, default=0.04)
    parser.add_argument("--exponent", type=float, default=0.5)
    given = parser.parse_args()
    X, y = simulate_logistic(given.rows, given.columns, given.density, seed=1)
    print(
        f"{given.rows:,} x {given.columns:,}, density {X.nnz / math.prod(X.shape):.4f}, {np.sum(y):,} events"
    )
    table = Table(partial(sparse_logistic, X, y, exponent=given.exponent), ["beta"], given)
    for label, options in {"Pólya-Gamma": {"method": "polya-gamma"}, **tune(table), "Default": {}}.items():
        table.add(label, options)
    table.add_stan("sparse_logistic", logistic_stan_data(X, y, given.exponent))
    table.show("BPS", PAPER)


if __name__ == "__main__":
    main()
