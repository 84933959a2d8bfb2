"""Fit one program to many simulated data sets, and see how often its intervals cover the truth.

With --dask the fits run on a local Dask cluster. Any other `distributed.Client` works the same way.
"""

import sys
from pathlib import Path

import numpy as np

import stanbounce

PROGRAM = Path(__file__).parents[1] / "stan_models" / "logistic.stan"
ALPHA, BETA, ROWS, DATASETS = -0.5, np.array([1.0, -1.0]), 200, 10


def simulate(rng):
    x = rng.normal(size=(ROWS, len(BETA)))
    return {"N": ROWS, "K": len(BETA), "X": x, "y": rng.logistic(size=ROWS) < ALPHA + x @ BETA}


def study(executor=None):
    rng = np.random.default_rng(1)
    datasets = [simulate(rng) for _ in range(DATASETS)]
    fits = stanbounce.sample_many(PROGRAM, datasets, seed=1, keep=["alpha", "beta"], executor=executor)
    intervals = [np.quantile(fit["alpha"], [0.05, 0.95]) for fit in fits]
    print(f"{sum(low < ALPHA < high for low, high in intervals)} of {DATASETS} 90% intervals cover alpha")


if __name__ == "__main__":
    if "--dask" in sys.argv:
        from distributed import Client

        with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as client:
            study(client)
    else:
        study()
