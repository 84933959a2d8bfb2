"""Priors that their constraints cut: how often the marginal likelihood is within its error of quadrature.

python examples/benchmarks/constrained_priors.py [--runs 100] [name ...]
"""

import argparse
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.stats import betabinom, cauchy, lognorm, multinomial, norm, poisson

import stanbounce
from stanbounce.run.api import sample_quietly
from stanbounce.workflow.evidence import estimate

Y = np.array([0.4, 1.5, 0.9])
DATA = {"y": Y, "k": [5, 2, 1], "effects": [0.12, -0.2, 0.05, 0.1], "successes": 20}
DECLARED = "data { vector[3] y; array[3] int k; vector[4] effects; int successes; }"


class Case(NamedTuple):
    parameters: str
    model: str
    truth: float
    observed: tuple[str, ...] | None = None

    def load(self) -> stanbounce.Model:
        code = f"{DECLARED} parameters {{ {self.parameters} }} model {{ {self.model} }}"
        return stanbounce.Model.from_source(code, DATA)


def quadrature(prior, likelihood, *ranges):
    """The log of the likelihood's mean under a prior that need not integrate to one, by Gauss-Legendre."""
    nodes, weights = np.polynomial.legendre.leggauss(400 if len(ranges) < 3 else 60)
    points = np.meshgrid(*(low + (high - low) * (nodes + 1) / 2 for low, high in ranges))
    mass = prior(*points) * np.prod(np.meshgrid(*[weights] * len(ranges)), axis=0)
    return float(np.log((mass * likelihood(*points)).sum() / mass.sum()))


def normal(means, scale=1.0, outcomes=Y):
    means = means if isinstance(means, list) else [means] * len(outcomes)
    return np.prod([norm.pdf(y, mean, scale) for y, mean in zip(outcomes, means, strict=True)], axis=0)


def correlated(a, b=0.0, c=0.0):
    """The density of `Y`, with the correlations 12 and 13, and the partial correlation 23."""
    second, third = np.sqrt(1 - a * a), np.sqrt((1 - b * b) * (1 - c * c))
    z = (Y[1] - a * Y[0]) / second
    return (
        norm.pdf(Y[0]) * norm.pdf(z) / second * norm.pdf(Y[2], b * Y[0] + c * np.sqrt(1 - b * b) * z, third)
    )


def positive_effects(mu, tau):
    """The density of `Y` around three effects that are normal(mu, tau), given that all are positive."""
    spread = np.hypot(tau, 0.5)
    above = [norm.logcdf((mu * 0.25 + y * tau**2) / (0.5 * tau * spread)) for y in Y]
    return normal(mu, spread) * np.exp(sum(above) - 3 * norm.logcdf(mu / tau))


def counts(a, b):
    return multinomial.pmf(DATA["k"], 8, np.stack([a, (1 - a) * b, (1 - a) * (1 - b)], axis=-1))


def sum_to_zero():
    effects = np.array(DATA["effects"])
    along = effects.sum() / 2
    across = -1.5 * np.log(2 * np.pi * 0.05) - (effects @ effects - along**2) / 0.1
    return across + norm.logpdf(along, 0, 0.2)


