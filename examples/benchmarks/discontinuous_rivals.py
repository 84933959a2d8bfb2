"""Effective draws per CPU second on discontinuous densities, beside CmdStan and JAGS.

CmdStan runs each program as written, and then rewritten: with the unknown summed out, or the constraint
declared. JAGS runs if it is on the PATH. Each has 4 chains, of 1,000 draws after its warm-up. The ESS is the
least over the parameters that it samples. Builds and loading are left out, and seed 1 is used.
"""

import argparse
import json
import logging
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from discontinuous import least_ess, run
from discontinuous_set import FOLDER, first

import stanbounce
from stanbounce.benchmark.samplers.clock import children_stopwatch
from stanbounce.benchmark.samplers.cmdstan import build
from stanbounce.results.storage.csv_reader import read_stan_csv

CHAINS = 4


def cell(ess, seconds):
    return f"{ess / seconds:,.{int(ess < 100 * seconds)}f} (ESS {ess:,.0f})"


def chains_of(command, read, limit):
    """`command(chain)` is run for each chain, and then `read(chain)` gives its draws."""
    try:
        with children_stopwatch() as elapsed:
            for chain in range(1, CHAINS + 1):
                subprocess.run(command(chain), check=True, capture_output=True, timeout=limit / CHAINS)
    except subprocess.TimeoutExpired:
        return f"unfinished at {limit:g} s"
    return cell(least_ess(np.array([read(chain) for chain in range(1, CHAINS + 1)])), elapsed.cpu)


def cmdstan(code, problem, folder, limit):
    executable, data = build(code)[0], folder / "data.json"
    data.write_text(json.dumps(problem.data))
    variables = stanbounce.Model.from_source(code, problem.data).variables
    names = [name for v in variables if v.block == "parameters" for name in v.column_names()]
    given = ["data", f"file={data}", "random", "seed=1", *[f"init={problem.inits}"] * bool(problem.inits)]

    def read(chain):
        file = read_stan_csv(folder / f"{chain}.csv")
        return file.draws[:, [file.names.index(name) for name in names]]

    def command(chain):
        return [executable, "sample", f"id={chain}", *given, "output", f"file={folder}/{chain}.csv"]

    return chains_of(command, read, limit)


def jags(path, problem, folder, limit):
    def dumped(value):
        numbers = f"c({', '.join(map(str, np.ravel(value, order='F')))})"
        return f"structure({numbers}, .Dim=c{np.shape(value)})" if np.ndim(value) > 1 else numbers

    (folder / "data.R").write_text("".join(f"{name} <- {dumped(v)}\n" for name, v in problem.data.items()))
    statements = [part.split("{")[-1] for line in path.read_text().splitlines() for part in line.split(";")]
    unknowns = {part.split("~")[0].split("[")[0].strip() for part in statements if "~" in part} - {"y"}

    def command(chain):
        (folder / "seed.R").write_text(f'.RNG.name <- "base::Mersenne-Twister"\n.RNG.seed <- {chain}\n')
        lines = [f'model in "{path}"', f'data in "{folder}/data.R"', "compile", f'inits in "{folder}/seed.R"']
        lines += ["initialize", "update 1000", *(f"monitor {name}" for name in sorted(unknowns))]
        (folder / "run.cmd").write_text(
            "\n".join([*lines, "update 1000", f'coda *, stem("{folder}/{chain}")\n'])
        )
        return ["jags", folder / "run.cmd"]

    return chains_of(
        command, lambda c: np.loadtxt(folder / f"{c}chain1.txt")[:, 1].reshape(-1, 1000).T, limit
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--match", default="", help="only programs with this text in their name")
    parser.add_argument("--time-limit", type=float, default=40, help="seconds for a rival's four chains")
    given = parser.parse_args()
    logging.disable(logging.WARNING)
    print("| Program | stanbounce | CmdStan, as written | CmdStan, rewritten | JAGS |\n|" + " --- |" * 5)
    for name, problem in (item for item in first().items() if given.match in item[0]):
        model = stanbounce.Model.from_source(problem.code, problem.data)
        cells = [[cell(*run(model, problem, 1)[2:]) for _ in range(2)][-1]]  # The first may compile.
        rewritten, gibbs = (FOLDER / "rivals" / f"{name}.{suffix}" for suffix in ("stan", "jags"))
        with tempfile.TemporaryDirectory() as folder:
            rest = problem, Path(folder), given.time_limit
            cells.append(cmdstan(problem.code, *rest))
            cells.append(cmdstan(rewritten.read_text(), *rest) if rewritten.exists() else "")
            cells.append(jags(gibbs, *rest) if gibbs.exists() and shutil.which("jags") else "")
        print(f"| {name} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
