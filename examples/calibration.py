"""Simulation-based calibration of the default settings, warm-up included.

Parameters are drawn from the prior and data from the model. If the sampler is right, the rank of each true
value among the posterior draws is uniform. The log likelihood is ranked too, since it shows faults that no
single parameter does.

python examples/calibration.py [--simulations 1000] [--seed 1]
"""

import argparse
from pathlib import Path

import numpy as np
from scipy import stats
from scipy.special import expit

import stanbounce

MODELS = Path(__file__).parents[1] / "stan_models"
THIN = 20  # Leaves nearly independent draws, which uniform ranks need.


def hierarchical(rng, prior_scale=1.0):
    se = np.linspace(0.5, 1.5, 8)
    mu, tau = rng.normal(0, 2), prior_scale * abs(rng.normal())
    theta = rng.normal(mu, tau, 8)
    y = rng.normal(theta, se)

    def log_likelihood(values):
        return stats.norm.logpdf(y, values["theta"], se).sum(-1)

    return {"mu": mu, "tau": tau, "theta": theta}, {"J": 8, "y": y, "se": se}, log_likelihood


def logistic(rng, prior_scale=1.0):
    predictors = rng.normal(size=(40, 3))
    alpha, beta = rng.normal(0, 5), prior_scale * rng.normal(0, 2.5, 3)
    y = rng.random(40) < expit(alpha + predictors @ beta)

    def log_likelihood(values):
        linear = np.asarray(values["alpha"])[..., None] + values["beta"] @ predictors.T
        return -np.logaddexp(0, np.where(y, -linear, linear)).sum(-1)

    return {"alpha": alpha, "beta": beta}, {"N": 40, "K": 3, "X": predictors, "y": y}, log_likelihood


def slopes(rng, prior_scale=1.0):
    group, x = np.repeat(np.arange(6), 4), rng.normal(size=24)
    beta, tau, sigma = rng.normal(0, 2, 2), prior_scale * abs(rng.normal(size=2)), rng.lognormal(0, 0.5)
    rho = 2 * rng.beta(2, 2) - 1  # LKJ(2)
    effects = rng.normal(size=(6, 2)) @ np.linalg.cholesky([[1, rho], [rho, 1]]).T * tau
    y = rng.normal(beta[0] + effects[group, 0] + (beta[1] + effects[group, 1]) * x, sigma)

    def log_likelihood(values):
        lines = np.asarray(values["beta"])[..., None, :] + values["effects"][..., group, :]
        mean = lines[..., 0] + lines[..., 1] * x
        return stats.norm.logpdf(y, mean, np.asarray(values["sigma"])[..., None]).sum(-1)

    truth = {"beta": beta, "tau": tau, "sigma": sigma, "rho": rho, "effects": effects}
    return truth, {"N": 24, "G": 6, "group": group + 1, "x": x, "y": y}, log_likelihood


def ranks(simulate, simulations, seed, prior_scale=1.0):
    """(simulation, quantity), each spread within its rank so that it is uniform on (0, 1)."""
    rng, rows = np.random.default_rng(seed), []
    for _ in range(simulations):
        truth, data, log_likelihood = simulate(rng, prior_scale)
        program = (
            Path(__file__).with_name("slopes.stan")
            if simulate is slopes
            else MODELS / f"{simulate.__name__}.stan"
        )
        fit = stanbounce.sample(
            program, data, seed=int(rng.integers(2**31)), keep=list(truth), progress=False
        )
        draws = {name: np.concatenate(fit[name][:, ::THIN]) for name in truth}
        below = [draws[name] < truth[name] for name in truth] + [
            log_likelihood(draws) < log_likelihood(truth)
        ]
        below = np.column_stack([own.reshape(len(own), -1) for own in below])
        rows.append((below.sum(0) + rng.random(below.shape[1])) / (len(below) + 1))
    return np.array(rows)


def p_value(uniforms):
    """Of uniformity, by a test of the shape and one of the spread, allowing for the number of quantities."""
    scores = stats.norm.ppf(uniforms)
    spread = stats.chi2(len(scores)).cdf((scores**2).sum(0))
    values = [
        *stats.kstest(uniforms, stats.uniform.cdf, axis=0).pvalue,
        *(2 * np.minimum(spread, 1 - spread)),
    ]
    return min(1.0, len(values) * min(values))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--simulations", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    for model in (hierarchical, logistic, slopes):
        print(f"{model.__name__}: p = {p_value(ranks(model, options.simulations, options.seed)):.3f}")
