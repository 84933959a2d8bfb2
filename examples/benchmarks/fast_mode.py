"""A long regression with and without fast mode, and wide generated quantities beside Stan's NUTS.

Times are CPU seconds of a whole `sample` call on one core, on a model that is freshly loaded.
"""

import argparse
import logging
import time
from functools import partial

import numpy as np
import stanli

import stanbounce

REGRESSION = """data { int N, K; matrix[N, K] x; vector[N] y; }
parameters { real a; vector[K] b; real<lower=0> sigma; }
model { y ~ normal(a + x * b, sigma); }"""
WIDE = {
    "not random": "vector[M] y = mu + linspaced_vector(M, 1, M);",
    "random": "array[M] real y = normal_rng(rep_vector(mu, M), 1);",
    "random, in a loop": "vector[M] y; for (m in 1:M) y[m] = normal_rng(mu, 1);",
}


def timed(work, *arguments, **options):
    started = time.process_time()
    result = work(*arguments, **options)
    return time.process_time() - started, result


def regression(rows: int, draws: int) -> None:
    rng = np.random.default_rng(1)
    x = rng.normal(size=(rows, 5))
    y = 1 + x @ np.arange(5) + rng.normal(size=rows)
    exact = np.linalg.lstsq(np.c_[np.ones(rows), x], y)[0][1:]
    seconds = {}
    for fast in (True, False):
        model = stanbounce.Model.from_source(REGRESSION, {"N": rows, "K": 5, "x": x, "y": y})
        options = {"seed": 1, "cores": 1, "draws": draws, "fast_math": fast}
        seconds[fast], fit = timed(stanbounce.sample, model, **options)
        again = timed(stanbounce.sample, model, **options)[0] if fast else seconds[fast]
        b = fit["b"].reshape(-1, 5)
        print(
            f"{rows:,} rows, fast_math={fit.dynamics['fast_math']}: load {model.load_seconds:.2f} s, sample "
            f"{seconds[fast]:.2f} s ({again:.2f} s again), {fit.evaluations:,} evaluations, means within "
            f"{np.max(np.abs(b.mean(axis=0) - exact) / b.std(axis=0)):.3f} sd of least squares"
        )
    print(f"Fast mode is {seconds[False] / seconds[True]:.1f} times as quick.")


def wide(columns: int, draws: int, repeats: int) -> None:
    """The two take turns to go first: on a virtual machine, fresh memory can cost more than the run."""
    for name, statements in WIDE.items():
        code = f"""data {{ int M; }} parameters {{ real mu; }} model {{ mu ~ std_normal(); }}
            generated quantities {{ {statements} }}"""
        seconds = np.empty((repeats, 2))
        for turn in range(repeats):
            model = stanbounce.Model.from_source(code, {"M": columns})
            peer = stanli.Model(stan_code=code, data={"M": columns}, fast_math=True)
            calls = (
                partial(stanbounce.sample, model, seed=1, cores=1, draws=draws),
                partial(peer.sample, seed=1, parallel_chains=1, samples=draws, refresh=0),
            )
            for which in (turn % 2, 1 - turn % 2):
                seconds[turn, which] = timed(calls[which])[0]
        (ours, theirs), ratios = np.median(seconds, axis=0), seconds[:, 0] / seconds[:, 1]
        print(
            f"{columns:,} generated quantities, {name}: {ours:.2f} s. Stan's NUTS, without diagnostics: "
            f"{theirs:.2f} s. Ratio {ours / theirs:.1f}; in pairs, {ratios.min():.1f} to {ratios.max():.1f}."
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=100_000)
    parser.add_argument("--columns", type=int, default=3000)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--repeats", type=int, default=6)
    given = parser.parse_args()
    logging.disable(logging.WARNING)
    stanbounce.sample(stanbounce.Model.from_source("parameters { real x; } model { x ~ std_normal(); }", {}))
    regression(given.rows, given.draws)
    wide(given.columns, given.draws, given.repeats)
