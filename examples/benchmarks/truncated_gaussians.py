"""Effective draws per CPU second on orthant-truncated Gaussians, against CmdStan and tmg-hmc.

    python examples/benchmarks/truncated_gaussians.py --workers 2

stanbounce and Stan get the same .stan file, with default settings and warm-up counted. The ESS is the
smallest bulk or tail ESS over the parameters and `lp`. The strict ratio also counts the quadratic form, which
is `lp` without the Jacobian of Stan's transform. A row is the median over its seeds, and has its own
process and a limit on its CPU time. Stan needs minutes at 1,000 dimensions, so see --nuts-chains.
"""

import argparse
import json
import multiprocessing
import resource
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from stanbounce import Model
from stanbounce.benchmark.samplers import interface
from stanbounce.benchmark.samplers.names import Sampler
from stanbounce.benchmark.samplers.settings import Settings
from stanbounce.results import diagnostics
from stanbounce.results.diagnostics import mixing_of_columns
from stanbounce.results.draws import MemoryDraws
from stanbounce.run.options import Options

# The quickest forms for Stan: multi_normal_prec would factorise the matrix at every gradient.
PROGRAM = """
data { int d; matrix[d, d] precision; }
parameters { vector<lower=0>[d] x; }
model { target += -0.5 * dot_product(x, precision * x); }
"""
CHAIN_PROGRAM = """
data { int d; real rho; }
parameters { vector<lower=0>[d] x; }
model { x[1] ~ std_normal(); x[2:] ~ normal(rho * x[:d - 1], sqrt(1 - rho^2)); }
"""
SAMPLERS = ("cmdstan", "stanbounce", "tmg-hmc")
RHO = 0.9
TMG_DRAWS, TMG_BURN_IN = 200, 20  # For each of two chains. It is too slow for more.


def autoregressive(d):
    """Correlation 0.9 between neighbours. The precision is tridiagonal, and Stan never forms it."""
    return RHO ** np.abs(np.subtract.outer(np.arange(d), np.arange(d)))


def exchangeable(d):
    """Correlation 0.5 between all pairs: one long direction, and a dense precision."""
    return 0.5 + 0.5 * np.eye(d)


def wishart(d):
    """Random correlations of both signs, from 2d observations. The precision is dense."""
    return np.corrcoef(np.random.default_rng(d).standard_normal((d, 2 * d)))


STRUCTURES = {structure.__name__: structure for structure in (autoregressive, exchangeable, wishart)}


def run_on_stan_file(kind, structure, precision, seed, chains):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "orthant.stan"
        chained = structure == "autoregressive"
        path.write_text(CHAIN_PROGRAM if chained else PROGRAM)
        model = Model(path, {"d": len(precision)} | ({"rho": RHO} if chained else {"precision": precision}))
        loaded, settings = interface.load(Sampler(kind, kind), model), Settings(chains, Options.draws, seed)
        if kind == "stanbounce":  # Compile, outside the clock.
            loaded.sample(Settings(2, 10, seed), model.variables)
        draws = loaded.sample(settings, model.variables)
    return draws.values, draws.lp, draws.elapsed.cpu


def run_tmg(precision, seed):
    from tmg_hmc import TMGSampler

    d, started, chains = len(precision), time.process_time(), []
    np.random.seed(seed)  # noqa: NPY002 (it draws from the global generator)
    sampler = TMGSampler(np.zeros((d, 1)), np.linalg.inv(precision))
    for wall in np.eye(d):
        sampler.add_constraint(f=wall[:, None], c=0.0)
    for _ in range(2):
        chains.append(sampler.sample(np.ones((d, 1)), n_samples=TMG_DRAWS, burn_in=TMG_BURN_IN))
    values = np.array(chains)
    lp = np.log(values).sum(2) - 0.5 * (values @ precision * values).sum(2)
    return values, lp, time.process_time() - started


def measure(sampler, structure, size, seed, arguments):
    precision = np.linalg.inv(STRUCTURES[structure](size))
    precision = (precision + precision.T) / 2
    if sampler == "tmg-hmc":
        values, lp, seconds = run_tmg(precision, seed)
    else:
        fewer = sampler == "cmdstan" and size >= 1000
        chains = arguments.nuts_chains if fewer else Options.chains
        values, lp, seconds = run_on_stan_file(sampler, structure, precision, seed, chains)
    columns = np.dstack([values, lp, (values @ precision * values).sum(2)])
    mixing = mixing_of_columns(MemoryDraws(columns.swapaxes(0, 1)), np.arange(size + 2))
    slowest = np.argsort(np.minimum(mixing.ess_bulk, mixing.ess_tail)[:-1])[:8]
    chosen = columns[..., [*slowest, -1]]
    ess = np.minimum(diagnostics.ess_bulk(chosen), diagnostics.ess_tail(chosen))
    found = {"ess": ess[:-1].min(), "strict_ess": ess.min(), "rhat": mixing.rhat.max(), "mean": values.mean()}
    return {"seed": seed, "seconds": seconds} | {name: float(value) for name, value in found.items()}


