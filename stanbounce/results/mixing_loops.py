"""The compiled loops of `diagnostics`, after Vehtari et al. (2021), arXiv:1903.08008.

Draws are unpredictable, so the loops over them choose values rather than branch. An index is made `unsigned`
where the compiler cannot tell that it is not negative, and would test it.
"""

import math

from numpy import uint64 as unsigned

from stanbounce.compilation.decorators import Floats, Integers, compiled, compiled_entry, compiled_sum
from stanbounce.compilation.vectors import copy

TAILS = (0.05, 0.95)
_MOST_LAGS = 512  # Adding up more of them one by one costs more than a Fourier transform.


@compiled_entry
def diagnose(
    draws: Floats,
    orders: Integers,
    tails: Floats,
    by_half_rank: Floats,
    halves: int,
    products: Floats,
    series: Floats,
    space: Integers,
    figures: Floats,
) -> None:
    """Fill `figures` (column, series, 2) with the ESS and R-hat of each series made from a row of `draws`.

    A row is `halves` half chains, end to end. If `by_half_rank` has normal scores, its series are its scores,
    its fold's scores, and whether it is at or below each of two quantiles. Otherwise it is its only series.
    Ranks come from `orders`, which has the places of each row's draws from the least up.
    `tails` (column, 2) has those quantiles, or NaN where they are to be found here.
    `products` is as for `measure`, a row a series. `series` is left holding the last column's, centred.
    `space` has two rows to work in, each as long as a row of draws.
    """
    size = draws.shape[1]
    for column in range(len(draws)):
        values = draws[column]
        if len(by_half_rank):
            rising, places = series[2], orders[column]
            for i in range(size):
                rising[i] = values[unsigned(places[i])]
            _score(rising, places, by_half_rank, series[0], space[0])
            _fold(rising, places, series[3], space[1])
            _score(series[3], space[1], by_half_rank, series[1], space[0])
            low, high = tails[column, 0], tails[column, 1]
            if low != low:
                low, high = _quantile(rising, TAILS[0]), _quantile(rising, TAILS[1])
            for i in range(size):
                series[2, i], series[3, i] = values[i] <= low, values[i] <= high
        else:
            copy(series[0], values)
        for kind in range(figures.shape[1]):
            between = centre(series[kind], halves)
            measure(series[kind], halves, between, products[kind], figures[column, kind])


@compiled
def _score(rising: Floats, places: Integers, by_half_rank: Floats, scores: Floats, firsts: Integers) -> None:
    """Ties share their mean rank."""
    first, last, previous = 0, len(rising) - 1, rising[0]
    for i in range(len(rising)):
        value = rising[i]
        firsts[i] = first = first if value == previous else i
        previous = value
    for back in range(len(rising)):
        i = len(rising) - 1 - back
        value = rising[unsigned(i)]
        last = last if value == previous else i
        previous = value
        scores[unsigned(places[unsigned(i)])] = by_half_rank[unsigned(firsts[unsigned(i)] + last)]


@compiled
def _fold(rising: Floats, places: Integers, distances: Floats, nearest_first: Integers) -> None:
    """Sort the distances from the median of an even number of sorted values.

    This merges the two halves, from the middle outwards and from the ends inwards at once.
    """
    half = len(rising) >> 1
    median = (rising[half - 1] + rising[half]) * 0.5
    near, far = half - 1, 0
    for i in range(half):
        low, high = near, near + i + 1
        below, above = median - rising[unsigned(low)], rising[unsigned(high)] - median
        distances[i] = below if below <= above else above
        nearest_first[i] = places[unsigned(low if below <= above else high)]
        near -= below <= above
        back = 2 * half - 1 - i
        low, high = far, far + back
        below, above = median - rising[unsigned(low)], rising[unsigned(high)] - median
        distances[unsigned(back)] = below if below > above else above
        nearest_first[unsigned(back)] = places[unsigned(low if below > above else high)]
        far += below > above


@compiled
def _quantile(rising: Floats, probability: float) -> float:
    """Rounded just as `numpy.quantile` rounds."""
    place = probability * (len(rising) - 1)
    share, below, above = place - int(place), rising[int(place)], rising[int(place) + 1]
    return below + (above - below) * share if share < 0.5 else above - (above - below) * (1 - share)


@compiled
def measure(centred: Floats, halves: int, between: float, products: Floats, figures: Floats) -> None:
    """The ESS, by Geyer's initial monotone sequence, and R-hat.

    `products` has the sums of the products of draws at each lag. If it is empty, those needed are added up
    here, and the ESS is NaN if they pass `_MOST_LAGS`.
    """
    size, length = len(centred), len(centred) // halves
    lag, time, ceiling, within, variance = 0, -1.0, math.inf, 0.0, 0.0
    while True:
        even, odd = (products[lag], products[lag + 1]) if len(products) else _lagged(centred, length, lag)
        if lag == 0:
            within, variance = even / (size - halves), even / size + between
        even = 1 - (within - even / size) / variance if lag else 1.0
        pair = even + (1 - (within - odd / size) / variance)
        lag += 2
        if lag >= length - 2 or not pair > 0:
            break
        if lag >= _MOST_LAGS and not len(products):
            time = math.nan
            break
        ceiling = pair if pair < ceiling else ceiling
        time += 2 * ceiling
    time += even if even > 0 or pair >= 0 else 0.0
    least = 1 / math.log10(size)
    figures[0] = size / (least if time < least else time) if variance > 0 else size
    figures[1] = math.sqrt(variance / within)


@compiled_sum
def centre(series: Floats, halves: int) -> float:
    """Take each half chain's mean away. Returns the variance of those means."""
    length = len(series) // halves
    middle = squares = 0.0
    for half in range(halves):
        total = 0.0
        for i in range(length):
            total += series[unsigned(half * length + i)]
        mean = total / length
        for i in range(length):
            series[unsigned(half * length + i)] -= mean
        shift = mean - middle
        middle += shift / (half + 1)
        squares += shift * (mean - middle)
    return squares / (halves - 1)


@compiled_sum
def _lagged(series: Floats, length: int, lag: int) -> tuple[float, float]:
    """Within half chains, the sums of the products of draws `lag` apart, and of those one further apart."""
    even = odd = 0.0
    for first in range(0, len(series), length):
        for i in range(first, first + length - lag - 1):
            even += series[unsigned(i)] * series[unsigned(i + lag)]
            odd += series[unsigned(i)] * series[unsigned(i + lag + 1)]
        even += series[first + length - lag - 1] * series[first + length - 1]
    return even, odd
