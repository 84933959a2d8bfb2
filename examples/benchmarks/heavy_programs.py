"""Whole processes on programs with loops and heavy outputs: stanbounce against CmdStan and its build.

    python examples/benchmarks/heavy_programs.py POSTERIORDB EXAMPLE_MODELS --output out/heavy
    python examples/benchmarks/heavy_programs.py --case model.stan data.json --output out/heavy

The first form runs the programs of heavy_set.txt. Each side has its defaults, 4 chains of 1,000 draws and
seed 1, and writes its draws to disk. Times are CPU seconds with child processes. stanbounce's first run has
an empty cache of models, so it pays for any C++ build, and its second shows the cost once built. Its sampler
and Stan's headers are compiled beforehand, as CmdStan's are. Results are kept in the output folder: delete a
program's stanbounce.json or cmdstan.json to measure it again. It needs CmdStan, and Linux.
"""

import argparse
import json
import os
import resource
import signal
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

from stanbounce.benchmark.samplers.clock import children_stopwatch
from stanbounce.benchmark.samplers.cmdstan import build
from stanbounce.benchmark.suite import problems
from stanbounce.benchmark.tables import Table, number
from stanbounce.compilation.standby import usual_cache_root
from stanbounce.run.options import Options

NAMES = Path(__file__).with_name("heavy_set.txt")
PREPARE = """import stanbounce
stanbounce.Model.from_source("parameters { real a; } model { a ~ normal(0, 1); }", {}, backend="cpp")"""
HEADER = ["Program", "CmdStan's run", "Its build", "Our first run", "Our second", "First / (run + build)"]


def timed(command, folder, limit, variables=None):
    """A command's CPU seconds, and why it failed if it did. `limit` is on each process's CPU seconds."""

    def restrict():
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_CPU, (limit, limit + 1))

    with children_stopwatch() as elapsed, (folder / "log.txt").open("ab") as log:
        environment = os.environ | (variables or {})
        ended = subprocess.run(
            command, cwd=folder, env=environment, stdout=log, stderr=log, preexec_fn=restrict
        )
    if not ended.returncode:
        return elapsed.cpu, ""
    return (
        elapsed.cpu,
        "stopped" if ended.returncode == -signal.SIGXCPU else f"exit status {ended.returncode}",
    )


def run_cmdstan(folder, limit):
    executable, build_seconds = build((folder / "model.stan").read_text(encoding="utf-8"))
    seconds = 0.0
    for chain in range(1, Options.chains + 1):
        with tempfile.TemporaryDirectory() as scratch:
            arguments = ["sample", f"id={chain}", "random", "seed=1", "data", "file=data.json"]
            command = [executable, *arguments, "output", f"file={scratch}/draws.csv"]
            cost, fault = timed(command, folder, max(limit // Options.chains, 1))
        seconds += cost
        if fault:
            break
    return {"build": build_seconds, "run": seconds, "fault": fault}


def run_stanbounce(folder, limit):
    found, cache = {}, folder.parent.resolve() / "cache"
    sampler_cache = os.environ.get("NUMBA_CACHE_DIR") or str(usual_cache_root())
    variables = {"XDG_CACHE_HOME": str(cache), "NUMBA_CACHE_DIR": sampler_cache}
    if not cache.exists():
        subprocess.run([sys.executable, "-c", PREPARE], env=os.environ | variables, check=True)
    for earlier in [*cache.rglob("*.so"), *cache.rglob("choices/*")]:
        earlier.unlink()
    with tempfile.TemporaryDirectory() as scratch:
        for run in ("first", "second"):
            arguments = ["model.stan", "--data", "data.json", "--seed", "1", "--output", f"{scratch}/{run}"]
            command = [sys.executable, "-m", "stanbounce", "sample", *arguments]
            found[run], found["fault"] = timed(command, folder, limit, variables)
            if found["fault"]:
                break
    return found


SIDES = {"cmdstan": run_cmdstan, "stanbounce": run_stanbounce}


def measured(problem, side, output, limit):
    """The stored result for this very program and data, or else a new one."""
    if problem.fault:
        sys.exit(f"{problem.name}: {problem.fault}")
    folder = output / problem.name.removesuffix(".stan").replace("/", "-")
    folder.mkdir(parents=True, exist_ok=True)
    record = folder / f"{side}.json"
    if not record.exists() or json.loads(record.read_bytes())["digest"] != problem.digest():
        print(f"Running {side} on {problem.name}.", file=sys.stderr)
        (folder / "model.stan").write_text(problem.code, encoding="utf-8")
        (folder / "data.json").write_text(problem.data_json, encoding="utf-8")
        record.write_text(json.dumps(SIDES[side](folder, limit) | {"digest": problem.digest()}))
    return json.loads(record.read_bytes())


def public_program(name, posteriordb, example_models):
    if name.endswith(".stan"):
        return replace(problems.from_program(example_models / name), name=name)
    return problems.from_posteriordb(posteriordb, [name])[0]


def row(name, cmdstan, stanbounce=None):
    ours = stanbounce or {}
    figures = [cmdstan["run"], cmdstan["build"], ours.get("first"), ours.get("second")]
    faults = [
        f"{side}: {r['fault']}" for side, r in zip(SIDES, (cmdstan, ours), strict=True) if r.get("fault")
    ]
    ratio = ours["first"] / (cmdstan["run"] + cmdstan["build"]) if ours else None
    return [name, *(number(figure, 2) for figure in figures), "; ".join(faults) or number(ratio, 2)]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("collections", type=Path, nargs="*", help="copies of posteriordb and example-models")
    parser.add_argument("--case", type=Path, nargs=2, action="append", default=[], help="a program and data")
    parser.add_argument("--match", default="", help="only programs with this text in their name")
    parser.add_argument("--output", type=Path, required=True)
    parser.add_argument("--cmdstan-only", action="store_true")
    parser.add_argument("--time-limit", type=int, default=120, help="CPU seconds for a run, without builds")
    given = parser.parse_args()
    if len(given.collections) != 2 and (given.collections or not given.case):
        parser.error("name both collections, or a --case")
    names = problems.read_names(NAMES) if given.collections else []
    chosen = [public_program(name, *given.collections) for name in names if given.match in name]
    chosen += [
        problems.from_files(path, data, "/".join(path.resolve().parts[-2:])) for path, data in given.case
    ]
    sides = ["cmdstan"] if given.cmdstan_only else SIDES
    rows = [
        row(problem.name, *(measured(problem, side, given.output, given.time_limit) for side in sides))
        for problem in chosen
    ]
    print(Table("CPU seconds", HEADER, rows).markdown())


if __name__ == "__main__":
    main()
