"""Improper posteriors, and proper ones that resemble them: in how many runs each is called improper.

    python examples/benchmarks/improper.py [--seeds 20] [--tails]

An improper one counts only if the first warning says so and names a parameter at fault.
"""

import argparse
import re

from stanbounce import Model
from stanbounce.run.api import sample_quietly

DATA = """transformed data {
  vector[10] x = linspaced_vector(10, -1.5, 1.5), y = 1 + 0.5 * x + sin(7 * x);
  array[10] int split = {0, 0, 0, 0, 0, 1, 1, 1, 1, 1}, mixed = {0, 0, 1, 0, 0, 1, 0, 1, 1, 1};
  array[10] int group = {1, 1, 1, 2, 2, 2, 3, 3, 3, 3}, count = {0, 0, 0, 2, 3, 2, 4, 3, 3, 4};
}"""
AB, SCALE = "real a; real b;", "real a; real<lower=0> b;"
LOGISTIC = "split ~ bernoulli_logit(a + b * x);"
GROUPS = "z ~ std_normal(); y ~ normal(a + b * z[group], 1);"
# The parameters, the model, and the parameters at fault.
IMPROPER = {
    "unused": (AB, "y ~ normal(a, 1);", "b"),
    "unused scale": (SCALE, "y ~ normal(a, 1);", "b"),
    "separation": (AB, LOGISTIC, "b"),
    "only a sum": (AB + "real<lower=0> s;", "s ~ exponential(1); y ~ normal(a + b, s);", "a|b"),
    "collinear": (AB + "real c;", "mixed ~ bernoulli_logit(c + a * x + b * (0.3 * x + 2));", "a|b|c"),
    "only a product": ("real<lower=0> a; real<lower=0> b;", "count ~ poisson(a * b);", "a|b"),
    "a group of zeros": ("real a; vector[2] b;", "count ~ poisson_log(a + append_row(0, b)[group]);", "a|b"),
    "1 / scale": (SCALE + "vector[3] z;", "target += -log(b);" + GROUPS, "b"),
    "flat dispersion": (SCALE, "count ~ neg_binomial_2_log(a, b);", "b"),
}
PROPER = {
    "wide": (AB, "b ~ normal(0, 1e10); y ~ normal(a, 1);"),
    "wide Cauchy": (SCALE, "b ~ cauchy(0, 1e6); y ~ normal(a, 1);"),
    "undeclared range": (AB, "b ~ uniform(-500, 500); y ~ normal(a, 1);"),
    "separation, Cauchy": (AB, "a ~ cauchy(0, 10); b ~ cauchy(0, 2.5);" + LOGISTIC),
    "separation, wide": (AB, "a ~ normal(0, 1e6); b ~ normal(0, 1e6);" + LOGISTIC),
    "a sum, wide": (AB, "a ~ normal(0, 1e6); b ~ normal(0, 1e6); y ~ normal(a + b, 1);"),
    "vague gamma": (SCALE + "vector[3] z;", "b ~ gamma(0.001, 0.001);" + GROUPS),
}


def load(parameters, model):
    return Model.from_source(f"{DATA} parameters {{ {parameters} }} model {{ {model} }}", {})


def named(model, seeds, culprits=None):
    runs = (sample_quietly(model, seed=seed, cores=1, progress=False).warnings for seed in seeds)
    if culprits is None:
        return sum(any("improper" in sentence for sentence in warnings) for warnings in runs)
    claims = (warnings[0].partition(".")[0] for warnings in runs if warnings)
    return sum("improper" in claim and bool(re.search(rf"\b({culprits})\b", claim)) for claim in claims)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--tails", action="store_true", help="Run the programs of tails.py instead.")
    options = parser.parse_args()
    seeds = range(101, 101 + options.seeds)
    if options.tails:
        from tails import SETS

        for name, cases in SETS.items():
            count = sum(named(Model.from_source(case.code, {}), seeds) for case in cases.values())
            print(f"| {name} | {count} of {len(cases) * len(seeds)} |", flush=True)
        return
    for name, (parameters, model, *culprits) in (IMPROPER | PROPER).items():
        print(f"| {name} | {named(load(parameters, model), seeds, *culprits)} of {len(seeds)} |", flush=True)


if __name__ == "__main__":
    main()
