"""How time for each evaluation and memory grow with the dimension, under the default settings.

Each size runs in a process of its own, on a hierarchical model. Only two scalars are stored, so the memory is
the sampler's and the model's.

python examples/benchmarks/scaling.py [--sizes 1000 10000 100000] [--draws 100]
"""

import argparse
import multiprocessing
import resource
import time
from pathlib import Path

import numpy as np

from stanbounce import Model
from stanbounce.run.api import sample_quietly

PROGRAM = Path(__file__).parents[2] / "stan_models" / "hierarchical.stan"


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def load(groups):
    rng = np.random.default_rng(1)
    se = rng.uniform(0.5, 1.5, groups)
    return Model(PROGRAM, {"J": groups, "y": rng.normal(rng.normal(1, 1, groups), se), "se": se})


def measure(dimension, draws):
    options = {"seed": 1, "draws": draws, "keep": ["mu", "tau"], "cores": 1, "progress": False}
    sample_quietly(load(8), **options)
    before, model = peak_megabytes(), load(dimension - 2)
    started = time.process_time()
    fit = sample_quietly(model, **options)
    seconds = time.process_time() - started
    each = 1e9 * seconds / fit.evaluations / dimension
    sampling = 1e9 * fit.timing["sampling_cpu"] / fit.stats["n_evaluations"].sum() / dimension
    added = peak_megabytes() - before
    return (
        f"| {dimension:,} | {fit.evaluations:,} | {seconds:.1f} | {each:.0f} | {sampling:.0f} | {added:.0f} |"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--sizes", type=int, nargs="+", default=[1000, 10_000, 100_000])
    parser.add_argument("--draws", type=int, default=100)
    options = parser.parse_args()
    print(
        "| d | Evaluations | CPU seconds | ns an evaluation and coordinate | Sampling alone | Added peak MB |"
    )
    print("| ---: " * 6 + "|")
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for dimension in options.sizes:
            print(pool.apply(measure, (dimension, options.draws)), flush=True)


if __name__ == "__main__":
    main()
