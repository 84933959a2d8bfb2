"""Pareto-smoothed importance sampling (Vehtari, Simpson, Gelman, Yao and Gabry, 2024)."""

import math

import numpy as np

from stanbounce.results.draws import Floats

RELIABLE_SHAPE = 0.7
_SHORTEST_TAIL = 5
_MOST_LOST = 0.05


def smoothed_weights(log_ratios: Floats) -> tuple[Floats, float]:
    """Weights that sum to one, and the shape k of their tail, which is NaN if there is none to fit."""
    weights, shape = np.exp(log_ratios - log_ratios.max()), math.nan
    length = int(min(0.2 * len(weights), 3 * math.sqrt(len(weights))))
    order = np.argsort(weights)[-length - 1 :]
    cutoff, tail = weights[order[0]], order[1:]
    if length >= _SHORTEST_TAIL and cutoff < 0.99:  # Otherwise the largest differ by little but rounding.
        scale, shape = _generalized_pareto(weights[tail] - cutoff)
        if math.isfinite(shape):
            log_survival = np.log1p(-(np.arange(length) + 0.5) / length)
            weights[tail] = np.minimum(cutoff + scale * np.expm1(-shape * log_survival) / shape, 1)
    return weights / weights.sum(), shape


def _generalized_pareto(excess: Floats) -> tuple[float, float]:
    """The scale and shape of sorted values, by Zhang and Stephens's estimate with a weak prior."""
    count = len(excess)
    grid = 30 + math.isqrt(count)
    spread = 1 - np.sqrt(grid / (np.arange(grid) + 0.5))
    rates = 1 / excess[-1] + spread / (3 * excess[int(count / 4 + 0.5) - 1])
    shapes = np.log1p(-np.outer(rates, excess)).mean(axis=1)
    profile = count * (np.log(-rates / shapes) - shapes - 1)
    if not np.isfinite(profile).all():  # Most of the tail has underflowed.
        return math.nan, math.inf
    rate = np.average(rates, weights=np.exp(profile - profile.max()))
    shape = np.log1p(-rate * excess).mean()
    return -shape / rate, (count * shape + 5) / (count + 10)


def doubts(log_ratios: Floats) -> list[str]:
    """Nearly equal weights can have any shape, so they are no cause for doubt."""
    if (lost := np.mean(log_ratios == -math.inf)) > _MOST_LOST:
        return [
            f"The posterior has no density at {lost:.0%} of the approximation's draws, so the two are far "
            "apart. A mode may be on a bound, or a bound may not be declared. Use sample."
        ]
    weights, shape = smoothed_weights(log_ratios)
    is_uneven = len(weights) * (weights @ weights) > 2  # Their effective size is under half.
    sentence = (
        f"The Pareto k of the importance ratios is {shape:.2g}, above {RELIABLE_SHAPE}, so the approximation "
        "is far from the posterior. Its draws may serve as inits, but take any estimate from sample."
    )
    return [sentence] * bool(shape > RELIABLE_SHAPE and is_uneven)
