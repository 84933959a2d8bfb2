"""Over many seeds, how often the defaults are right, warn, or are wrong in silence, on awkward posteriors.

A run is right when every mean, variance and 5% and 95% tail probability is within its Monte Carlo error of
the analytic value, at a level of 0.1% for the whole run. Each is checked on a scale where it is standard
normal.

python examples/benchmarks/reliability.py [--seeds 20] [--only NAME]
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from scipy import stats

from stanbounce import Model
from stanbounce.results.diagnostics import mcse_mean
from stanbounce.run.api import sample_quietly

MODELS = Path(__file__).parents[2] / "stan_models"


def through(distribution):
    return lambda fit: stats.norm.ppf(distribution.cdf(fit["x"]))


def one_vector(declaration, statement):
    return f"parameters {{ {declaration} x; }} model {{ {statement} }}"


SCALES = 10.0 ** np.arange(-4, 5)
# A shipped model's name or a program, and a map from its draws to standard normals.
POSTERIORS = {
    "funnel": (None, lambda fit: np.dstack([fit["v"] / 3, fit["x"] / np.exp(fit["v"] / 2)[..., None]])),
    "banana": (None, lambda fit: np.dstack([fit["x"], 2 * fit["y"] - fit["x"] ** 2 + 1])),
    "student_t": (None, through(stats.t(5, [-1, 0, 1], [0.5, 1, 2]))),
    "skewed_gamma": (None, through(stats.gamma([1, 2, 5], scale=0.5))),
    "gamma(0.1)": (one_vector("vector<lower=0>[2]", "x ~ gamma(0.1, 1);"), through(stats.gamma(0.1))),
    "t(2)": (one_vector("vector[3]", "x ~ student_t(2, 0, 1);"), through(stats.t(2))),
    "scales 1e-4 to 1e4": (
        one_vector("vector[9]", "x ~ logistic(1000, 10 ^ linspaced_vector(9, -4, 4));"),
        through(stats.logistic(1000, SCALES)),
    ),
    "rejects below -0.5": (
        one_vector("vector[3]", 'x ~ std_normal(); if (min(x) < -0.5) reject("fence");'),
        through(stats.truncnorm(-0.5, np.inf)),
    ),
}


def is_right(scores):
    edge = stats.norm.ppf(0.95)
    checks = np.dstack([scores, scores**2 - 1, (scores < -edge) - 0.05, (scores > edge) - 0.05])
    # The analytic spread of each check: one estimated from rare events shrinks when they are missed.
    spread = np.repeat(np.sqrt([1, 2, 0.05 * 0.95, 0.05 * 0.95]), scores.shape[2])
    z = checks.mean((0, 1)) / (mcse_mean(checks) * spread / checks.std((0, 1)))
    return bool(np.all(np.abs(z) < stats.norm.isf(0.0005 / len(z))))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--only", choices=POSTERIORS)
    given = parser.parse_args()
    print("| Posterior | Right, no warning | Warned | Wrong, no warning |\n| --- | --- | --- | --- |")
    for name in [given.only] if given.only else POSTERIORS:
        code, to_scores = POSTERIORS[name]
        with tempfile.TemporaryDirectory() as folder:
            program = Path(folder) / "program.stan"
            program.write_text(code or (MODELS / f"{name}.stan").read_text())
            model = Model(program)
        outcomes = []
        for seed in range(1, given.seeds + 1):
            fit = sample_quietly(model, seed=seed, progress=False)
            outcomes.append(1 if fit.warnings else 0 if is_right(to_scores(fit)) else 2)
        print(f"| {name} |", " | ".join(map(str, np.bincount(outcomes, minlength=3))), "|", flush=True)


if __name__ == "__main__":
    main()
