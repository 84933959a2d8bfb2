"""A map under which coordinates follow their parents, at which the density is discontinuous.

Each term moves one child: `child = location + slope * parent + scale * child`, with one location and scale
below a threshold of the parent, and others above. A parent's move then takes its children to their new
conditional means and spreads. A slope levels off beyond its limits.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from stanbounce.compilation.decorators import Floats, Integers, private_zeros
from stanbounce.compilation.layout import derived
from stanbounce.geometry.map import Map, Pass
from stanbounce.geometry.marginals import effective_draws
from stanbounce.targets.native import floats_at

MOST_TERMS = 8  # For one child.
# The errors of many slight terms add up. So there are at most so many children for each parent, besides those
# whose gradients are so many times as large on one side of a threshold.
MOST_CHILDREN, RESCALED = 8, 3.0
MOST_PAIRS = 1_000_000  # Of a parent and a child. With more, no term is looked for.
# Quantiles, to pick a parent.
TRIED_THRESHOLDS = np.array([0.004, 0.02, 0.06, 0.15, 0.3, 0.5, 0.7, 0.85, 0.94, 0.98, 0.996])
LEVEL_SHARE = 0.01  # Of a parent's draws on each side, beyond which a smooth child follows it no further.
FEWEST_DRAWS = 5  # On each side of a threshold.
SPACINGS, MOST_SORTED = 60, 2000  # For an entropy: the pieces of the draws, and the most draws.
LEAST_GAIN = 25.0  # Twice the log likelihood that a term must gain, on draws made independent.
JOINT_LEAD = 1.5  # Slopes on all parents must gain this many times as much as any one term.
LEAST_EXPLAINED = 0.2  # Of a discontinuous child's variance. A slope also drags it across its own jumps.


NO_LIMITS = np.array([-np.inf, np.inf])


def _passes(terms: "Regression", which: int, source: int, out: int, size: int) -> float:
    count, slopes, scales, used = len(terms.parents), terms.slopes, terms.scales, terms.used
    given, result, log_jacobian = floats_at(source, size), floats_at(out, size), 0.0
    for i in range(size):
        result[i] = given[i]
    for turn in range(count):
        t = turn if which == Pass.FORWARD.value else count - 1 - turn
        parent, child = terms.parents[t], terms.children[t]
        if which == Pass.PULL_BACK.value:
            result[parent] += used[t, 1] * result[child]
            result[child] *= used[t, 0]
            continue
        side = np.int64(result[parent] > terms.thresholds[t])
        limited = min(max(result[parent], terms.limits[t, 0]), terms.limits[t, 1])
        shift = terms.locations[t, side] + slopes[t] * limited
        if which == Pass.FORWARD.value:
            used[t, 0], used[t, 1] = scales[t, side], slopes[t] * (limited == result[parent])
            result[child] = shift + scales[t, side] * result[child]
            log_jacobian += terms.log_scales[t, side]
        else:
            result[child] = (result[child] - shift) / scales[t, side]
    return log_jacobian


@dataclass(frozen=True)
class Regression(Map):
    """Terms are applied in order, and all of a coordinate's own come before any in which it is the parent."""

    parents: Integers
    children: Integers
    thresholds: Floats
    slopes: Floats
    locations: Floats  # (term, 2)
    scales: Floats
    limits: Floats = field(default_factory=lambda: NO_LIMITS)

    log_scales = derived(lambda self: np.log(self.scales))
    used = derived(lambda self: private_zeros(*self.scales.shape))  # The last forward scales and slopes.
    passes = _passes

    def arrays(self) -> "Regression":
        return replace(self, limits=np.resize(self.limits, self.scales.shape))


class _Term(NamedTuple):
    parent: int
    child: int
    threshold: float
    slope: float
    locations: Floats
    scales: Floats
    limits: Floats = NO_LIMITS


def fit_regression(points: Floats, gradients: Floats, parents: Integers) -> Regression | None:
    """Greedily, from (chain, draw, coordinate). A parent may itself follow earlier ones, by slopes alone."""
    chains, _, dimension = points.shape
    if len(parents) * dimension > MOST_PAIRS:
        return None
    fit = _Fit(points.reshape(-1, dimension), gradients.reshape(-1, dimension), parents, chains)
    terms, children = fit.take_joint_slopes(), fit.strongest_children()
    for _ in range(MOST_TERMS):
        found = [term for term in fit.best_terms(children) if fit.take(term)]
        terms, children = found + terms, np.array([term.child for term in found], np.int64)
        if not found:
            break
        fit.score(children)
    terms.sort(key=lambda term: term.child if fit.is_parent[term.child] else dimension)
    return Regression(*map(np.array, zip(*terms, strict=True))) if terms else None


