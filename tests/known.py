"""Shipped models with known answers, and checks of draws against them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from scipy import stats

from stanbounce.dynamics.chain import ChainState, save_stream
from stanbounce.dynamics.kernel import Kernel
from stanbounce.geometry.diagonal import Diagonal
from stanbounce.geometry.low_rank import LowRank
from stanbounce.geometry.whitening import Whitening
from stanbounce.results import diagnostics
from stanbounce.stan.model import Model
from stanbounce.targets.stan import StanTarget

MODELS = Path(__file__).parent.parent / "stan_models"
FALSE_ALARM = 1e-4  # For each statistical test, whatever its number of comparisons.

BOUNCING = [
    (surrogate, integrator, inertia)
    for surrogate in ("flat", "gaussian")
    for integrator, inertia in [
        ("midpoint", "single"),
        ("midpoint", "coordinate"),
        ("midpoint", "blocks"),
        ("delayed", "single"),
    ]
]
DYNAMICS = [*BOUNCING, ("target", "midpoint", "single")]


@dataclass(frozen=True)
class Known:
    name: str
    exact: Callable  # (rng, n) to independent draws of the parameters
    marginals: list  # The distribution of each parameter.

    @property
    def target(self):
        return load(self.name)

    def unconstrain(self, values):
        model = self.target.model.bridgestan()
        return np.array([model.param_unconstrain(row) for row in np.ascontiguousarray(values)])

    def constrain(self, points):
        return self.target.open().outputs(points, np.arange(len(self.marginals)), 0, 0).values


@cache
def load(name):
    return StanTarget(Model(MODELS / f"{name}.stan"))


def _independent(name, marginals):
    return Known(
        name, lambda rng, n: np.column_stack([m.rvs(n, random_state=rng) for m in marginals]), marginals
    )


def _correlated():
    index = np.arange(1, 6)
    sd = 2.0 ** (index - 3)
    covariance = np.outer(sd, sd) * 0.9 ** abs(index[:, None] - index)
    marginals = [stats.norm(*pair) for pair in zip(index, sd, strict=True)]
    return Known(
        "correlated_gaussian", lambda rng, n: rng.multivariate_normal(index, covariance, n), marginals
    )


def _constrained():
    def exact(rng, n):
        pairs = np.sort(rng.standard_normal((n, 2)))
        return np.column_stack([rng.dirichlet([2, 3, 5], n), 4 * rng.beta(2, 3, n) - 1, pairs])

    shares = [stats.beta(a, 10 - a) for a in (2, 3, 5)]
    # The smaller and the larger of two standard normals are skew-normal.
    return Known(
        "constrained", exact, [*shares, stats.beta(2, 3, -1, 4), stats.skewnorm(-1), stats.skewnorm(1)]
    )


KNOWN = {
    "skewed": _independent("skewed_gamma", [stats.gamma(a, scale=0.5) for a in (1, 2, 5)]),
    "correlated": _correlated(),
    "heavy-tailed": _independent("student_t", [stats.t(5, m, s) for m, s in [(-1, 0.5), (0, 1), (1, 2)]]),
    "constrained": _constrained(),
}


def rough_whitening(known):
    """Near the truth but not at it, with one stretched direction, so that the Gaussian surrogate bounces."""
    points = known.unconstrain(known.exact(np.random.default_rng(0), 50))
    direction = np.ones((1, points.shape[1])) / np.sqrt(points.shape[1])
    return Whitening.of(LowRank(direction, np.array([1.5])), Diagonal(points.mean(0), 0.8 * points.std(0)))


def kernel_for(dynamics, whitening, step_size=0.4, travel_time=1.6, **tuning):
    coordinates = np.arange(len(whitening.scale))
    blocks = {"single": 0 * coordinates, "coordinate": coordinates, "blocks": coordinates % 2}[dynamics[2]]
    return Kernel(*dynamics, blocks, "low-rank", whitening, step_size, travel_time, **tuning)


def states_at(known, points, whitening, rng):
    model = known.target.model.bridgestan()
    for point, child in zip(points, rng.spawn(len(points)), strict=True):
        log_density, gradient = model.log_density_gradient(point)
        yield ChainState(whitening.to_positions(point), point, gradient, log_density, save_stream(child), 0)


def z_limit(comparisons):
    return stats.norm.isf(FALSE_ALARM / (2 * comparisons))


def centred_checks(values, marginals):
    """Functions of the draws with mean zero: for each mean, variance, and 5% and 95% quantile."""
    columns = []
    for x, marginal in zip(np.moveaxis(values, -1, 0), marginals, strict=True):
        low, high = marginal.ppf([0.05, 0.95])
        deviation = x - marginal.mean()
        columns += [deviation, deviation**2 - marginal.var(), (x < low) - 0.05, (x > high) - 0.05]
    return np.stack(columns, axis=-1)


def marginals(axes, log_density):
    """Of each axis of an even grid."""
    mass, found = np.exp(log_density - log_density.max()), []
    for k, axis in enumerate(axes):
        edges = np.append(axis, 2 * axis[-1] - axis[-2]) - (axis[1] - axis[0]) / 2
        found.append(stats.rv_histogram((np.moveaxis(mass, k, 0).reshape(len(axis), -1).sum(1), edges)))
    return found


def assert_matches(values, marginals):
    """Draws (chain, draw, parameter) agree with the marginals within their Monte Carlo errors."""
    checks = centred_checks(values, marginals)
    # A run that happens to miss a heavy tail has both a low variance and a low estimate of its error, which
    # raises false alarms even on independent draws. So no check's spread counts as less than its true one.
    tail = np.sqrt(0.05 * 0.95)
    spreads = np.ravel(
        [(m.std(), m.var() * np.sqrt(m.stats(moments="k") + 2), tail, tail) for m in marginals]
    )
    errors = diagnostics.mcse_mean(checks) * np.fmax(1, spreads / checks.std((0, 1)))
    z = checks.mean((0, 1)) / errors
    assert np.all(np.abs(z) < z_limit(len(z))), z.round(1)
