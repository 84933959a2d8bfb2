"""Diagnostics of rounded draws, which need no sorting, to clear the columns that plainly mix well.

Rounding to a fine grid changes a rank only among near neighbours. It moves a normal score by a few
hundredths, and adds to a tail at most a fifth of its size. A column is cleared only by a wider margin than
that can explain, and every other column gets its exact figures.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint64 as unsigned
from numpy.typing import NDArray

from stanbounce.compilation.decorators import Floats, compiled, compiled_entry
from stanbounce.compilation.disk_cache import was_never_compiled
from stanbounce.results import diagnostics
from stanbounce.results.diagnostics import Mixing
from stanbounce.results.mixing_loops import TAILS, centre, measure

ESS_MARGIN = 2.0  # Times the ESS that is wanted.
RHAT_MARGIN = 0.6  # The share of the R-hat that is allowed, beyond 1.
_LEVELS = 2048  # The draws span between half and all of these.
_MOST_CROWDED = 0.01  # The share of the draws that one level may hold, unless rounding changed none.
_FINEST = 2.0**-50  # Of the draws' size: a grid any finer would lie between floats.
# Where half chains differ by more, Geyer's sum runs on until chance ends it, and rounding can move the ESS.
_STEADY_RHAT = 1.006
_COLUMNS_TO_COMPILE = 1000
_Counts = NDArray[np.int32]

_columns_seen = 0


class _Space(NamedTuple):
    levels: _Counts  # Of each draw.
    series: Floats
    counts: _Counts  # Of each level, as are the next two.
    below: _Counts
    scores: Floats
    no_products: Floats


def is_worthwhile(columns: int) -> bool:
    """Compiling this takes as long as thousands of exact columns, so it waits for a process that has many."""
    global _columns_seen
    _columns_seen += columns
    return _columns_seen >= _COLUMNS_TO_COMPILE or not was_never_compiled(_diagnose)


def screened_mixing(draws: Floats, good_ess: float, good_rhat: float) -> Mixing:
    """`diagnostics.mixing`, but only roughly for columns that are well within these limits."""
    chains, count, _ = draws.shape
    if chains == 1 or chains * count < ESS_MARGIN * good_ess:
        return diagnostics.mixing(draws)
    rough = rounded_mixing(draws)
    found, least_ess = np.array(rough), np.minimum(rough.ess_bulk, rough.ess_tail)
    doubtful = ~((least_ess > ESS_MARGIN * good_ess) & (rough.rhat - 1 < RHAT_MARGIN * (good_rhat - 1)))
    if doubtful.any():
        found[:, doubtful] = diagnostics.mixing(draws.transpose(2, 0, 1)[doubtful].transpose(1, 2, 0))
    return Mixing(*found)


def rounded_mixing(draws: Floats) -> Mixing:
    """For two chains or more. An ESS is NaN where the grid does not suit a column, or it mixes poorly."""
    split = diagnostics.split(np.require(draws.transpose(2, 0, 1), np.float64, ["C", "W"]))
    columns, halves, length = split.shape
    size = halves * length
    values, figures = split.reshape(columns, size), np.full((columns, 4, 2), np.nan)
    with np.errstate(all="ignore"):
        low, high = values.min(1), values.max(1)
        # A power of two, so that whole numbers lie on the grid.
        fineness = np.exp2(np.floor(np.log2((_LEVELS - 2) / (high - low))))
        suits = (fineness > 0) & (_FINEST * fineness * np.maximum(-low, high) < 1)
        grids = np.column_stack([np.where(suits, fineness, 0.0), np.floor(low * fineness)])
    counts, below = np.empty((2, _LEVELS), np.int32)
    space = _Space(np.empty(size, np.int32), np.empty(size), counts, below, np.empty(_LEVELS), np.empty(0))
    _diagnose(values, grids, halves, diagnostics.normal_scores(size), space, figures)
    sizes, rhats = figures.T
    bulk, folded, *tails = np.where(rhats < _STEADY_RHAT, sizes, np.nan)
    return Mixing(bulk, np.minimum(*tails), folded, np.maximum(rhats[0], rhats[1]))


@compiled_entry
def _diagnose(
    draws: Floats, grids: Floats, halves: int, by_half_rank: Floats, space: _Space, figures: Floats
) -> None:
    """As `mixing_loops.diagnose`. A grid is the levels in a unit (0 skips the row), and the first level."""
    for column in range(len(draws)):
        if grids[column, 0]:
            changed, crowded = _round(draws[column], grids[column, 0], grids[column, 1], space)
            if not (changed and crowded):
                _measure_levels(space, halves, by_half_rank, figures[column])


@compiled
def _measure_levels(space: _Space, halves: int, by_half_rank: Floats, figures: Floats) -> None:
    levels, series, scores = space.levels, space.series, space.scores
    for kind in range(4):
        if kind == 0:
            _score_levels(space, by_half_rank)
        elif kind == 1:
            _score_distances(space, by_half_rank)
        if kind < 2:
            for i in range(len(levels)):
                series[i] = scores[unsigned(levels[i])]
        else:
            last = _level_at(space.below, TAILS[kind - 2] * (len(levels) - 1))
            for i in range(len(levels)):
                series[i] = levels[i] <= last
        measure(series, halves, centre(series, halves), space.no_products, figures[kind])


@compiled
def _round(values: Floats, fineness: float, origin: float, space: _Space) -> tuple[bool, bool]:
    """Set the levels and their counts. Returns whether any value changed, and any level is crowded."""
    levels, counts, changed, crowded = space.levels, space.counts, 0, 0
    for i in range(len(values)):
        place = values[i] * fineness
        rounded = np.floor(place)
        levels[i] = np.int32(rounded - origin)
        changed += rounded != place
    for level in range(_LEVELS):
        counts[level] = 0
    for i in range(len(values)):
        counts[unsigned(levels[i])] += 1
    for level in range(_LEVELS):
        crowded += counts[level] > _MOST_CROWDED * len(values)
    return changed > 0, crowded > 0


@compiled
def _score_levels(space: _Space, by_half_rank: Floats) -> None:
    """Each level's score, and the number of draws below it. Ties share their mean rank."""
    total = 0
    for level in range(_LEVELS):
        space.below[level], count = total, space.counts[level]
        space.scores[level] = by_half_rank[unsigned(2 * total + count - 1 if count else 0)]
        total += count


@compiled
def _level_at(below: _Counts, rank: float) -> int:
    """Of the draw with this rank, counted from 0 and rounded down."""
    found = -1
    for level in range(_LEVELS):
        found += below[level] <= int(rank)
    return found


@compiled
def _score_distances(space: _Space, by_half_rank: Floats) -> None:
    """Each level's score by its distance from the median."""
    counts, below, out, size = space.counts, space.below, space.scores, len(space.levels)
    twice_median, total = _level_at(below, 0.5 * size - 1) + _level_at(below, 0.5 * size), 0
    low = twice_median >> 1
    high = twice_median - low
    while total < size:
        left, right = max(low, 0), min(high, _LEVELS - 1)
        count = counts[unsigned(left)] * (low >= 0) + counts[unsigned(right)] * (low < high < _LEVELS)
        score = by_half_rank[unsigned(max(0, 2 * total + count - 1))]
        if low >= 0:
            out[unsigned(left)] = score
        if high < _LEVELS:
            out[unsigned(right)] = score
        low, high, total = low - 1, high + 1, total + count
