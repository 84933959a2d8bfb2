"""What a second thread gains on a whole call, beside what the machine gives to two unconnected runs.

python examples/benchmarks/threads.py [--repeats 15] [--rows 30000] [--program FILE --data FILE]
"""

import argparse
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from stanbounce import Model, sample

LOGISTIC = """
data { int N; int K; matrix[N, K] x; array[N] int y; }
parameters { real a; vector[K] b; }
model { a ~ normal(0, 2); b ~ std_normal(); y ~ bernoulli_logit_glm(x, a, b); }
"""
MULTILEVEL = """
data { int N; int K; matrix[N, K] x; array[N] int y; int J; array[N] int group; }
parameters { real a; vector[K] b; real<lower=0> tau; vector[J] z; }
model {
  a ~ normal(0, 2); b ~ std_normal(); tau ~ std_normal(); z ~ std_normal();
  y ~ bernoulli_logit(a + tau * z[group] + x * b);
}
"""


def outcomes(rows, columns, groups=0):
    rng = np.random.default_rng(1)
    x, group = rng.standard_normal((rows, columns)), rng.integers(max(groups, 1), size=rows)
    odds = x @ rng.normal(0, 0.4, columns) + (rng.normal(0, 0.7, groups)[group] if groups else 0)
    y = (rng.logistic(size=rows) < odds).astype(int)
    return {"N": rows, "K": columns, "x": x, "y": y} | ({"J": groups, "group": group + 1} if groups else {})


def print_gain(name, model, repeats, thin=1):
    def run(cores, seed):
        wall, cpu = time.perf_counter(), time.process_time()
        sample(model, seed=seed, thin=thin, cores=cores, progress=False)
        return time.perf_counter() - wall, time.process_time() - cpu

    def turn(seed):
        return run(1, seed)[0], *run(2, seed), max(pool.map(run, [1, 1], [seed, seed]))[0] / 2

    run(2, 1)
    with ThreadPoolExecutor(2) as pool:
        one, two, cpu, apart = np.transpose([turn(seed) for seed in range(1, repeats + 1)])
    low, gain, high = np.quantile(one / two, [0.25, 0.5, 0.75])
    print(
        f"{name}: Two threads run {gain:.2f} times as fast as one (quartiles {low:.2f} and {high:.2f}), "
        f"which takes {np.median(one):.1f} s. They keep {np.median(cpu / two):.2f} cores busy. "
        f"Two separate runs at once gain {np.median(one / apart):.2f} times"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=15)
    parser.add_argument("--rows", type=int, default=30_000)
    parser.add_argument("--program", help="to time in place of the built-in models")
    parser.add_argument("--data")
    given = parser.parse_args()
    if given.program:
        print_gain(given.program, Model(given.program, given.data), given.repeats)
        return
    print_gain("logistic", Model.from_source(LOGISTIC, outcomes(given.rows, 12)), given.repeats)
    print_gain("multilevel", Model.from_source(MULTILEVEL, outcomes(given.rows // 2, 4, 200)), given.repeats)


if __name__ == "__main__":
    main()
