"""What the driver adds to each evaluation of a 10-dimensional model, and what a second thread gains.

python examples/benchmarks/overhead.py [--repeats 9] [--thin 500]
"""

import argparse
import tempfile
import time
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numba
import numpy as np
from threads import print_gain

from stanbounce import Model
from stanbounce.compilation.decorators import call_c
from stanbounce.dynamics.chain import N_EVALUATIONS, advance
from stanbounce.dynamics.request import Request
from stanbounce.targets.stan import StanTarget
from stanbounce.warmup.candidates import transports
from stanbounce.warmup.entry import warm_up
from stanbounce.warmup.task import Task

PROGRAM = """
parameters { real mu; real<lower=0> tau; vector[8] eta; }
model {
  mu ~ normal(0, 5);
  tau ~ normal(0, 5);
  eta ~ std_normal();
  linspaced_vector(8, -10, 25) ~ normal(mu + tau * eta, 10);
}
"""
REQUESTS = {
    "defaults, with the conditional map and a warp": {},
    "target, with a warp": {"surrogate": "target"},
    "target, dense": {"surrogate": "target", "metric": "dense"},
    "gaussian, delayed, diagonal": {"integrator": "delayed", "metric": "diagonal"},
    "gaussian, midpoint, diagonal": {"surrogate": "gaussian", "integrator": "midpoint", "metric": "diagonal"},
    "flat, midpoint, diagonal": {"surrogate": "flat", "inertia": "single", "metric": "diagonal"},
}


@numba.njit
def call_model(density, points, calls, out, message):
    for call in range(calls):
        point, gradient = points[call % len(points)].ctypes.data, out[1:].ctypes.data
        call_c(
            density.function,
            (density.model, True, True, point, out.ctypes.data, gradient, message.ctypes.data),
        )


def timed(function, *arguments, **options):
    started = time.perf_counter()
    result = function(*arguments, **options)
    return time.perf_counter() - started, result


def microseconds(target, options, repeats):
    """For each evaluation: the model alone at the chain's own points, and what the chain adds."""
    handle, seeds = target.open(), np.random.SeedSequence(1).spawn(4)
    tuned = warm_up(
        Task(target, Request(**options), [None] * 4, seeds, lambda jobs: [job(handle) for job in jobs])
    )
    kernel, rows = replace(tuned.kernels[0], transitions_per_draw=1), []
    for _ in range(repeats + 1):
        whole, segment = timed(advance, handle, kernel, tuned.states[0], 30_000)
        calls = int(segment.stats[:, N_EVALUATIONS].sum())
        bare, _ = timed(call_model, handle.native, segment.points, calls, np.zeros(11), np.zeros(1, np.int64))
        rows.append([1e6 * bare / calls, 1e6 * (whole - bare) / calls])
    return np.median(rows[1:], axis=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=9)
    parser.add_argument("--thin", type=int, default=500, help="sets the length of the runs on threads")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "groups.stan").write_text(PROGRAM)
        model = Model(Path(folder) / "groups.stan")
    for name, options in REQUESTS.items():
        # Where the conditional map is not looked for, the warp has to follow the funnel.
        with patch.object(
            transports, "fit_conditionals", (lambda *_: []) if options else transports.fit_conditionals
        ):
            bare, added = microseconds(StanTarget(model), options, given.repeats)
        print(f"{name}: the model takes {bare:.2f} µs, and the driver adds {added:.2f} µs")
    print_gain("groups", model, given.repeats, given.thin)


if __name__ == "__main__":
    main()