class _Fit:
    """The residuals and their gradients, as terms are taken out."""

    def __init__(self, points: Floats, gradients: Floats, parents: Integers, chains: int) -> None:
        self.points, self.parents, self.chains = points, parents, chains
        self.residuals, self.gradients = points.copy(), gradients.copy()
        self.is_parent = np.isin(np.arange(points.shape[1]), parents)
        self.centres, self.standard = points[:, parents].mean(0), _standardised(points[:, parents])
        cuts = np.quantile(points[:, parents], TRIED_THRESHOLDS, axis=0).T
        self.below = (points[:, parents, None] <= cuts).reshape(len(points), -1).astype(np.float32)
        # For each child: of each parent's slope, and then of each of their tried thresholds.
        self.gains = np.empty((len(parents) + self.below.shape[1], points.shape[1]))
        self.score(np.arange(points.shape[1]))

    def take_joint_slopes(self) -> list[_Term]:
        """For a child that many parents each move a little. Greedy terms would credit it all to a few."""
        (rows, count), children = self.standard.shape, np.flatnonzero(~self.is_parent)
        if not (1 < count < rows / 2 and len(children)):
            return []
        pair = [values[:, children] - values[:, children].mean(0) for values in (self.points, self.gradients)]
        inverse = np.linalg.pinv(self.standard, 1e-6)
        slopes, pulls = (inverse @ values for values in pair)
        left, pull_left = pair[0] - self.standard @ slopes, pair[1] - self.standard @ pulls
        gains = rows * np.log(pair[0].var(0) / left.var(0) * (1 - count / rows))
        best = self.gains.max(0)[children]
        # The gradient, which is zero on average given the parents, cancels most of the noise.
        slopes += pulls * np.sqrt(left.var(0) / pull_left.var(0))
        slopes /= self.points[:, self.parents].std(0)[:, None] + 1e-300
        terms, chosen = [], (gains > JOINT_LEAD * best + LEAST_GAIN) & np.isfinite(slopes).all(0)
        for child, own in zip(children[chosen], slopes.T[chosen], strict=True):
            self.residuals[:, child] -= (self.points[:, self.parents] - self.centres) @ own
            triples = zip(self.parents, own, -own * self.centres, strict=True)
            terms += [
                _Term(p, child, np.inf, slope, np.full(2, shift), np.ones(2)) for p, slope, shift in triples
            ]
        self.score(children[chosen])
        return terms

    def strongest_children(self) -> Integers:
        sizes = np.abs(self.gradients, dtype=np.float32)
        low, high = (
            (side.T @ sizes + sizes.mean(0)) / (side.sum(0)[:, None] + 1)
            for side in (self.below, 1 - self.below)
        )
        chosen = (np.maximum(low, high) > RESCALED * np.minimum(low, high)).any(0)
        chosen[np.argsort(-self.gains.max(0))[: MOST_CHILDREN * len(self.parents)]] = True
        return np.flatnonzero(chosen)

    def best_terms(self, children: Integers) -> list[_Term]:
        terms = []
        for child in children:
            slopes, thresholds = np.split(self.gains[:, child], [len(self.parents)])
            if slopes.max() > max(thresholds.max(), LEAST_GAIN):
                terms.append(self._slope(self.parents[slopes.argmax()], child))
            elif thresholds.max() > LEAST_GAIN:
                terms.append(self._step(self.parents[thresholds.argmax() // len(TRIED_THRESHOLDS)], child))
        return terms

    def score(self, children: Integers) -> None:
        """Bring their gains up to date."""
        rows, residuals = len(self.points), _standardised(self.residuals[:, children])
        explained = (self.standard.T @ residuals / rows) ** 2
        explained[(self.parents[:, None] >= children) & self.is_parent[children]] = 0.0
        if (rough := self.is_parent[children]).any():  # Chains that are still arriving correlate anything.
            lately = self._lately(self.standard).T @ self._lately(residuals[:, rough])
            explained[:, rough] *= np.minimum(explained[:, rough], lately**2) > LEAST_EXPLAINED
        by_slope = -rows * np.log1p(-explained.clip(0, 1 - 1e-12))
        by_threshold = np.zeros((self.below.shape[1], len(children)))
        for values in (residuals, _standardised(self.gradients[:, children])):
            sums, squares = (self.below.T @ power.astype(np.float32) for power in (values, values**2))
            by_threshold += _split(self.below.sum(0)[:, None], sums, squares, rows)
        by_threshold[:, self.is_parent[children]] = 0.0
        self.gains[:, children] = np.vstack([by_slope, by_threshold])

    def _effective(self, values: Floats) -> float:
        """A slow part of slight variance shows between the chains, and not in the first lag."""
        series = values.reshape(self.chains, -1, 1)
        between = self.chains * values.var() / (series.mean(1).var() + 1e-300)
        return min(float(effective_draws(series)[0]), between)

    def _lately(self, values: Floats) -> Floats:
        """The later half of each chain, about its own mean, as unit columns."""
        series = values.reshape(self.chains, -1, values.shape[1])
        series = series[:, series.shape[1] // 2 :]
        rows = (series - series.mean(1, keepdims=True)).reshape(-1, values.shape[1])
        return _standardised(rows) / np.sqrt(len(rows))

    def _slope(self, parent: int, child: int) -> _Term:
        """A bounded parent's coordinate goes on for ever, but its effect does not. A wall may."""
        values = self.points[:, parent]
        limits = NO_LIMITS if self.is_parent[child] else np.quantile(values, [LEVEL_SHARE, 1 - LEVEL_SHARE])
        offsets = values.clip(*limits) - (centre := values.clip(*limits).mean())
        slope = offsets @ self.residuals[:, child] / (offsets @ offsets)
        if self.is_parent[child]:
            slope = _sharpest_slope(offsets, self.residuals[:, child], slope)
        return _Term(parent, child, np.inf, slope, np.full(2, -slope * centre), np.ones(2), limits)

    def _step(self, parent: int, child: int) -> _Term:
        """On each side, the location and scale that minimise the Fisher divergence from a standard normal."""
        order = np.argsort(self.points[:, parent])
        keys, pair = self.points[order, parent], (self.residuals[order, child], self.gradients[order, child])
        counts, gains = np.arange(1.0, len(keys)), np.zeros(len(keys) - 1)
        for values in map(_standardised, pair):
            gains += _split(counts, np.cumsum(values)[:-1], np.cumsum(values**2)[:-1], len(keys))
        cut = 1 + int(np.argmax(gains * (np.diff(keys) > 0)))
        locations, scales = np.empty((2, 2))
        for side, part in enumerate((slice(cut), slice(cut, None))):
            spread, steepness = (v[part].var() + 0.5 * v.var() / len(v[part]) for v in pair)
            scales[side] = (spread / steepness) ** 0.25
            locations[side] = pair[0][part].mean() + scales[side] ** 2 * pair[1][part].mean()
        usual = int(2 * cut < len(keys))  # That side is left as it is, so that the maps inside still fit.
        scales /= scales[usual]
        locations -= scales * locations[usual]
        return _Term(parent, child, keys[cut - 1 : cut + 1].mean(), 0.0, locations, scales)

    def take(self, term: _Term) -> bool:
        """Unless its gain could be the work of a residual that moves slowly."""
        parent, old = self.points[:, term.parent], self.residuals[:, term.child]
        sides, gradient = (parent > term.threshold).astype(np.int64), self.gradients[:, term.child]
        scales = term.scales[sides]
        new = (old - term.locations[sides] - term.slope * parent.clip(*term.limits)) / scales
        gain = np.log(old.var() / new.var())
        if self.is_parent[term.child]:
            gain = 2 * (_entropy(old) - _entropy(new))
        elif not term.slope:
            gain += np.log(gradient.var() / (gradient * scales).var())
        effective = self._effective(new)
        if self.is_parent[term.child]:  # A few repeated draws can line up by chance.
            effective = np.sqrt(effective * min(self._effective(old), self._effective(parent)))
        if not LEAST_GAIN < effective * gain < np.inf:
            return False
        self.residuals[:, term.child], self.gradients[:, term.child] = new, gradient * scales
        return True


def _entropy(values: Floats) -> Any:
    """Of the last axis, up to a constant, from the spacings of its quantiles."""
    ordered, count = np.sort(values), values.shape[-1]
    ranks, reach = np.arange(count), max(1, count // SPACINGS)
    spacings = ordered[..., np.minimum(ranks + reach, count - 1)] - ordered[..., np.maximum(ranks - reach, 0)]
    return np.log(spacings + 1e-9 * values.std() + 1e-300).mean(-1)


def _sharpest_slope(parent: Floats, child: Floats, least_squares: float) -> float:
    """That which leaves the least entropy. A wall between the two then lies across the child alone."""
    stride, best, span = 1 + len(child) // MOST_SORTED, least_squares, 2 * least_squares
    for _ in range(3):
        slopes = best + span * np.linspace(-1, 1, 17)
        best, span = slopes[_entropy(child[::stride] - slopes[:, None] * parent[::stride]).argmin()], span / 8
    return float(best)


def _standardised(values: Floats) -> Floats:
    """A constant column is zero."""
    return (values - values.mean(0)) / (values.std(0) + 1e-12 * np.abs(values[0]) + 1e-300)


def _split(counts: Any, sums: Floats, squares: Floats, rows: int) -> Floats:
    """Twice the log likelihood that standardised values gain from a Gaussian for each side of a threshold."""
    gain = np.zeros(sums.shape)
    for count, total, square in ((counts, sums, squares), (rows - counts, -sums, rows - squares)):
        deviance = np.maximum(square - total**2 / np.maximum(count, 1), 0)
        gain -= count * np.log((deviance + 0.5) / (count + 0.5))
    return np.where((np.minimum(counts, rows - counts) >= FEWEST_DRAWS) & (squares > 0), gain, 0.0)
