"""A map for each of a few coordinates, from a standard normal to its marginal, whatever the shape of that.

It is piecewise linear and is fitted to draws alone, so it suits a coordinate whose gradient says nothing.
"""

from dataclasses import dataclass

import numpy as np

from stanbounce.compilation.decorators import Floats, Integers, compiled
from stanbounce.compilation.layout import derived
from stanbounce.geometry.map import Map, Pass
from stanbounce.targets.native import floats_at

# Pieces narrow towards the tails. There are so many for each square root of an effective draw, up to a most.
PIECES_PER_ROOT, MOST_PIECES = 0.8, 40
WIDEST_GAPS, LEAST_GAP = 3, 0.5  # Between draws, in standard deviations. They give distant modes sharp edges.
# The marginal mixes the draws with a Student-2 of their spread, and a logistic over the whole range. The
# first has this share, and the weight of so many effective draws besides. The second has this share. A turn
# sticks in any tail that is heavier than theirs.
NEAR_SHARE, NEAR_DRAWS, FAR_SHARE = 0.1, 15, 0.04
TAIL_KNOTS = np.outer([-1, 1], [1.0, 2.5, 4.0, 6.0, 9.0, 15.0, 30.0, 70.0]).ravel()  # In the scale of each.


@compiled
def _piece(knots: Floats, first: int, last: int, value: float) -> int:
    """The knot that starts the piece with this value. The outer pieces have no end."""
    while last - first > 1:
        middle = (first + last) // 2
        if value < knots[middle]:
            last = middle
        else:
            first = middle
    return first


def _passes(marginals: "Marginals", which: int, source: int, out: int, size: int) -> float:
    members, starts, pieces = marginals.members, marginals.starts, marginals.pieces
    positions, points, slopes = marginals.positions, marginals.points, marginals.slopes
    given, result, log_jacobian = floats_at(source, size), floats_at(out, size), 0.0
    for i in range(size):
        result[i] = given[i]
    for m in range(len(members)):
        i, k = members[m], pieces[m]
        if which == Pass.FORWARD.value:
            if not positions[k] <= given[i] < positions[k + 1]:
                pieces[m] = k = _piece(positions, starts[m], starts[m + 1] - 1, given[i])
            result[i] = points[k] + slopes[k] * (given[i] - positions[k])
            log_jacobian += marginals.log_slopes[k]
        elif which == Pass.PULL_BACK.value:
            result[i] *= slopes[k]
        else:
            k = _piece(points, starts[m], starts[m + 1] - 1, given[i])
            result[i] = positions[k] + (given[i] - points[k]) / slopes[k]
    return log_jacobian


@dataclass(frozen=True)
class Marginals(Map):
    members: Integers
    starts: Integers  # Of each member's knots, and then their number.
    positions: Floats
    points: Floats

    slopes = derived(lambda self: np.abs(np.diff(self.points) / np.diff(self.positions)))
    log_slopes = derived(lambda self: np.log(self.slopes + 1e-300))
    pieces = derived(lambda self: np.array(self.starts[:-1], np.int64))  # Those of the last forward pass.
    passes = _passes


def effective_draws(draws: Floats) -> Floats:
    """Roughly, from the first lag of (chain, draw, column)."""
    change = np.clip((np.diff(draws, axis=1) ** 2).mean((0, 1)) / (2 * draws.var((0, 1)) + 1e-300), 0, 1)
    return draws[:, :, 0].size * change / (2 - change)


def fit_marginals(members: Integers, draws: Floats, centres: Floats, scales: Floats) -> Marginals:
    """From (chain, draw, member). `centres` and `scales` are those of each member's whole range."""
    columns = draws.reshape(-1, len(members)).T
    positions, points = zip(*map(_knots, columns, 1 + effective_draws(draws), centres, scales), strict=True)
    starts = np.cumsum([0, *map(len, points)])
    return Marginals(members, starts, np.concatenate(positions), np.concatenate(points))


def _knots(draws: Floats, effective: float, centre: float, scale: float) -> tuple[Floats, Floats]:
    from scipy.special import expit, ndtri, stdtr  # Most runs need none.

    draws, spread = np.sort(draws), max(draws.std(), 1e-9 * scale)
    pieces = int(np.clip(PIECES_PER_ROOT * np.sqrt(effective), 2, MOST_PIECES))
    quantiles = np.quantile(draws, np.sin(np.pi / 2 * np.arange(0.5, pieces + 1) / (pieces + 1)) ** 2)
    # A draw that was repeated is no spike.
    blur = max(np.median(np.diff(quantiles)) * 0.5 / pieces, 1e-3 * spread)
    gaps, outer = np.diff(draws), int(len(draws) * min(0.5, 2 / effective))
    gaps[:outer] = gaps[len(gaps) - outer :] = 0.0
    widest = np.argsort(gaps)[-WIDEST_GAPS:]
    widest = widest[gaps[widest] > LEAST_GAP * spread]
    edges = draws[[*widest, -1]] + 3 * blur, draws[[0, *(widest + 1)]] - 3 * blur
    tails = np.append(draws.mean() + spread * TAIL_KNOTS, centre + scale * TAIL_KNOTS)
    tails = tails[(tails < edges[1][0]) | (tails > edges[0][-1])]
    points = np.unique(np.concatenate([quantiles, *edges, tails]))
    near = NEAR_SHARE + (1 - NEAR_SHARE - FAR_SHARE) * NEAR_DRAWS / (NEAR_DRAWS + effective)
    below = (
        (1 - near - FAR_SHARE) * expit((points[:, None] - draws) / blur).mean(1)
        + near * stdtr(2, (points - draws.mean()) / spread)
        + FAR_SHARE * expit((points - centre) / scale)
    )
    positions = ndtri(below.clip(1e-7, 1 - 1e-7))
    apart = np.append(True, np.diff(positions) > 1e-9)
    return positions[apart], points[apart]
