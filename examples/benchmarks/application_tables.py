"""What the scripts for the paper's two tables share: runs of a set CPU time, and their comparison.

As in the paper, chains start at stationarity, which the default sampler finds, and the time leaves out a
burn-in, in which leapfrog steps adapt. Samplers with the same seed start from the same state.
"""

import argparse
import copy
import itertools
import time
from typing import NamedTuple

import numpy as np
from application_data import all_ess, nuts

from stanbounce.benchmark.samplers.settings import Settings
from stanbounce.gibbs.scans import Scan
from stanbounce.gibbs.tuning import Stage

BURN_IN = 0.1  # Of a run's seconds.
FEWEST_SCANS = 8
FIRST_PILOT_SEED = 100  # Final runs have seeds of their own, so that a lucky pilot flatters nobody.


def new_parser(description, seconds, warmup):
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--tune", action="store_true", help="score the grids, in place of the table")
    parser.add_argument("--seconds", type=float, default=seconds, help="of CPU, for a run of BPS")
    parser.add_argument("--seeds", type=int, default=3, help="runs of each sampler, or of each grid point")
    parser.add_argument("--warmup", type=int, default=warmup, help="scans of the default, before a run")
    parser.add_argument("--stan-draws", type=int, default=0, help="in each of two chains of Stan's NUTS")
    return parser


class Run(NamedTuple):
    draws: np.ndarray  # (scan, column)
    means: Scan  # Over the scans.
    seconds: float


def settled(default, seed, scans):
    sampler, rng = default.open(), np.random.default_rng([seed, 0])
    state = sampler.start(rng)
    for state.scans in range(scans):
        sampler.scan(state, Stage.SETTLING, rng)
    return state


def timed_run(sampler, start, seed, seconds):
    sampler, state, rng = sampler.open(), copy.deepcopy(start), np.random.default_rng([seed, 1])

    def scans(stage, seconds):
        began = time.process_time()
        for count in itertools.count():
            if count >= FEWEST_SCANS and time.process_time() - began > seconds:
                return
            state.scans += 1
            yield sampler.scan(state, stage, rng), sampler.draw(state)[1]

    next(scans(Stage.TUNING, 0))  # Compiles.
    list(scans(Stage.TUNING, BURN_IN * seconds))
    began = time.process_time()
    statistics, draws = zip(*scans(Stage.SAMPLING, seconds), strict=True)
    spent = time.process_time() - began
    return Run(np.array(draws), Scan(*np.mean(statistics, axis=0)), spent)


def varied(tuned, grids):
    """The tuned options, and then those that differ from them in one value."""
    yield tuned
    for name in filter(tuned.__contains__, grids):
        yield from (tuned | {name: value} for value in grids[name] if value != tuned[name])


def print_stan(program, data, names, count):
    draws = nuts(program, data, names, Settings(2, count, seed=1))
    variables = np.array([name.partition(".")[0] for name in draws.names])
    seconds = draws.elapsed.cpu * (1 - (draws.warmup_share or 0))
    for name in names:
        speeds = all_ess(draws.values[..., variables == name]) / seconds
        print(f"Stan's NUTS, {name}: least {speeds.min():.3g}, median {np.median(speeds):.3g} ESS a second")


def print_table(title, figures, paper):
    """`figures` has a value for each sampler and seed. A ratio is of means, and its range is seed by seed."""
    first, baseline = next(iter(figures.items()))
    print(f"\n| Sampler | {title} | Against {first} | Range | In the paper |\n{'| --- ' * 5}|")
    for label, own in figures.items():
        ratios, ratio = np.divide(own, baseline), np.mean(own) / np.mean(baseline)
        spread = f"{ratios.min():.2f} to {ratios.max():.2f}"
        print(f"| {label} | {np.mean(own):.3g} | {ratio:.2f} | {spread} | {paper.get(label, '')} |")
