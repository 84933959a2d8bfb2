"""Fits made from given numbers, models of the shared cases, and comparisons of fits."""

import signal
from contextlib import contextmanager
from functools import cache
from math import prod
from pathlib import Path

import numpy as np

import stanbounce
from stanbounce.results.draws import MemoryDraws
from stanbounce.results.fit import Fit
from stanbounce.results.info import RunInfo
from stanbounce.stan.variables import Variable

CASES = Path(__file__).parent / "cases"
STATS = {
    "lp": "float64",
    "accept_stat": "float64",
    "step_size": "float64",
    "n_evaluations": "int64",
    "n_bounces": "int64",
    "energy_error": "float64",
    "divergent": "bool",
}

# Everything that a run must carry across a stop: a skewed posterior, random outputs, and outputs that fail.
FORECAST = """
data { int N; }
parameters { real<lower=0> rate; vector[N] effect; }
model { rate ~ gamma(4, 4); effect ~ normal(0, 1 + rate); }
generated quantities {
  int count = poisson_rng(rate);
  real noise = normal_rng(0, 1);
  if (rate > 2) reject("too high: ", rate);
}
"""


@cache
def forecast():
    return stanbounce.Model.from_source(FORECAST, {"N": 2}, "forecast")


@cache
def case(name):
    return stanbounce.Model(CASES / name / "model.stan", CASES / name / "data.json")


@contextmanager
def hearing_ctrl_c():
    """A background job starts with SIGINT ignored, and so would its children."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)


def variable(name, shape=(), kind="real", block="parameters", fields=()):
    cell = sum(field.n_columns for field in fields) if fields else 2 if kind == "complex" else 1
    return Variable(name, block, kind, tuple(shape), prod(shape) * cell, tuple(fields))


def made_up(values, variables=None, lp=None, divergent=0, **info):
    """A finished fit of `values` (chain, draw, column)."""
    chains, draws, columns = values.shape
    stats = np.zeros((chains, draws, len(STATS)))
    stats[..., 0] = np.random.default_rng(99).normal(size=(chains, draws)) if lp is None else lp
    stats[..., -1] = divergent
    settings = {
        "name": "made_up",
        "variables": (variable("x", [columns]),) if variables is None else tuple(variables),
        "stats": STATS,
        "dimension": columns,
        "chains": chains,
        "thin": 1,
        "seed": 1,
        "status": "finished",
        "dynamics": {"surrogate": "gaussian", "step_size": 0.5},
    }
    table = np.concatenate([stats, values], axis=2).swapaxes(0, 1).copy()
    return Fit(RunInfo(**settings | info), MemoryDraws(table))


def autoregressive(rng, correlation, shape):
    """Stationary standard normal chains (chain, draw, column)."""
    values = rng.normal(size=shape)
    for draw in range(1, shape[1]):
        values[:, draw] = correlation * values[:, draw - 1] + np.sqrt(1 - correlation**2) * values[:, draw]
    return values


def assert_starts_with(whole, part):
    """`part` holds the first draws of `whole`, bit for bit."""
    assert part.variables == whole.variables
    np.testing.assert_array_equal(part.columns()[1], whole.columns()[1][:, : part.draws])
    for name, values in whole.stats.items():
        np.testing.assert_array_equal(part.stats[name], values[:, : part.draws], strict=True)


def assert_same(first, second):
    assert first.draws == second.draws
    assert_starts_with(first, second)
    assert (first.evaluations, first.dynamics, first.seed) == (
        second.evaluations,
        second.dynamics,
        second.seed,
    )
    # A message may end with its place in the program, whose file can have another name.
    assert [w.split(" (in '")[0] for w in first.warnings] == [w.split(" (in '")[0] for w in second.warnings]


def csv_values(folder, chains):
    """The variables in a folder's CSV files (chain, draw, column), read with no help from the package."""
    tables = []
    for chain in range(chains):
        text = (Path(folder) / f"chain_{chain + 1}.csv").read_text()
        header, *rows = [line.split(",") for line in text.splitlines() if not line.startswith("#")]
        tables.append(
            [[float(c) for c, n in zip(row, header, strict=True) if n[-2:] != "__"] for row in rows]
        )
    return np.array(tables)
