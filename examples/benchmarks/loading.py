"""Loading large data beside stanli alone, and loading a hidden Markov model that is written with loops.

Each load is in a new process, after its imports. Seconds are wall and CPU, and the CPU seconds and the peak
memory are summed over that process and those that it starts. Each figure is a median.
"""

import argparse
import json
import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import stanli

import stanbounce
from stanbounce.stan.backends import cpp

REGRESSION = """data { int N; vector[N] x, y; }
parameters { real a, b; real<lower=0> sigma; }
model { y ~ normal(a + b * x, sigma); }"""
HIDDEN_MARKOV = """data { int N, K; vector[N] y; }
parameters { array[K] simplex[K] move; ordered[K] mu; real<lower=0> sigma; }
model {
  array[N] vector[K] forward;
  vector[K] paths;
  mu ~ normal(0, 5);
  sigma ~ exponential(1);
  for (k in 1:K) forward[1, k] = normal_lpdf(y[1] | mu[k], sigma);
  for (n in 2:N) {
    for (k in 1:K) {
      for (j in 1:K) paths[j] = forward[n - 1, j] + log(move[j, k]) + normal_lpdf(y[n] | mu[k], sigma);
      forward[n, k] = log_sum_exp(paths);
    }
  }
  target += log_sum_exp(forward[N]);
}"""


def family(root: psutil.Process) -> tuple[float, float]:
    """The CPU seconds and the resident MB of a process and all below it."""
    seconds = size = 0.0
    for process in [root, *root.children(recursive=True)]:
        with suppress(psutil.Error):
            seconds, size = seconds + sum(process.cpu_times()[:4]), size + process.memory_info().rss / 1e6
    return seconds, size


def load(program: Path, data: Path, backend: str) -> tuple[float, float, str]:
    given = dict(np.load(data)) if data.suffix == ".npz" else str(data)
    make = stanbounce.Model  # Its modules are imported here.
    before, started = family(psutil.Process())[0], time.perf_counter()
    if backend == "stanli alone":
        model = stanli.Model(stan_file=str(program), data=given)
    else:
        model = make(program, given, backend=backend)
    wall = time.perf_counter() - started
    return wall, family(psutil.Process())[0] - before, getattr(model, "backend", "stanli")


def measure(label: str, repeats: int, program: Path, data: Path, backend: str) -> np.ndarray:
    runs = []
    for _ in range(repeats):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            future, peak = pool.submit(load, program, data, backend), 0.0
            worker = psutil.Process(multiprocessing.active_children()[0].pid)
            while not future.done():
                peak = max(peak, family(worker)[1])
                time.sleep(0.02)
            *seconds, used = future.result()
        runs.append([*seconds, peak])
    wall, cpu, peak = median = np.median(runs, axis=0)
    print(f"{label}: {wall:.2f} s, {cpu:.2f} CPU s, {peak:.0f} MB, on {used}", flush=True)
    return median


def save(stem: Path, code: str, data: dict) -> tuple[Path, Path, Path]:
    program, text, arrays = (stem.with_suffix(suffix) for suffix in (".stan", ".json", ".npz"))
    program.write_text(code)
    text.write_text(json.dumps({name: np.asarray(value).tolist() for name, value in data.items()}))
    np.savez(arrays, **data)
    return program, text, arrays


def regression(folder: Path, rows: int, repeats: int) -> None:
    x, noise = np.random.default_rng(1).normal(size=(2, rows))
    program, *forms = save(folder / "regression", REGRESSION, {"N": rows, "x": x, "y": 1 + x + noise})
    for data, form in zip(forms, ("JSON", "arrays"), strict=True):
        theirs = measure(f"{rows:,} rows of {form}, stanli alone", repeats, program, data, "stanli alone")
        ours = measure(f"{rows:,} rows of {form}, stanbounce", repeats, program, data, "auto")
        print(
            f"That is {ours[0] / theirs[0]:.1f} times the time, and {ours[1] / theirs[1]:.1f} times the CPU."
        )


def hidden_markov(folder: Path, rows: int, repeats: int) -> None:
    rng = np.random.default_rng(1)
    y = 3 * (np.cumsum(rng.random(rows) < 0.1) % 3) + rng.normal(size=rows)
    program, data, _ = save(folder / "hidden_markov", HIDDEN_MARKOV, {"N": rows, "K": 3, "y": y})
    label = f"A hidden Markov model of {rows:,} rows"
    if cpp.is_ready() and not cpp.is_built(HIDDEN_MARKOV):
        measure(f"{label}, with its build", 1, program, data, "cpp")
    measure(f"{label}, at first", 1, program, data, "auto")
    measure(f"{label}, again", repeats, program, data, "auto")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000, help="of the regression")
    parser.add_argument("--steps", type=int, default=5000, help="of the hidden Markov model")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        regression(Path(scratch), options.rows, options.repeats)
        hidden_markov(Path(scratch), options.steps, options.repeats)
