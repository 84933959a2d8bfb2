"""What each of warm-up's mechanisms earns: it is switched off on posteriors that are meant to need it.

    python examples/benchmarks/ablation.py path/to/posteriordb [--seeds 5] [--time-limit 40] [MECHANISM ...]

Each side shows the geometric mean of the least ESS per CPU second, and the runs that were right with no
warning/warned/wrong with no warning. A run that makes no draw in time counts as warned, with an ESS of 1.
"""

import argparse
import time
from collections import Counter
from contextlib import nullcontext
from itertools import product
from pathlib import Path
from unittest.mock import patch

import numpy as np
from tails import SETS, is_wrong

from stanbounce import Model, SamplingError
from stanbounce.benchmark.agreement import compare_moments, worst
from stanbounce.benchmark.suite.problems import from_posteriordb
from stanbounce.geometry.selection import refit
from stanbounce.results.diagnostics import mixing
from stanbounce.run.api import sample_quietly
from stanbounce.warmup.baseline import nuts

BIMODAL = """parameters { vector[140] x; }
model {
  for (k in 1:3) target += log_mix(0.2 * k, normal_lpdf(x[k] | -2.8, 1), normal_lpdf(x[k] | 2.8, 1));
  x[4:] ~ logistic(0, 1);
}"""
PAIRS = """parameters { vector[20] a; vector[20] b; }
model { a ~ normal(0.9, 1.2); b ~ normal(0, 2); rep_vector(3, 20) ~ normal(a .* b, 0.6); }"""
MIRROR = """parameters { real s; vector[30] x; vector[30] y; }
model {
  s ~ normal(0.2, 1); square(s) ~ normal(4, 0.3); target += 60 * log(abs(s));
  s * x ~ normal(4, 1); s * y ~ normal(square(s * x - 4), 0.7);
}"""
RARE_TAILS = """parameters { vector[30] x; }
model { for (k in 1:30) target += log_mix(0.003, normal_lpdf(x[k] | 0, 4), std_normal_lpdf(x[k])); }"""


def returning(value):
    return lambda *_, **__: value


# Each mechanism's name within `stanbounce.warmup`, what replaces it, and posteriordb's name for a posterior,
# a set of tails.py, or a program.
MECHANISMS = {
    "first climb": ("starts.MAX_CLIMB", 0, "kilpisjarvi_mod-kilpisjarvi"),
    "warp": ("candidates.transports.refit", lambda *given, **_: refit(*given, False), "garch-garch11"),
    "conditional map": (
        "candidates.transports.fit_conditionals",
        returning([]),
        "radon_mn-radon_variable_intercept_centered",
    ),
    "table": ("candidates.transports.fit_tabulated", returning(None), "gp_pois_regr-gp_pois_regr"),
    "HMC": ("windows.hmc", lambda tuning: nuts(tuning.whitening, tuning.step_size), "Mh_data-Mh_model"),
    "delayed turns": ("freezing.NEARLY_GAUSSIAN", 0.0, "dogs-dogs"),
    "excursions": ("candidates.trajectories.EXCURSION_SHARE", 0.0, "hidden"),
    "race with the baseline": ("windows.challenge", lambda _, leader, __: leader, "mcycle_gp-accel_gp"),
    "moving stragglers": ("windows.PATIENCE", 10**9, "hudson_lynx_hare-lotka_volterra"),
    "early search": ("search.rescue.MAX_HESSIAN", 0, "hmm_gaussian_simulated-hmm_gaussian"),
    "search for modes": ("search.covering.more_modes", lambda _, __, known: (known, []), "modes"),
    "search for tails": ("search.covering.tails", lambda *given: (given[3], []), "bent"),
    "clusters": ("freezing.clustered", returning(None), BIMODAL),
    "pairs": ("search.pairs.POOR_SPREAD", np.inf, PAIRS),
    "mirrors": ("freezing.mirrored", lambda *given: given[2], MIRROR),
    "review": ("review.contradiction", returning(""), RARE_TAILS),
}


def load(posterior, posteriordb):
    """Models, each with a function that says whether a fit of it is wrong."""
    if posterior in SETS:
        return [
            (Model.from_source(case.code, {}), lambda fit, case=case: is_wrong(fit["q"], case))
            for case in SETS[posterior].values()
        ]
    if "{" in posterior:
        return [(Model.from_source(posterior, {}), returning(False))]
    (problem,) = from_posteriordb(posteriordb, [posterior])

    def disagrees(fit):
        checks = compare_moments(*fit.columns("parameters"), problem.reference)
        return bool(checks) and not worst(checks).agrees

    return [(Model.from_source(problem.code, problem.data_json, name=problem.name), disagrees)]


def measure(models, seeds, limit):
    speeds, counts = [], Counter()
    for (model, wrong), seed in product(models, seeds):
        kept = [each.name for each in model.variables if each.block == "parameters" or each.name == "q"]
        started, ess, verdict = time.process_time(), 1.0, "warned"
        try:
            fit = sample_quietly(model, seed=seed, cores=1, keep=kept, max_time=limit, progress=False)
            verdict = "warned" if fit.warnings else "silent" if wrong(fit) else "right"
            seconds, found = time.process_time() - started, mixing(fit.columns("parameters")[1])
            ess = np.nanmin([found.ess_bulk, found.ess_tail], initial=np.inf) if fit.draws > 8 else 1.0
        except SamplingError:
            seconds = time.process_time() - started
        speeds.append(ess / seconds)
        counts[verdict] += 1
    return f"{np.exp(np.mean(np.log(speeds))):,.0f} | {counts['right']}/{counts['warned']}/{counts['silent']}"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("posteriordb", type=Path)
    parser.add_argument("mechanisms", nargs="*", default=list(MECHANISMS), metavar="MECHANISM")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--time-limit", type=float, default=40)
    given = parser.parse_intermixed_args()
    for name in given.mechanisms:
        target, replacement, posterior = MECHANISMS[name]
        models = load(posterior, given.posteriordb)
        measure(models, [0], 2)  # It pays for compiling.
        cells = []
        for context in (nullcontext(), patch(f"stanbounce.warmup.{target}", replacement)):
            with context:
                cells.append(measure(models, range(1, given.seeds + 1), given.time_limit))
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
