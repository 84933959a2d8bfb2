"""What a scan of Pólya-Gamma costs beside one of BPS, when both are computed our way and the paper's way.

python examples/benchmarks/polya_gamma_costs.py
python examples/benchmarks/polya_gamma_costs.py --rows 24000 --columns 7200 --warmup 60

We draw the Gaussian by conjugate gradients. The paper's code forms the precision by a sparse product, and
factors it by Cholesky. Both draws are exact, so the choice changes ESS per second by exactly its cost, as the
way that BPS finds events does (`event_costs.py`). The last column is what the two together multiply
Pólya-Gamma's ratio to BPS by.
"""

import argparse
import time
from unittest.mock import patch

import numpy as np
from application_data import simulate_logistic
from application_tables import settled
from event_costs import Conditional, our_costs, their_costs
from table_1 import TUNED
from threadpoolctl import threadpool_limits

from stanbounce.gibbs.logistic import polya_gamma
from stanbounce.gibbs.logistic.bridge import draw_prior_scales
from stanbounce.gibbs.logistic.design import read_design
from stanbounce.gibbs.logistic.sampler import EXPONENT, LogisticSampler, Prior


def augmented_seconds(design, state, scales, most_factored, rng):
    with patch.object(polya_gamma, "MOST_FACTORED", most_factored):
        began = time.process_time()
        polya_gamma.draw_coefficients(design, polya_gamma.draw_weights(state.predictor, rng), scales, rng)
        return time.process_time() - began


def bouncing_seconds(design, state, scales, bounces, rng):
    """Ours and the paper's. A scan has as many bounces as their mean gap allows."""
    theirs, ours = Conditional(design, scales), design.target.with_prior_scale(scales)
    _, their_bounce, gap = their_costs(theirs, state.coefficients / theirs.scale, "BPS", bounces, rng)
    _, our_bounce = our_costs(ours, state.coefficients, theirs.scale, "BPS", bounces * gap, rng)
    return np.array([our_bounce, their_bounce]) * TUNED["BPS"].travel_time / gap


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rows", type=int, default=6000)
    parser.add_argument("--columns", type=int, default=1800)
    parser.add_argument("--density", type=float, default=0.04)
    parser.add_argument("--bounces", type=int, default=50, help="for each seed")
    parser.add_argument("--warmup", type=int, default=200, help="scans of the default")
    parser.add_argument("--seeds", type=int, default=3)
    given = parser.parse_args()
    design = read_design(*simulate_logistic(given.rows, given.columns, given.density, seed=1), True)
    state = settled(LogisticSampler(design, Prior(EXPONENT, None), TUNED["Default"]), 1, given.warmup)
    polya_gamma.draw_weights(state.predictor, np.random.default_rng(0))  # Imports.
    print("| Seconds a scan | Conjugate gradients | Cholesky | BPS, ours | BPS, the paper's way | Factor |")
    print("| --- " * 6 + "|")
    for seed in range(1, given.seeds + 1):
        rng = np.random.default_rng(seed)
        scales = np.append(draw_prior_scales(state.coefficients[:-1], state.log_scale, EXPONENT, rng), np.inf)
        iterated, factored = (augmented_seconds(design, state, scales, most, rng) for most in (0, np.inf))
        ours, theirs = bouncing_seconds(design, state, scales, given.bounces, rng)
        cells = iterated, factored, ours, theirs, iterated / factored * theirs / ours
        print(f"| Seed {seed} | {' | '.join(f'{cell:.3g}' for cell in cells)} |", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
