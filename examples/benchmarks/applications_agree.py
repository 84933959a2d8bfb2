"""Every variant of both Gibbs samplers against Stan's NUTS, on small simulated data.

python examples/benchmarks/applications_agree.py logistic --draws 10000
"""

import argparse
import sys
import tempfile
from functools import partial

import numpy as np
from application_data import (
    CONSTANT,
    least_ess,
    logistic_stan_data,
    nuts,
    probit_stan_data,
    simulate_logistic,
    simulate_probit,
)

from stanbounce.benchmark.agreement import compare_draws, worst
from stanbounce.benchmark.samplers.settings import Settings
from stanbounce.gibbs import phylogenetic_probit, sparse_logistic

LOGISTIC_VARIANTS = [
    {},
    {"method": "hmc"},
    {"method": "hbps", "preconditioner": "prior"},
    {"method": "hbps", "travel_time": "no-u-turn"},
    {"method": "hbps-gaussian"},
    {"method": "bps", "preconditioner": "prior", "refresh_rate": 0.5},
    {"method": "polya-gamma"},
]
PROBIT_VARIANTS = [
    {},
    {"method": "zigzag"},
    {"method": "hbps"},
    {"method": "bps", "refresh_rate": 0.5},
    {"method": "hbps", "splitting": True},
    {"method": "zigzag", "splitting": True, "step_size": 0.7},
]
FAMILIES = len(LOGISTIC_VARIANTS) + len(PROBIT_VARIANTS)
CHAINS, WARMUP = 2, 200


def logistic_problem(draws, exponent=0.5, **model):
    """The sampler, and Stan's draws."""
    X, y = simulate_logistic(200, 6, 0.4, seed=1)
    names = ["beta"] + ["intercept"] * model.get("intercept", True)
    names += ["global_scale"] * ("global_scale" not in model)
    data = logistic_stan_data(X, y, exponent, **model)
    reference = nuts("sparse_logistic", data, names, Settings(CHAINS, draws, seed=1))
    return partial(sparse_logistic, X, y, exponent=exponent, **model), reference


def probit_problem(folder, draws):
    files = simulate_probit(folder, taxa=25, binary=2, continuous=1, seed=1, unobserved=0.1)
    names = ["correlation", "partial_correlation", "variance"]
    reference = nuts("phylogenetic_probit", probit_stan_data(*files), names, Settings(CHAINS, draws, seed=1))
    return partial(phylogenetic_probit, *files), reference


def check(problem, draws, variant):
    """The mean, sd or tail quantile that is furthest from Stan's, and the least ESS."""
    sample, reference = problem
    fit = sample(chains=CHAINS, draws=draws, warmup=WARMUP, seed=1, **variant)
    own_names, values = fit.columns()
    varying = np.ptp(reference.values, axis=(0, 1)) > CONSTANT
    names = [name.replace("intercept.1", "intercept") for name in np.array(reference.names)[varying]]
    values = values[..., [own_names.index(name) for name in names]]
    return worst(compare_draws(names, values, reference.values[..., varying], FAMILIES)), least_ess(values)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("model", choices=["logistic", "probit"])
    parser.add_argument("--draws", type=int, default=10_000, help="in each of two chains")
    given, agreed = parser.parse_args(), True
    with tempfile.TemporaryDirectory() as folder:
        if given.model == "logistic":
            problem, variants = logistic_problem(given.draws), LOGISTIC_VARIANTS
        else:
            problem, variants = probit_problem(folder, given.draws), PROBIT_VARIANTS
        print(f"Stan: ESS {least_ess(problem[1].values):.0f}, {problem[1].divergences} divergences")
        for variant in variants:
            furthest, ess = check(problem, given.draws, variant)
            print(f"{variant}: ESS {ess:.0f}; {furthest}", flush=True)
            agreed &= furthest.agrees
    sys.exit(0 if agreed else 1)


if __name__ == "__main__":
    main()
