"""Small targets for exact events, each with a potential written in NumPy and a source of exact draws."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from known import MODELS, z_limit
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from stanbounce import FactorTarget, LogisticRegression, Model, TruncatedGaussian
from stanbounce.dynamics.kernel import Kernel
from stanbounce.dynamics.request import Request
from stanbounce.dynamics.settings import exact_kernel, with_times
from stanbounce.geometry.whitening import Whitening
from stanbounce.results import diagnostics
from stanbounce.targets.base import Target
from stanbounce.targets.view_choice import choose_target

MEAN = np.array([0.3, -0.2, 1.0])
PRECISION = np.array([[2.0, -1.2, 0.0], [-1.2, 3.0, 0.9], [0.0, 0.9, 1.0]])
LOWER, UPPER = np.array([0.0, -0.6, -np.inf]), np.array([np.inf, 0.7, np.inf])
DESIGN = np.array([[1, -1.5], [1, 0], [1, 0.4], [1, 2], [0, 1], [1, 0.8], [1, -0.3]])
OUTCOMES, PRIOR_SCALE = np.array([0, 0, 1, 1, 1, 1, 1]), np.array([1.5, 2.0])
SHAPES = np.array([1.0, 2.0, 5.0])
GAUSSIAN_PROGRAM = """
data { vector[3] mu; matrix[3, 3] P; vector[3] low; vector[3] high; }
parameters { vector<lower=low, upper=high>[3] x; }
model { x ~ multi_normal_prec(mu, P); }
"""
GAUSSIAN_DATA = {"mu": MEAN, "P": PRECISION, "low": LOWER, "high": UPPER}
LINK = "parameters { vector[2] x; } model { x[1] - x[2] ~ logistic(0.5, 0.4); }"
LOGNORMAL = (
    "parameters { vector<lower=0>[3] x; } model { x ~ lognormal([-1, -0.2, 0.8]', [1.3, 0.8, 0.6]'); }"
)


@dataclass(frozen=True)
class Small:
    target: Target
    potential: Callable  # Of rows of points.
    propose: Callable  # (rng, n) to points, and the probability of keeping each.

    @cached_property
    def reference(self):
        """Exact draws, by rejection."""
        rng = np.random.default_rng(0)
        points, chance = self.propose(rng, 600_000)
        return points[rng.random(len(points)) < chance]

    def features(self, points):
        """For each coordinate's mean, variance and two tails, for a correlation, and for the potential."""
        low, high = self.tails
        centred = points - self.reference.mean(0)
        others = np.stack([centred[..., 0] * centred[..., 1], self.potential(points)], axis=-1)
        return np.concatenate([centred, np.abs(centred), centred**2, points < low, points > high, others], -1)

    @cached_property
    def tails(self):
        return np.quantile(self.reference, [0.05, 0.95], axis=0)

    @cached_property
    def expected(self):
        values = self.features(self.reference)
        return values.mean(0), values.std(0)

    def assert_matches(self, points):
        """Draws (chain, draw, coordinate) agree with the exact ones, within errors small enough to matter."""
        found, (mean, spread) = self.features(points), self.expected
        error = np.hypot(diagnostics.mcse_mean(found), spread / np.sqrt(len(self.reference)))
        assert (error < 0.08 * spread).all()
        z = (found.mean((0, 1)) - mean) / error
        assert (np.abs(z) < z_limit(len(z))).all(), z.round(1)


def gaussian_potential(x):
    return 0.5 * ((x - MEAN) @ PRECISION * (x - MEAN)).sum(-1)


def _gaussian(target, lower=LOWER, upper=UPPER):
    def propose(rng, n):
        points = rng.multivariate_normal(MEAN, np.linalg.inv(PRECISION), n)
        return points, ((points > lower) & (points < upper)).all(1)

    return Small(target, gaussian_potential, propose)


def _logistic(design):
    def fisher(beta):
        return np.logaddexp(0, (1 - 2 * OUTCOMES) * (beta @ DESIGN.T)).sum(-1)

    def propose(rng, n):
        points = PRIOR_SCALE * rng.standard_normal((n, 2))
        return points, np.exp(fisher(points).min() - fisher(points))

    target = LogisticRegression(design, OUTCOMES, prior_scale=PRIOR_SCALE)
    return Small(target, lambda beta: fisher(beta) + 0.5 * ((beta / PRIOR_SCALE) ** 2).sum(-1), propose)


