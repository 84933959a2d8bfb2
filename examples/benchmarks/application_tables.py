"""What the scripts for the paper's two tables share: runs of a set duration, and their comparison.

Warm-up is left out of every sampler's time, Stan's included, as in the paper, whose chains start at
stationarity. Each run is printed as it ends.
"""

import argparse
import logging
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np
from application_data import least_ess, nuts
from threadpoolctl import threadpool_limits

from stanbounce import SamplingError
from stanbounce.benchmark.samplers.settings import Settings

NO_LIMIT = 10**9
PILOT_SEED = 0
STAN = "Stan's NUTS"


def new_parser(description, pilot_seconds, seconds, seeds=5, warmup=100, stan_draws=500):
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--pilot-seconds", type=float, default=pilot_seconds, help="for each point of a grid")
    parser.add_argument("--seconds", type=float, default=seconds, help="for each final run")
    parser.add_argument("--draws", type=int, default=NO_LIMIT, help="stop a run at this many, if sooner")
    parser.add_argument("--seeds", type=int, default=seeds, help="final runs of each sampler")
    parser.add_argument("--warmup", type=int, default=warmup, help="scans, within a run's seconds")
    parser.add_argument(
        "--stan-draws", type=int, default=stan_draws, help="in each of two chains; 0 to leave Stan out"
    )
    parser.add_argument("--workers", type=int, default=1, help="processes, each making one run at a time")
    return parser


class Run(NamedTuple):
    sizes: list  # The least ESS of each variable.
    seconds: float  # Of CPU, after warm-up.
    stats: dict


def new_pool(workers):
    return ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _prepare_worker)


def _prepare_worker():
    logging.getLogger("stanbounce").setLevel(logging.ERROR)  # Every run ends by max_time.
    threadpool_limits(1)


def _run_gibbs(label, sample, names, options, **run):
    sample(chains=1, warmup=2, draws=1, seed=run["seed"], progress=False, **options)  # Compiles.
    try:
        fit = sample(chains=1, cores=1, progress=False, **run, **options)
    except SamplingError as error:
        print(f"{label}: failed. {error}", flush=True)
        return Run([0.0] * len(names), run["max_time"], {})
    sizes = [float(np.nan_to_num(least_ess(fit[name]))) for name in names]
    stats = {name: np.array(values) for name, values in fit.stats.items()}
    return _printed(label, Run(sizes, fit.timing["sampling_cpu"], stats), f"{fit.draws:,} scans")


def _run_stan(program, data, names, count):
    draws = nuts(program, data, names, Settings(2, count, seed=1))
    variables = np.array([name.partition(".")[0] for name in draws.names])
    sizes = [least_ess(draws.values[..., variables == name]) for name in names]
    run = Run(sizes, draws.elapsed.cpu * (1 - (draws.warmup_share or 0)), {})
    warmup = draws.elapsed.cpu - run.seconds
    return _printed(STAN, run, f"{draws.divergences} divergences, {warmup:.0f} s of warm-up")


def _printed(label, run, note):
    sizes = " and ".join(f"{size:.0f}" for size in run.sizes)
    print(f"{label}: ESS {sizes} in {run.seconds:.1f} s, {note}", flush=True)
    return run


class Table:
    """Efficiency is a variable's least ESS per CPU second of sampling. Tuning goes by the last variable.

    `add` and `add_stan` only queue their runs, and `show` waits for them. So add Stan's, the longest, first.
    """

    def __init__(self, sample, names, given):
        self.sample, self.names, self.given, self.rows = sample, names, given, {}
        self.pool = new_pool(given.workers)

    def _submit(self, label, options, seed, seconds):
        run = {"warmup": self.given.warmup, "draws": self.given.draws, "max_time": seconds, "seed": seed}
        return self.pool.submit(_run_gibbs, label, self.sample, self.names, options, **run)

    def pilots(self, grid, seconds=None):
        seconds = seconds or self.given.pilot_seconds
        futures = [self._submit(f"  {options}", options, PILOT_SEED, seconds) for options in grid]
        return [future.result() for future in futures]

    def run(self, options):
        return self.pilots([options])[0]

    def best(self, grid, seconds=None):
        speeds = [run.sizes[-1] / run.seconds for run in self.pilots(grid, seconds)]
        return grid[np.argmax(speeds)]

    def add(self, label, options, seconds=None):
        """Final runs have seeds of their own, so that a lucky pilot flatters nobody."""
        self.rows[label] = [
            self._submit(f"{label} {options}, seed {seed}", options, seed, seconds or self.given.seconds)
            for seed in range(1, self.given.seeds + 1)
        ]

    def add_stan(self, program, data):
        if self.given.stan_draws:
            self.rows[STAN] = [self.pool.submit(_run_stan, program, data, self.names, self.given.stan_draws)]

    def show(self, baseline, paper):
        """`paper` maps a sampler to the paper's ratio for each variable."""
        self.pool.shutdown()
        runs = {}
        for label, futures in self.rows.items():
            if error := next(filter(None, (future.exception() for future in futures)), None):
                print(f"{label}: failed. {error!r}")
            else:
                runs[label] = np.array([[*run.sizes, run.seconds] for run in (f.result() for f in futures)])
        for place, name in enumerate(self.names):
            speeds = {label: np.mean(own[:, place] / own[:, -1]) for label, own in runs.items()}
            print(f"\n| Sampler, on {name} | Least ESS of a run | ESS per second | Relative | In the paper |")
            print("| --- " * 5 + "|")
            for label, speed in speeds.items():
                relative = speed / speeds.get(baseline, np.nan)
                figures = f"{runs[label][:, place].min():.0f} | {speed:.3g} | {relative:.2f}"
                print(f"| {label} | {figures} | {paper[label][place] if label in paper else ''} |")
        if not all(own[:, :-1].min() >= 100 for own in runs.values()):
            print("\nSome runs have an ESS below 100, which is too rough to compare. Allow more --seconds.")