def measure_seeds(sampler, structure, size, arguments, pipe):
    repeats = size <= arguments.repeat_up_to and sampler != "tmg-hmc"
    seeds = arguments.seeds if repeats else arguments.seeds[:1]
    limit = len(seeds) * (arguments.tmg_time_limit if sampler == "tmg-hmc" else arguments.time_limit)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    resource.setrlimit(resource.RLIMIT_CPU, (limit, limit))
    with threadpool_limits(1):
        pipe.send([measure(sampler, structure, size, seed, arguments) for seed in seeds])


def isolated(*task):
    """A result for each seed, or none if a run failed or reached its limit."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=measure_seeds, args=(*task, theirs))
    process.start()
    process.join()
    return ours.recv() if ours.poll() else []


def run_sizes(sampler, structure, sizes, arguments):
    """It stops at the first size that does not finish, since a larger one would not either."""
    results = {}
    for size in sizes:
        results[structure, size, sampler] = runs = isolated(sampler, structure, size, arguments)
        if not runs:
            break
    return results


def run_all(arguments):
    sizes, structures = sorted(arguments.sizes), arguments.structures
    # The longest first, so that the workers end together.
    tasks = [(sampler, s, [size]) for size in sizes[::-1] for sampler in SAMPLERS[:2] for s in structures]
    if arguments.tmg_time_limit and find_spec("tmg_hmc"):
        tasks[len(structures) : len(structures)] = [("tmg-hmc", s, sizes) for s in structures]
    with ThreadPoolExecutor(arguments.workers) as pool:
        parts = pool.map(lambda task: run_sizes(*task, arguments), tasks)
        results = {key: runs for part in parts for key, runs in part.items()}
    return {key: results[key] for key in sorted(results, key=lambda k: (*k[:2], SAMPLERS.index(k[2])))}


def speeds(runs):
    """The median ESS per second, plain and strict."""
    each = [(run["ess"] / run["seconds"], run["strict_ess"] / run["seconds"]) for run in runs]
    return np.median(each or [(np.nan, np.nan)], axis=0)


def print_table(results):
    print(
        "| Structure | d | Sampler | Seeds | CPU s | ESS | R-hat | Mean of x | ESS/s | Ratio | Strict ratio |"
    )
    print("| --- " * 11 + "|")
    for (structure, size, sampler), runs in results.items():
        cells = "did not finish" + " |" * 7
        if runs:
            medians = {name: np.median([run[name] for run in runs]) for name in runs[0]}
            speed, baseline = speeds(runs), speeds(results[structure, size, "cmdstan"])
            cells = "{} | {seconds:.2f} | {ess:.0f} | {rhat:.3f} | {mean:.3f}".format(len(runs), **medians)
            cells += " | {:.1f} | {:.1f} | {:.1f}".format(speed[0], *speed / baseline)
        print(f"| {structure} | {size} | {sampler} | {cells} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--sizes", type=int, nargs="+", default=[100, 400, 1000])
    parser.add_argument("--structures", nargs="+", choices=STRUCTURES, default=list(STRUCTURES))
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--repeat-up-to", type=int, default=100, help="larger sizes get only the first seed")
    parser.add_argument("--workers", type=int, default=1, help="runs at a time, each on one core")
    parser.add_argument("--time-limit", type=int, default=200, help="CPU seconds for one run")
    parser.add_argument("--tmg-time-limit", type=int, default=20, help="the same for tmg-hmc; 0 to skip it")
    parser.add_argument("--nuts-chains", type=int, default=2, help="Stan's chains, from 1,000 dimensions up")
    parser.add_argument("--json", type=Path, help="also write every run to this file")
    arguments = parser.parse_args()
    results = run_all(arguments)
    print_table(results)
    if arguments.json:
        labels = "structure", "d", "sampler"
        rows = [dict(zip(labels, key, strict=True)) | run for key in results for run in results[key] or [{}]]
        arguments.json.write_text(json.dumps(rows, indent=1))


if __name__ == "__main__":
    main()
