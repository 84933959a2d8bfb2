"""Time for each evaluation, and memory, as correlated groups and time points grow in number.

python examples/benchmarks/scaling_structure.py [--sizes 1000 10000]
"""

import argparse
import json
import resource
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np

from stanbounce import Model
from stanbounce.run.api import sample_quietly

PROGRAMS = {
    "groups with correlated slopes": """
    data { int G; array[5 * G] int g; vector[5 * G] x; vector[5 * G] y; }
    parameters {
      vector[2] beta; vector<lower=0>[2] tau; cholesky_factor_corr[2] L; matrix[2, G] z; real<lower=0> sigma;
    }
    model {
      matrix[G, 2] b = (diag_pre_multiply(tau, L) * z)';
      to_vector(z) ~ std_normal();
      tau ~ exponential(1);
      y ~ normal(beta[1] + b[g, 1] + (beta[2] + b[g, 2]) .* x, sigma);
    }""",
    "time points": """
    data { int G; vector[G] y; }
    parameters { real<lower=-1, upper=1> phi; real<lower=0> tau; real<lower=0> sigma; vector[G] level; }
    model {
      level[1] ~ normal(0, 2);
      level[2:] ~ normal(phi * level[:G - 1], tau);
      y ~ normal(level, sigma);
    }""",
}


def simulate(name, size):
    rng = np.random.default_rng(1)
    if name == "time points":
        level = np.convolve(rng.normal(0, 0.5, size), 0.9 ** np.arange(200))[:size]
        return {"G": size, "y": rng.normal(level, 1).tolist()}
    g, x = np.repeat(np.arange(size), 5), rng.standard_normal(5 * size)
    b = rng.multivariate_normal([1, 2], [[1, 0.3], [0.3, 0.5]], size)
    return {
        "G": size,
        "g": (g + 1).tolist(),
        "x": x.tolist(),
        "y": rng.normal(b[g, 0] + b[g, 1] * x).tolist(),
    }


def measure(name, size, draws):
    def run(size):
        model = Model.from_source(PROGRAMS[name], json.dumps(simulate(name, size)))
        return sample_quietly(model, seed=1, cores=1, draws=draws, keep=["sigma", "tau"], progress=False)

    run(30)  # Loads the compiled code.
    before, fit = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, run(size)
    memory = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024
    seconds, ess = fit.timing["warmup_cpu"] + fit.timing["sampling_cpu"], fit.summary()["sigma"]["ess_bulk"]
    cells = (
        f"{fit.evaluations:,} | {1e9 * seconds / fit.evaluations / size:.0f} | {memory:.0f} MB | {ess:,.0f}"
    )
    return f"| {size:,} {name} | {cells} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[1000, 10_000])
    parser.add_argument("--draws", type=int, default=250)
    options = parser.parse_args()
    print("| Model | Evaluations | ns for each evaluation and unit | Added peak memory | ESS of sigma |")
    for name in PROGRAMS:
        for size in options.sizes:
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:  # A new process has its own peak.
                print(pool.submit(measure, name, size, options.draws).result(), flush=True)
