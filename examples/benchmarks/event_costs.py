"""What a bounce costs in sparse logistic regression, when it is found our way and the paper's way.

python examples/benchmarks/event_costs.py
python examples/benchmarks/event_costs.py --rows 72489 --columns 22174 --bounces 5 --warmup 40

How events are found does not change the process, so it changes ESS per second by exactly this cost. In the
paper every probe of a line evaluates the posterior. Its BPS seeks the line's minimum by SciPy's BFGS before
it starts Newton's method, while its HBPS starts Newton's method from the length of the last flight.
"""

import argparse
import time
from collections import defaultdict

import numpy as np
from application_data import simulate_logistic
from application_tables import settled
from scipy import optimize, special
from threadpoolctl import threadpool_limits

from stanbounce import BouncyKernel
from stanbounce.gibbs.logistic.bridge import draw_prior_scales
from stanbounce.gibbs.logistic.design import read_design
from stanbounce.gibbs.logistic.sampler import EXPONENT, Dynamics, LogisticSampler, Prior

TOLERANCES = {"BPS": 1e-4, "HBPS": 1e-3}  # Of Newton's last step, relative, as in the paper's code.
MOST_STEPS = 50
OUR_SHARE = 10  # Our trajectories have so many times the bounces, to outweigh the evaluations at their ends.


class Conditional:
    """The preconditioned potential. It counts products with the design, and remembers the last ones."""

    def __init__(self, design, prior_scales):
        self.design, self.penalised = design, np.isfinite(prior_scales)
        self.scale = np.where(self.penalised, prior_scales, design.information[-1] ** -0.5)
        self.products, self.last = 0, (None, None)
        self.last_gradient = None

    def predictor(self, position):
        if not np.array_equal(position, self.last[0]):
            self.last_gradient = None
            self.products, self.last = (
                self.products + 1,
                (position, self.design.matrix @ (self.scale * position)),
            )
        return self.last[1]

    def height(self, position):
        return 0.5 * self.penalised @ position**2 - self.design.log_likelihood(self.predictor(position))

    def gradient(self, position):
        residual = special.expit(self.predictor(position)) - self.design.outcomes
        if self.last_gradient is None:
            self.products += 1
            self.last_gradient = self.penalised * position + self.scale * (residual @ self.design.matrix)
        return self.last_gradient


def flight(target, position, velocity, method, last, rng):
    """The time to the next bounce. HBPS has no inertia at the start, as it has just bounced."""

    def height(time):
        return target.height(position + time * velocity)

    def slope(time):
        return target.gradient(position + time * velocity) @ velocity

    start, time = height(0.0), last
    ceiling = start if method == "HBPS" and last else start + rng.standard_exponential()
    if method == "BPS" or not last or slope(last) <= 0:  # From there, Newton's method would go back to 0.
        least = optimize.minimize(lambda t: height(t[0]), 0.0, jac=lambda t: [slope(t[0])], method="BFGS")
        bottom, fall = least.x[0], start - least.fun
        ceiling -= fall if method == "BPS" and bottom > 0 else 0.0
        time = bottom + abs(bottom) * np.sqrt((ceiling - least.fun) / fall)  # On a parabola.
    for _ in range(MOST_STEPS):
        step = (height(time) - ceiling) / slope(time)
        time -= step
        if abs(step) < TOLERANCES[method] * time:
            return time
    raise RuntimeError("Newton's method did not converge.")


def their_costs(target, position, method, bounces, rng):
    """Products and seconds for each bounce after the first, and the mean time between bounces."""
    velocity, times = rng.standard_normal(len(position)), [None]
    for count in range(bounces + 1):
        if count == 1:
            target.products, began = 0, time.process_time()
        times.append(flight(target, position, velocity, method, times[-1], rng))
        position = position + times[-1] * velocity
        normal = target.gradient(position)
        velocity = velocity - 2 * (velocity @ normal) / (normal @ normal) * normal
    return target.products / bounces, (time.process_time() - began) / bounces, np.mean(times[2:])


def our_costs(target, coefficients, scale, method, duration, rng):
    markov = {"refresh_interval": 0} if method == "BPS" else {}
    BouncyKernel(duration / 1000, **markov).transition(target, coefficients, rng, scale=scale)  # Compiles.
    began = time.process_time()
    moved = BouncyKernel(duration, **markov).transition(target, coefficients, rng, scale=scale)
    return np.array([2 * moved.n_evaluations, time.process_time() - began]) / max(1, moved.n_bounces)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rows", type=int, default=6000)
    parser.add_argument("--columns", type=int, default=1800)
    parser.add_argument("--density", type=float, default=0.04)
    parser.add_argument("--bounces", type=int, default=100, help="for each sampler and seed")
    parser.add_argument("--warmup", type=int, default=200, help="scans of the default")
    parser.add_argument("--seeds", type=int, default=3)
    given, costs = parser.parse_args(), defaultdict(list)
    design = read_design(*simulate_logistic(given.rows, given.columns, given.density, seed=1), True)
    state = settled(LogisticSampler(design, Prior(EXPONENT, None), Dynamics("sweep")), 1, given.warmup)
    for seed in range(1, given.seeds + 1):
        rng = np.random.default_rng(seed)
        scales = np.append(draw_prior_scales(state.coefficients[:-1], state.log_scale, EXPONENT, rng), np.inf)
        theirs, ours = Conditional(design, scales), design.target.with_prior_scale(scales)
        for method in TOLERANCES:
            *cost, gap = their_costs(theirs, state.coefficients / theirs.scale, method, given.bounces, rng)
            costs[f"{method}, the paper's way"].append(cost)
            duration = OUR_SHARE * given.bounces * gap
            costs[f"{method}, ours"].append(
                our_costs(ours, state.coefficients, theirs.scale, method, duration, rng)
            )
    print("| For each bounce | Products, by seed | Milliseconds, by seed |\n| --- | --- | --- |")
    for label, own in costs.items():
        products, seconds = np.transpose(own)
        print(f"| {label} | {products.round(1)} | {(1000 * seconds).round(2)} |")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
