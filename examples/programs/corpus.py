"""A short run of every program with data in copies of posteriordb and stan-dev/example-models.

python examples/programs/corpus.py path/to/posteriordb path/to/example-models [--match TEXT]

Any folder of Stan programs will do. NAME.stan takes NAME.data.json, NAME.data.R or NAME.json. Without one, it
takes the first such file in its folder that it accepts, and is passed over if there is none. Each runs in a
forked child, so this needs Linux or macOS. The exit status is 1 after a signal, a traceback or a hang.
"""

import argparse
import logging
import multiprocessing
import os
import signal
import sys
import time
import traceback
from collections import Counter
from functools import partial
from pathlib import Path

import stanbounce
from stanbounce.benchmark.suite.problems import find_posteriordb, from_posteriordb
from stanbounce.stan.backends.stanc import syntax_error
from stanbounce.stan.program.tokens import Tokens
from stanbounce.stan.source import Source
from stanbounce.stan.upgrading import upgraded

SUFFIXES = (".data.json", ".data.R", ".json")
FAULTS = ("signal", "traceback", "hang")
VALID = ("sampled", "sampled without warm-up", "refused", "no start", "stopped", *FAULTS)
WARMING = "parameters { real a; vector[3] b; } model { a ~ normal(0, 1); b ~ logistic(0, exp(a)); }"


class SkippedError(Exception):
    """Its arguments are an outcome that is no fault of the sampler, and the reason."""


def load_posterior(root, name):
    (problem,) = from_posteriordb(root, [name])
    if problem.fault:
        raise SkippedError("invalid Stan" if syntax_error(problem.code) else "bad data", problem.fault)
    return stanbounce.Model.from_source(problem.code, problem.data_json, name, backend="stanli")


def load_program(path):
    try:
        source = upgraded(Source.from_file(path))
    except stanbounce.ModelError as error:
        raise SkippedError("invalid Stan", str(error)) from None
    if not Tokens(source.code).words:
        raise SkippedError("empty", "")
    if error := syntax_error(source.code):
        raise SkippedError("invalid Stan", source.explain_syntax(error))
    own = [data for suffix in SUFFIXES if (data := path.with_suffix(suffix)).is_file()]
    shared = [data for suffix in SUFFIXES for data in sorted(path.parent.glob(f"*{suffix}"))]
    for data in own or [None, *dict.fromkeys(shared)]:
        try:
            return stanbounce.Model(path, data, backend="stanli")
        except stanbounce.DataError as error:
            reason = str(error)
    raise SkippedError("bad data" if own else "no data", reason)


def programs(folder):
    if root := find_posteriordb(folder):
        names = sorted(path.stem for path in (root / "posteriors").glob("*.json"))
        return {name: partial(load_posterior, root, name) for name in names}
    paths = sorted(folder.rglob("*.stan"))
    return {str(path.relative_to(folder)): partial(load_program, path) for path in paths}


def short_run(model, seconds):
    """Two chains on two threads. A model that cannot warm up in time takes a few tiny steps instead."""
    options = {"chains": 2, "cores": 2, "seed": 1, "progress": False}
    try:
        stanbounce.sample(model, warmup=10, draws=10, max_time=seconds, **options)
    except stanbounce.SamplingError as error:
        if not str(error).startswith("max_time ran out"):
            raise
        stanbounce.sample(model, warmup=0, draws=4, step_size=1e-6, travel_time=2e-6, **options)
        return "sampled without warm-up"
    return "sampled"


def attempt(load, seconds):
    try:
        return short_run(load(), seconds), ""
    except SkippedError as skipped:
        return skipped.args
    except stanbounce.StanBounceError as error:
        outcomes = {"ModelError": "refused", "DataError": "bad data", "InitializationError": "no start"}
        return outcomes.get(type(error).__name__, "stopped"), str(error)
    except Exception:
        return "traceback", traceback.format_exc()


def in_child(load, seconds, patience):
    def work():
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # Warnings, and what the program prints.
        sender.send(attempt(load, seconds))

    receiver, sender = multiprocessing.Pipe(duplex=False)
    child = multiprocessing.get_context("fork").Process(target=work)
    child.start()
    sender.close()
    try:
        return receiver.recv() if receiver.poll(patience) else ("hang", f"No end after {patience:g} s.")
    except EOFError:
        child.join()
        return "signal", signal.strsignal(-child.exitcode) if child.exitcode < 0 else "It exited."
    finally:
        child.kill()
        child.join()
        receiver.close()


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folders", type=Path, nargs="+")
    parser.add_argument("--match", action="append", help="only programs with this text in their name")
    parser.add_argument("--seconds", type=float, default=20, help="each run's max_time")
    parser.add_argument("--patience", type=float, default=600, help="seconds after which a run is a hang")
    given = parser.parse_args()
    logging.getLogger("stanbounce").setLevel(logging.ERROR)  # Runs this short always warn.
    short_run(stanbounce.Model.from_source(WARMING, None), None)  # What it imports and compiles is inherited.
    faults = 0
    for folder in given.folders:
        counts = Counter()
        for name, load in programs(folder).items():
            if given.match and not any(text in name for text in given.match):
                continue
            started = time.monotonic()
            outcome, reason = in_child(load, given.seconds, given.patience)
            counts[outcome] += 1
            print(f"{outcome}: {name} ({time.monotonic() - started:.1f} s)", *reason.split(), flush=True)
        faults += sum(counts[fault] for fault in FAULTS)
        tally = ", ".join(f"{count} {outcome}" for outcome, count in counts.most_common())
        print(f"{folder.name}: {sum(counts[outcome] for outcome in VALID)} valid with data. {tally}.")
    sys.exit(int(faults > 0))


if __name__ == "__main__":
    main()
