"""Runs stanbounce on recorded cases, and counts how it compares with real Stan.

python -m tests.differential.check [FILE]                   every case, in ordinary and in fast mode
python -m tests.differential.check [FILE] --show random7/branch
"""

import argparse
import multiprocessing
import sys
from collections import Counter
from pathlib import Path

from .cases import AGREED, DIFFERENT, FALSE_ERROR, SHIFTED, STORED, Verdict, case_named, case_names, compare
from .pieces import CONTEXTS

REFUSED, CRASHED, HUNG = "refused", "crashed", "hung"
OUTCOMES = (AGREED, SHIFTED, REFUSED, DIFFERENT, FALSE_ERROR, CRASHED, HUNG)
MODES = ("ordinary", "fast")


def verdicts(case, modes, backend):
    """One for each mode, in this process."""
    from stanbounce import Model, ModelError

    try:
        model = Model.from_source(case.code, case.data, backend=backend)
    except Exception as error:
        outcome = REFUSED if isinstance(error, ModelError) else FALSE_ERROR
        yield from [Verdict(outcome, f"at loading: {error!r}")] * len(modes)
        return
    instance = model._loaded.instance
    for mode in modes:
        if mode == "fast":
            yield _in_fast_mode(case, model)
        else:
            yield compare(case, lambda point: instance.density(point, quiet=True), instance.generate)


def _in_fast_mode(case, model):
    """Through the calls that a run makes."""
    import numpy as np
    from stan_programs import all_columns, evaluate

    from stanbounce.stan.backends.direct import Mode
    from stanbounce.targets.base import Failure
    from stanbounce.targets.stan import StanTarget
    from stanbounce.targets.view_choice import choose_mode

    def density(point):
        with handle.directly():
            found = evaluate(handle, point)
        if isinstance(found, Failure):
            raise RuntimeError(found.name)
        return found

    def outputs(point):
        values, n_failed, failure = handle.outputs(np.array([point]), all_columns(model), 1, 0)
        if n_failed:
            raise RuntimeError(failure)
        return values[0]

    try:
        handle = StanTarget(model, choose_mode(model, Mode(fast_math=True))[0]).open()
    except Exception as error:
        return Verdict(FALSE_ERROR, f"at opening: {error!r}")
    return compare(case, density, outputs)


def _serve(connection, backend):
    sys.path.append(str(Path(__file__).parents[1]))
    sys.stdout = sys.stderr
    while request := connection.recv():
        for verdict in verdicts(*request, backend):
            connection.send(verdict)


class Worker:
    """A process that judges cases, and is replaced when one ends it or keeps it for too long."""

    def __init__(self, backend="stanli", seconds=60):
        self.backend, self.seconds, self._process = backend, seconds, None

    def judge(self, case, modes=MODES):
        """The verdict in each mode. After a crash or a hang, the modes that are left share it."""
        if self._process is None:
            context = multiprocessing.get_context("spawn")
            self._connection, theirs = context.Pipe()
            self._process = context.Process(target=_serve, args=(theirs, self.backend), daemon=True)
            self._process.start()
            theirs.close()
        self._connection.send((case, modes))
        found = {}
        for mode in modes:
            found[mode] = verdict = self._receive()
            if self._process is None:
                return dict.fromkeys(modes, verdict) | found
        return found

    def _receive(self):
        try:
            if self._connection.poll(self.seconds):
                return self._connection.recv()
            verdict = Verdict(HUNG, f"for {self.seconds} s")
        except (EOFError, OSError):
            self._process.join(10)
            verdict = Verdict(CRASHED, f"with exit code {self._process.exitcode}")
        self.close()
        return verdict

    def close(self):
        if self._process is not None:
            self._process.kill()
            self._process.join()
            self._connection.close()
            self._process = None


def report(counts, modes):
    print(f"\n{'':18}" + "".join(f"{outcome:>{len(outcome) + 2}}" for outcome in OUTCOMES))
    for mode in modes:
        for context in (*CONTEXTS, "all"):
            numbers = "".join(f"{counts[mode, context, outcome]:>{len(outcome) + 2}}" for outcome in OUTCOMES)
            print(f"{mode:9}{context:9}{numbers}")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("file", nargs="?", type=Path, default=STORED)
    parser.add_argument("--show", metavar="CASE", help="print its program, and run nothing")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="cases, pieces or files of snippets")
    parser.add_argument("--first", type=int, metavar="N", help="stop after so many cases")
    parser.add_argument("--contexts", nargs="+", choices=CONTEXTS, default=CONTEXTS)
    parser.add_argument("--rotate", action="store_true", help="run each piece in one context, by turns")
    parser.add_argument("--modes", nargs="+", choices=MODES, default=MODES)
    parser.add_argument("--backend", default="stanli")
    parser.add_argument("--seconds", type=float, default=60, help="after which a case has hung")
    parser.add_argument("--refusals", action="store_true", help="list these too")
    options = parser.parse_args()
    if options.show:
        print(case_named(options.show, options.file).code, end="")
        return 0
    names = list(case_names(options.file, options.contexts, options.rotate))
    if options.only:
        names = [n for n in names if {n, n.split("/")[0], n.split(".")[0]} & set(options.only)]
    worker, counts = Worker(options.backend, options.seconds), Counter()
    quiet = (AGREED,) if options.refusals else (AGREED, REFUSED)
    for name in names[: options.first]:
        found = worker.judge(case_named(name, options.file), options.modes)
        for mode, verdict in found.items():
            counts.update((mode, context, verdict.outcome) for context in (name.split("/")[1], "all"))
        for outcome in dict.fromkeys(v.outcome for v in found.values() if v.outcome not in quiet):
            modes = [mode for mode, verdict in found.items() if verdict.outcome == outcome]
            print(f"{name} ({', '.join(modes)}): {outcome}: {found[modes[0]].detail[:300]}", flush=True)
    worker.close()
    report(counts, options.modes)
    return int(any(outcome not in (AGREED, SHIFTED, REFUSED) for _, _, outcome in counts))


if __name__ == "__main__":
    sys.exit(main())
