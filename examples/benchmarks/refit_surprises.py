"""Refits on data that grow a tail, a funnel or a second mode: right, warned, and wrong with no warning.

    python examples/benchmarks/refit_surprises.py [--seeds 10] [SET ...]

The programs are the mixtures of `tails.py`, and some funnels. The earlier run has the core alone, so that its
draws and gradients show nothing of the change.
"""

import argparse
import re
from collections import Counter

from scipy import stats
from tails import INF, SETS, Case, is_wrong

from stanbounce import Model
from stanbounce.run.api import sample_quietly

WEIGHT = re.compile(r"(?<=log_mix\()[\d.]+")


def funnel(start, rate):
    """Below `start`, the other coordinates narrow with `q`. Returns the earlier program too."""
    code = f"""parameters {{ real q; vector[5] z; }}
    model {{ q ~ std_normal(); z ~ normal(0, exp(RATE * fmin(q - ({start}), 0))); }}"""
    case = Case(code.replace("RATE", str(rate)), 0.0, 1.0, (-2.2, INF), stats.norm.cdf(-2.2))
    return case, code.replace("RATE", "0")


def mixtures(cases):
    """Each with an earlier program, in which the heavier part has all the weight."""
    return {
        label: (case, WEIGHT.sub(lambda weight: str(round(float(weight[0]))), case.code))
        for label, case in cases.items()
        if WEIGHT.search(case.code)
    }


CHANGES = {name: mixtures(cases) for name, cases in SETS.items()}
CHANGES["funnels"] = {f"from {s}, rate {r}": funnel(s, r) for s in (0, -1, -1.5) for r in (0.5, 2)}


def verdicts(case, earlier_code, seeds):
    """Of the refits, and of fresh runs."""
    model, earlier = Model.from_source(case.code, "{}"), Model.from_source(earlier_code, "{}")
    counts = Counter(), Counter()
    for seed in seeds:
        first = sample_quietly(earlier, seed=seed + 1000, draws=10, cores=1, progress=False)
        for own, tuning in zip(counts, (first, None), strict=True):
            fit = sample_quietly(model, seed=seed, tuning=tuning, cores=1, progress=False)
            own["warned" if fit.warnings else "silent" if is_wrong(fit["q"], case) else "right"] += 1
    return counts


def print_row(label, counts):
    cells = [f"{own['right']} / {own['warned']} / {own['silent']}" for own in counts]
    print(f"| {label} | {' | '.join(cells)} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("sets", nargs="*", default=list(CHANGES), metavar="SET", help=", ".join(CHANGES))
    parser.add_argument("--seeds", type=int, default=10)
    options = parser.parse_args()
    print("Right with no warning / warned / wrong with no warning: with tuning, without")
    for name in options.sets:
        totals = [Counter(), Counter()]
        for label, change in CHANGES[name].items():
            counts = verdicts(*change, range(101, 101 + options.seeds))
            totals = [total + own for total, own in zip(totals, counts, strict=True)]
            print_row(label, counts)
        print_row(f"All of {name}", totals)


if __name__ == "__main__":
    main()
