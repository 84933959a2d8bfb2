"""Fixed costs: importing, the demo as a whole process, wide outputs, and what a run adds to its chains.

python examples/benchmarks/startup.py [--repeats 5] [--first-run]
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import stanli

from stanbounce import Model, sample
from stanbounce.dynamics.chain import advance
from stanbounce.dynamics.request import Request
from stanbounce.run.api import sample_quietly
from stanbounce.targets.stan import StanTarget
from stanbounce.threads.blas import single_threaded_blas
from stanbounce.warmup.entry import warm_up
from stanbounce.warmup.task import Task

MODELS = Path(__file__).parents[2] / "stan_models"
DEMO = [
    "-m",
    "stanbounce",
    "sample",
    MODELS / "logistic.stan",
    "--data",
    MODELS / "logistic.json",
    "--seed=1",
]
NUTS_DEMO = f"""
import stanli
program, data = {str(MODELS / "logistic.stan")!r}, {str(MODELS / "logistic.json")!r}
model = stanli.Model(stan_file=program, data=data, fast_math=True)
print(model.sample(seed=1, refresh=0).summary())
"""
WIDE = """
parameters { real x; }
model { x ~ std_normal(); }
generated quantities { vector[3000] y = %s; }
"""
OUTPUTS = {
    "computed": "x + linspaced_vector(3000, 1, 3000)",
    "random": "to_vector(normal_rng(rep_vector(x, 3000), 1))",
}


def process_seconds(arguments, **environment):
    started = time.perf_counter()
    subprocess.run(
        [sys.executable, *arguments], env=os.environ | environment, capture_output=True, check=True
    )
    return time.perf_counter() - started


def print_whole_processes(repeats):
    commands = ["-c", "import stanbounce"], DEMO, ["-c", NUTS_DEMO]
    rounds = [[process_seconds(arguments) for arguments in commands] for _ in range(repeats + 1)]
    importing, ours, nuts = np.median(rounds[1:], axis=0)
    print(f"import stanbounce: {importing:.2f} s")
    print(f"Demo: {ours:.2f} s, {ours / nuts:.2f} times the {nuts:.2f} s of the same with stanli's NUTS")


def bare_run(model):
    """The work of a default run with seed 1, and nothing around it."""
    target = StanTarget(model)
    handle, columns = target.open(), np.arange(sum(variable.n_columns for variable in model.variables))
    seeds = [np.random.SeedSequence(1, spawn_key=(0, chain)) for chain in range(4)]
    tuned = warm_up(Task(target, Request(), [None] * 4, seeds, lambda jobs: [job(handle) for job in jobs]))
    for kernel, state in zip(tuned.kernels, tuned.states, strict=True):
        handle.outputs(advance(handle, kernel, state, 1000).points, columns, 1, 0)


def cpu_milliseconds(function, *arguments, **options):
    started = time.process_time()
    function(*arguments, **options)
    return 1000 * (time.process_time() - started)


def print_overhead(repeats):
    model, rounds = Model(MODELS / "correlated_gaussian.stan"), []
    for _ in range(repeats + 1):  # In turn, so that a change in the machine's load falls on all alike.
        with single_threaded_blas():
            bare = cpu_milliseconds(bare_run, model)
        whole = [cpu_milliseconds(sample_quietly, model, seed=1, cores=c, progress=False) for c in (1, 2)]
        rounds.append([bare, whole[0] - bare, whole[1] - bare])
    bare, one, two = np.median(rounds[1:], axis=0)
    print(f"A default run: {bare:.1f} CPU ms of sampling, plus {one:.1f} on one core or {two:.1f} on two")


def print_wide_outputs(repeats):
    for label, expression in OUTPUTS.items():
        code = WIDE % expression
        ours, nuts = Model.from_source(code, {}), stanli.Model(stan_code=code, data={}, fast_math=True)
        rounds = [
            [
                cpu_milliseconds(sample, ours, seed=1, cores=1, progress=False),
                cpu_milliseconds(nuts.sample, seed=1, parallel_chains=1, refresh=0),
            ]
            for _ in range(repeats + 1)
        ]
        mine, theirs = np.median(rounds[1:], axis=0)
        print(f"3,000 {label} outputs: {mine:.0f} CPU ms, {mine / theirs:.1f} times as long as Stan's NUTS")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--first-run", action="store_true", help="also time the demo with nothing compiled")
    options = parser.parse_args()
    if options.first_run:
        with tempfile.TemporaryDirectory() as empty:
            seconds = process_seconds(DEMO, NUMBA_CACHE_DIR=empty, XDG_CACHE_HOME=empty)
        print(f"First ever demo: {seconds:.1f} s")
    print_whole_processes(options.repeats)
    print_wide_outputs(options.repeats)
    print_overhead(20 * options.repeats)


if __name__ == "__main__":
    main()
