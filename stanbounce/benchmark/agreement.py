"""Whether draws agree with other draws, or with reference moments, within Monte Carlo error.

Every check compares the mean of some function of a draw, so one standard error serves them all:

| Statistic | Function |
| mean | x |
| sd | (x - mean x)^2 |
| q5, q95 | 1 where x lies beyond that quantile of both sides' draws together |
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stanbounce.benchmark.samplers.settings import varies
from stanbounce.compilation.decorators import Floats
from stanbounce.results.diagnostics import ess_bulk, mcse_mean
from stanbounce.results.shapes import label

# The chance that a whole family of checks raises a false alarm, shared equally among them (Bonferroni).
FALSE_ALARM_RATE = 0.001
STATISTICS = ("mean", "sd", "q5", "q95")

# A Monte Carlo error is itself estimated, from a window of several autocorrelation times, so a score has
# Student's tails, with about one degree of freedom for this many effective draws.
_EFFECTIVE_DRAWS_PER_FREEDOM = 8
_LEAST_FREEDOM = 3


@dataclass(frozen=True)
class Check:
    """One statistic of one parameter, on both sides."""

    parameter: str
    statistic: str
    value: float
    expected: float  # The baseline's value, or the reference's.
    z: float  # The difference, in Monte Carlo standard errors.
    limit: float  # The largest |z| that chance explains, given the size of the family.

    @property
    def agrees(self) -> bool:
        return abs(self.z) <= self.limit

    @property
    def severity(self) -> float:
        """Above 1 for a disagreement."""
        return float("inf") if np.isnan(self.z) else abs(self.z) / self.limit

    def __str__(self) -> str:
        return (
            f"the {self.statistic} of {self.parameter} is {self.value:.5g} against {self.expected:.5g} "
            f"({abs(self.z):.1f} Monte Carlo errors apart; the limit is {self.limit:.1f})"
        )


@dataclass(frozen=True)
class Moment:
    """A known value of E (x - centre)^power, for the column `name`."""

    name: str
    power: int
    centre: float
    value: float
    error: float = 0.0  # The reference's own Monte Carlo error.
    spread: float = 0.0  # The standard deviation of (x - centre)^power, where the reference gives it.


class _Average(NamedTuple):
    mean: Floats
    variance: Floats
    ess: Floats


def compare_draws(names: Sequence[str], values: Floats, baseline: Floats, families: int = 1) -> list[Check]:
    """Check each statistic of each column. `families` such comparisons share the false-alarm rate."""
    moving = varies(np.concatenate([side.reshape(1, -1, len(names)) for side in (values, baseline)], axis=1))
    names = [name for name, keep in zip(names, moving, strict=True) if keep]
    if not names:
        return []
    sides = values[..., moving], baseline[..., moving]
    low, high = np.quantile(np.concatenate([x.reshape(-1, len(names)) for x in sides]), [0.05, 0.95], axis=0)
    functions = {
        "mean": lambda x: (x, x.mean(axis=(0, 1))),
        "sd": lambda x: ((x - x.mean(axis=(0, 1))) ** 2, x.std(axis=(0, 1))),
        "q5": lambda x: (x < low, np.quantile(x, 0.05, axis=(0, 1))),
        "q95": lambda x: (x > high, np.quantile(x, 0.95, axis=(0, 1))),
    }
    ceilings = [_ess_ceiling(side) for side in sides]
    checks = []
    for statistic in STATISTICS:
        (ours, shown), (theirs, expected) = map(functions[statistic], sides)
        first, second = _average(ours, ceilings[0]), _average(theirs, ceilings[1])
        z = _score(first.mean - second.mean, _error_of_difference(first, second))
        limit = _limit(np.minimum(first.ess, second.ess), families * len(STATISTICS) * len(names))
        checks += [
            Check(label(name), statistic, *map(float, numbers))
            for name, *numbers in zip(names, shown, expected, z, limit, strict=True)
        ]
    return checks


def compare_moments(names: Sequence[str], values: Floats, moments: Sequence[Moment]) -> list[Check]:
    """Check every reference moment of a column that the draws have."""
    places = {name: place for place, name in enumerate(names)}
    moments = [moment for moment in moments if moment.name in places]
    if not moments:
        return []
    columns = values[..., [places[moment.name] for moment in moments]]
    centres, powers = np.array([(m.centre, m.power) for m in moments]).T
    found = _average((columns - centres) ** powers, _ess_ceiling(columns))
    expected, error, spread = np.array([(m.value, m.error, m.spread) for m in moments]).T
    variance = np.maximum(found.variance, spread**2) / found.ess + error**2
    # A constant, such as the diagonal of a correlation matrix, may differ by rounding.
    z = _score(found.mean - expected, np.sqrt(variance) + 1e-12 * np.abs(expected))
    limit = _limit(found.ess, len(moments))
    return [
        Check(label(moment.name), _moment_name(moment), *map(float, numbers))
        for moment, *numbers in zip(moments, found.mean, expected, z, limit, strict=True)
    ]


def worst(checks: Sequence[Check]) -> Check:
    """The check that is nearest to its limit, or furthest past it."""
    return max(checks, key=lambda check: check.severity)


def _moment_name(moment: Moment) -> str:
    return "mean" if moment.power == 1 else "variance" if moment.centre else "mean square"


def _ess_ceiling(values: Floats) -> Floats:
    """The most effective draws to believe of any function of these columns.

    A slow chain that happens to miss a tail shows no sign of its slowness there. Squares and tail indicators
    of a Gaussian chain mix about twice as fast as the chain itself.
    """
    return 2 * ess_bulk(values)


def _average(values: Floats, ceiling: Floats) -> _Average:
    values = values.astype(float)
    variance = values.var(axis=(0, 1), ddof=1)
    # A constant has no Monte Carlo error, and any effective sample size will do for it.
    ess = np.nan_to_num(variance / mcse_mean(values) ** 2, nan=values.shape[0] * values.shape[1])
    return _Average(values.mean(axis=(0, 1)), variance, np.fmin(ess, ceiling))


def _error_of_difference(first: _Average, second: _Average) -> Floats:
    """The larger of the errors from each side's own variance and from their pooled variance.

    A short run that misses a long tail has both a low mean and a low variance, which the first would take for
    a disagreement. One that happens to reach far into the tail misleads the second.
    """
    separate = first.variance / first.ess + second.variance / second.ess
    pooled = first.variance / second.ess + second.variance / first.ess
    return np.sqrt(np.maximum(separate, pooled))


def _score(difference: Floats, error: Floats) -> Floats:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(difference == 0, 0.0, difference / error)


def _limit(ess: Floats, comparisons: int) -> Floats:
    from scipy.special import stdtrit

    freedom = np.fmax(ess / _EFFECTIVE_DRAWS_PER_FREEDOM, _LEAST_FREEDOM)
    return -np.asarray(stdtrit(freedom, FALSE_ALARM_RATE / (2 * comparisons)), np.float64)