UNIT, CORRELATION, ANGLE = (0, 1), (-1, 1), (0, np.pi / 2)
CASES = {
    "sum to zero": Case(
        "sum_to_zero_vector[4] b;", "b ~ normal(0, 0.1); effects ~ normal(b, 0.2);", sum_to_zero()
    ),
    "near a bound": Case(
        "real<lower=0, upper=1> p;",
        "p ~ beta(0.3, 0.3); successes ~ binomial(20, p);",
        betabinom.logpmf(20, 20, 0.3, 0.3),
    ),
    "positive and ordered": Case(
        "positive_ordered[2] m;",
        "target += normal_lpdf(m | 0, 1) - 2 * normal_lccdf(0 | 0, 1); target += normal_lpdf(y[:2] | m, 1);",
        quadrature(
            lambda a, d: norm.pdf(a) * norm.pdf(a + d),
            lambda a, d: normal([a, a + d], 1, Y[:2]),
            (0, 9),
            (0, 9),
        ),
    ),
    "half-Cauchy": Case(
        "real<lower=0> s;",
        "s ~ cauchy(0, 2); y ~ normal(0, s);",
        quadrature(np.ones_like, lambda angle: normal(0, 2 * np.tan(angle)), ANGLE),
    ),
    "two bounds": Case(
        "real<lower=-1, upper=2> m;",
        "m ~ cauchy(3, 1); y ~ normal(m, 1);",
        quadrature(cauchy(3).pdf, normal, (-1, 2)),
    ),
    "flat between bounds": Case(
        "real<lower=0, upper=7> rate;",
        "k ~ poisson(rate);",
        quadrature(np.ones_like, lambda rate: np.prod([poisson.pmf(k, rate) for k in DATA["k"]], 0), (0, 7)),
    ),
    "a bound that is a parameter": Case(
        "real<lower=0> a; real<lower=0, upper=a> b;",
        "a ~ exponential(1); y ~ normal(b, a);",
        quadrature(lambda a, _: a * np.exp(-a), lambda a, share: normal(a * share, a), (0, 30), UNIT),
    ),
    "ordered": Case(
        "ordered[3] m;",
        "m ~ normal([1, 0, 0]', 1); y ~ normal(m, 1);",
        quadrature(
            lambda m, d, e: norm.pdf(m - d - 1) * norm.pdf(m) * norm.pdf(m + e),
            lambda m, d, e: normal([m - d, m, m + e]),
            (-6, 6),
            (0, 8),
            (0, 8),
        ),
    ),
    "simplex, normal": Case(
        "simplex[3] p;",
        "p ~ normal(0.2, 0.3); k ~ multinomial(p);",
        quadrature(
            lambda a, b: (1 - a) * normal([a, (1 - a) * b, (1 - a) * (1 - b)], 0.3, [0.2] * 3),
            counts,
            UNIT,
            UNIT,
        ),
    ),
    "simplex, flat": Case("simplex[3] p;", "k ~ multinomial(p);", -np.log(special.comb(10, 2))),
    "correlation matrix, flat": Case(
        "corr_matrix[3] R;",
        "y ~ multi_normal(zeros_vector(3), R);",
        quadrature(lambda a, b, _: np.sqrt((1 - a * a) * (1 - b * b)), correlated, *[CORRELATION] * 3),
    ),
    "Cholesky factor, two priors": Case(
        "cholesky_factor_corr[2] L;",
        "L ~ lkj_corr_cholesky(2); L[2, 1] ~ normal(0.5, 0.3);"
        "y[:2] ~ multi_normal_cholesky(zeros_vector(2), L); y[3] ~ std_normal();",
        quadrature(lambda r: (1 - r * r) * norm.pdf(r, 0.5, 0.3), correlated, CORRELATION),
    ),
    "hierarchical truncation": Case(
        "real mu; real<lower=0> tau; vector<lower=0>[3] x;",
        "mu ~ std_normal(); tau ~ lognormal(0, 0.5); x ~ normal(mu, tau); y ~ normal(x, 0.5);",
        quadrature(
            lambda mu, tau: norm.pdf(mu) * lognorm.pdf(tau, 0.5) * norm.cdf(mu / tau) ** 3,
            positive_effects,
            (-7, 7),
            (0, 20),
        ),
    ),
    "the same, normalised by hand": Case(
        "real mu; real<lower=0> tau; vector<lower=0>[3] x;",
        "mu ~ std_normal(); tau ~ lognormal(0, 0.5); x ~ normal(mu, tau);"
        "target += -3 * normal_lccdf(0 | mu, tau); y ~ normal(x, 0.5);",
        quadrature(lambda mu, tau: norm.pdf(mu) * lognorm.pdf(tau, 0.5), positive_effects, (-7, 7), (0, 20)),
    ),
    "a Jacobian": Case(
        "real<lower=1> s;",
        "log(s) ~ normal(0, 1); target += -log(s); y ~ normal(0, s);",
        quadrature(norm.pdf, lambda log_s: normal(0, np.exp(log_s)), (0, 9)),
    ),
    "censored, as parameters": Case(
        "real<lower=0> m; vector<lower=2>[2] hidden;",
        "m ~ std_normal(); y ~ normal(m, 1); hidden ~ normal(m, 1);",
        quadrature(norm.pdf, lambda m: normal(m) * norm.sf(2 - m) ** 2, (0, 9)),
        ("y", "hidden"),
    ),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("names", nargs="*", default=list(CASES))
    options = parser.parse_args()
    print("| Prior | Runs within the error | Median error | Largest miss | Runs that warned |")
    print("| --- " * 5 + "|")
    for name in options.names:
        case, first = CASES[name], 1 + options.runs * list(CASES).index(name)
        model, seeds = case.load(), range(first, first + options.runs)
        found = [estimate(sample_quietly(model, seed=seed, cores=1), case.observed) for seed in seeds]
        misses, errors = np.transpose([(abs(one.log_value - case.truth), one.error) for one in found])
        cells = f"{np.sum(misses <= errors)} of {len(found)} | {np.median(errors):.4f} | {misses.max():.4f}"
        print(f"| {name} | {cells} | {sum(bool(one.warnings) for one in found)} |", flush=True)


if __name__ == "__main__":
    main()