def _factors():
    def links(x):
        gap = (x[..., :-1] - x[..., 1:] - 0.5) / 0.4
        return (np.logaddexp(0, gap) + np.logaddexp(0, -gap) - np.log(4)).sum(-1)

    def propose(rng, n):
        points = rng.standard_normal((n, 3))
        return points, np.exp(-links(points))

    link, normal = Model.from_source(LINK, None), TruncatedGaussian(0.0, [[1.0]])
    target = FactorTarget([([0, 1], link), ([1, 2], link), (0, normal), (1, normal), (2, normal)])
    return Small(target, lambda x: links(x) + 0.5 * (x**2).sum(-1), propose)


def _gamma(request):
    target, on_log_scale = (
        choose_target(Model(MODELS / "skewed_gamma.stan"), request)[0],
        not request.is_exact,
    )

    def potential(x):
        return (2 * np.exp(x) - SHAPES * x if on_log_scale else 2 * x - (SHAPES - 1) * np.log(x)).sum(-1)

    def propose(rng, n):
        points = rng.gamma(SHAPES, 0.5, (n // 3, 3))
        return np.log(points) if on_log_scale else points, 1.0

    return Small(target, potential, propose)


def _box(precision):
    return _gaussian(TruncatedGaussian(MEAN, precision, lower=LOWER, upper=UPPER))


_MAKERS = {
    "dense": lambda: _box(PRECISION),
    "sparse": lambda: _box(sparse.csr_array(PRECISION)),
    "operator": lambda: _box(aslinearoperator(PRECISION)),
    "recognised": lambda: _gaussian(
        choose_target(Model.from_source(GAUSSIAN_PROGRAM, GAUSSIAN_DATA), Request())[0]
    ),
    "untruncated": lambda: _gaussian(TruncatedGaussian(MEAN, PRECISION), -np.inf, np.inf),
    "logistic": lambda: _logistic(DESIGN),
    "sparse logistic": lambda: _logistic(sparse.csc_matrix(DESIGN)),
    "factors": _factors,
    "walled gamma": lambda: _gamma(Request(integrator="exact")),
    "log gamma": lambda: _gamma(Request(surrogate=Model.from_source(LOGNORMAL, None))),
}


@cache
def small(name):
    return _MAKERS[name]()


def kernel_on(name, inertia="single", surrogate="flat", integrator="exact", travel_time=1.7, **refreshment):
    """Under a whitening that is near the truth but not at it."""
    target, reference = small(name).target, small(name).reference
    coordinates = np.arange(target.dimension)
    whitening = Whitening.diagonal(reference.mean(0) + 0.1, reference.std(0) * (0.8 + 0.2 * coordinates))
    blocks = {"coordinate": coordinates, "blocks": coordinates // 2}.get(inertia, 0 * coordinates)
    if integrator != "exact":
        kernel = Kernel(surrogate, integrator, inertia, blocks, "diagonal", whitening, 0.3, 1.7, 0.2, 0.3)
        return replace(kernel, no_u_turn=travel_time == "no-u-turn", **refreshment)
    request = Request(surrogate, "exact", travel_time=travel_time, **refreshment)
    kernel = exact_kernel(target, request, inertia, blocks, whitening, "diagonal")
    return with_times(kernel, request, 1.0, 2.0)


# The name of a target, and then the arguments of `kernel_on`.
EXACT = [
    ("dense", "single"),
    ("dense", "blocks"),
    ("dense", "coordinate"),
    ("sparse", "blocks"),
    ("sparse", "coordinate"),
    ("operator", "single"),
    ("operator", "coordinate"),
    ("recognised", "coordinate"),
    ("walled gamma", "single"),
    ("logistic", "single"),
    ("sparse logistic", "single"),
    ("factors", "single"),
    ("factors", "factor"),
    ("untruncated", "single", "gaussian"),
    ("logistic", "single", "gaussian"),
]
GUIDED = [("log gamma", inertia, "program", "midpoint") for inertia in ("single", "coordinate")]
