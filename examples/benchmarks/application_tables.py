"""What the scripts for the paper's two tables share: runs of a set duration, and their comparison."""

import argparse
import logging

import numpy as np
from application_data import least_ess, nuts

from stanbounce.benchmark.draws import Settings

NO_LIMIT = 10**9
PILOT_SEED = 0


def new_parser(description, pilot_seconds, seconds):
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--pilot-seconds", type=float, default=pilot_seconds, help="for each point of a grid")
    parser.add_argument("--seconds", type=float, default=seconds, help="for each final run")
    parser.add_argument("--seeds", type=int, default=5, help="final runs of each sampler")
    parser.add_argument("--warmup", type=int, default=100, help="scans, which count against a run's seconds")
    parser.add_argument(
        "--stan-draws", type=int, default=500, help="in each of two chains; 0 to leave Stan out"
    )
    return parser


class Table:
    """Efficiency is a variable's least ESS per CPU second of sampling. Tuning goes by the last variable."""

    def __init__(self, sample, names, given):
        logging.getLogger("stanbounce").setLevel(logging.ERROR)  # Every run ends by max_time.
        self.sample, self.names, self.given, self.rows = sample, names, given, {}

    def run(self, options, seed=PILOT_SEED, seconds=None):
        self.sample(chains=1, warmup=2, draws=1, seed=seed, **options)  # Compiles.
        seconds = seconds or self.given.pilot_seconds
        return self.sample(
            chains=1, warmup=self.given.warmup, draws=NO_LIMIT, max_time=seconds, seed=seed, **options
        )

    def efficiency(self, options):
        fit = self.run(options)
        ess = np.nan_to_num(least_ess(fit[self.names[-1]]))
        print(f"  {options}: ESS {ess:.0f} in {fit.timing['sampling_cpu']:.1f} s", flush=True)
        return ess / fit.timing["sampling_cpu"]

    def best(self, grid):
        return max(grid, key=self.efficiency)

    def add(self, label, options):
        """Final runs have seeds of their own, so that a lucky pilot flatters nobody."""
        print(f"{label}: {options}", flush=True)
        fits = (self.run(options, seed + 1, self.given.seconds) for seed in range(self.given.seeds))
        self.rows[label] = [
            [*(least_ess(fit[name]) for name in self.names), fit.timing["sampling_cpu"]] for fit in fits
        ]

    def add_stan(self, program, data):
        if not self.given.stan_draws:
            return
        draws = nuts(program, data, self.names, Settings(2, self.given.stan_draws, seed=1))
        variables = np.array([name.partition(".")[0] for name in draws.names])
        sizes = [least_ess(draws.values[..., variables == name]) for name in self.names]
        self.rows["Stan's NUTS"] = [[*sizes, draws.elapsed.cpu * (1 - (draws.warmup_share or 0))]]
        print(f"Stan's NUTS: {draws.divergences} divergences")

    def show(self, baseline, paper):
        """`paper` maps a sampler to the paper's ratio for each variable."""
        runs = {label: np.array(rows) for label, rows in self.rows.items()}
        for place, name in enumerate(self.names):
            speeds = {label: np.mean(own[:, place] / own[:, -1]) for label, own in runs.items()}
            print(f"\n| Sampler, on {name} | Least ESS of a run | ESS per second | Relative | In the paper |")
            print("| --- " * 5 + "|")
            for label, speed in speeds.items():
                figures = f"{runs[label][:, place].min():.0f} | {speed:.3g} | {speed / speeds[baseline]:.2f}"
                print(f"| {label} | {figures} | {paper[label][place] if label in paper else ''} |")
        if not all(own[:, :-1].min() >= 100 for own in runs.values()):
            print("\nSome runs have an ESS below 100, which is too rough to compare. Allow more --seconds.")
