"""What a finished column of the factor takes from the later ones, and the derivatives of that.

Most of the work lies in runs of columns that share their later rows. A *panel* of those acts at once, which
saves three in four of the loops and of the writes. Lanes are counted from a column's end, so that each load
meets the last store whole.
"""

from typing import Any, NamedTuple

import numpy as np

from stanbounce.compilation.decorators import Floats, Integers, compiled
from stanbounce.compilation.lanes import LANES, add_up, put_whole, repeated, take_whole

PANEL = 4
SHORTEST = 8  # Of a panel's first column.
unsigned: Any = np.uint64  # Mixed with a signed integer, it would make a float.
signed: Any = np.int64


class Columns(NamedTuple):
    starts: Integers
    rows: Integers
    targets: Integers
    factor: Floats
    pulls: Floats


@compiled
def starts_panel(starts: Integers, rows: Integers, j: int) -> bool:
    if j < 0 or j + PANEL >= len(starts):
        return False
    length = signed(starts[j + 1]) - starts[j]
    if length < SHORTEST:
        return False
    for k in range(1, PANEL):
        if rows[starts[j] + k] != j + k or starts[j + k + 1] - starts[j + k] != length - k:
            return False
    return True


@compiled
def _whole_column(columns: Columns, entry: int, count: int) -> int:
    """The start of the column of this entry's row, if it has just so many entries, and otherwise -1."""
    row = columns.rows[unsigned(entry)]
    later = signed(columns.starts[row])
    return later if signed(columns.starts[row + unsigned(1)]) - later == count else -1


@compiled
def by_column(columns: Columns, first: int, last: int, end: int, target: int) -> int:
    """For entries from `first` to before `last`. Like the others, it returns the next place in `targets`."""
    factor = columns.factor
    for a in range(first, last):
        value, count = factor[unsigned(a)], end - a
        later = _whole_column(columns, a, count)
        if later < 0:
            for b in range(count):
                factor[columns.targets[unsigned(target + b)]] -= value * factor[unsigned(a + b)]
            target += count
            continue
        for b in range(count & (LANES - 1)):
            factor[unsigned(later + b)] -= value * factor[unsigned(a + b)]
        for b in range(count & (LANES - 1), count, LANES):
            put_whole(factor, later + b, take_whole(factor, later + b) - value * take_whole(factor, a + b))
    return target


@compiled
def reverse_by_column(columns: Columns, first: int, last: int, end: int, target: int) -> int:
    factor, pulls = columns.factor, columns.pulls
    for a in range(last - 1, first - 1, -1):
        value, count, total = factor[unsigned(a)], end - a, 0.0
        later = _whole_column(columns, a, count)
        target -= count if later < 0 else 0
        for b in range(count if later < 0 else count & (LANES - 1)):
            pull = pulls[unsigned(columns.targets[unsigned(target + b)] if later < 0 else later + b)]
            total += pull * factor[unsigned(a + b)]
            pulls[unsigned(a + b)] -= value * pull
        if later >= 0 and count >= LANES:
            totals = repeated(0.0)
            for b in range(count & (LANES - 1), count, LANES):
                lanes = take_whole(pulls, later + b)
                totals += lanes * take_whole(factor, a + b)
                put_whole(pulls, a + b, take_whole(pulls, a + b) - value * lanes)
            total += add_up(totals)
        pulls[unsigned(a)] -= total
    return target


@compiled
def _ends(starts: Integers, j: int) -> tuple[int, int, int, int]:
    return signed(starts[j + 1]), signed(starts[j + 2]), signed(starts[j + 3]), signed(starts[j + 4])


@compiled
def _four(values: Floats, ends: tuple[int, int, int, int], back: int) -> tuple[float, float, float, float]:
    p, q, r, s = ends
    return (
        values[unsigned(p - back)],
        values[unsigned(q - back)],
        values[unsigned(r - back)],
        values[unsigned(s - back)],
    )


@compiled
def by_panel(columns: Columns, j: int, target: int) -> int:
    """For the rows beyond the panel. Each of its columns has the same targets."""
    factor, first_target = columns.factor, target
    p, q, r, s = ends = _ends(columns.starts, j)
    for count in range(s - r - 1, 1, -1):
        t, u, v, w = _four(factor, ends, count)
        later = _whole_column(columns, s - count, count)
        for b in range(count if later < 0 else count & (LANES - 1)):
            e, f, g, h = _four(factor, ends, count - b)
            place = unsigned(columns.targets[unsigned(target + b)] if later < 0 else later + b)
            factor[place] -= (t * e + u * f) + (v * g + w * h)
        if later < 0:
            target += count
            continue
        for back in range(count & -LANES, 0, -LANES):
            lanes = take_whole(factor, later + count - back) - t * take_whole(factor, p - back)
            lanes = lanes - u * take_whole(factor, q - back) - v * take_whole(factor, r - back)
            put_whole(factor, later + count - back, lanes - w * take_whole(factor, s - back))
    return first_target + PANEL * (target - first_target)


@compiled
def _reverse_one(columns: Columns, place: int, value: float, pull: float) -> float:
    columns.pulls[unsigned(place)] -= value * pull
    return pull * columns.factor[unsigned(place)]


@compiled
def _reverse_lanes(columns: Columns, place: int, value: float, pulls: Any) -> Any:
    put_whole(columns.pulls, place, take_whole(columns.pulls, place) - value * pulls)
    return pulls * take_whole(columns.factor, place)


@compiled
def reverse_by_panel(columns: Columns, j: int, target: int, gathered: Floats) -> int:
    """`gathered` is scratch, as long as a column."""
    pulls, last_target = columns.pulls, target
    p, q, r, s = ends = _ends(columns.starts, j)
    for count in range(2, s - r):
        t, u, v, w = _four(columns.factor, ends, count)
        source, end = pulls, _whole_column(columns, s - count, count) + count
        if end < count:
            source, end, target = gathered, count, target - count
            for b in range(count):
                gathered[unsigned(b)] = pulls[columns.targets[unsigned(target + b)]]
        e = f = g = h = 0.0
        for back in range(count, count & -LANES, -1):
            pull = source[unsigned(end - back)]
            e += _reverse_one(columns, p - back, t, pull)
            f += _reverse_one(columns, q - back, u, pull)
            g += _reverse_one(columns, r - back, v, pull)
            h += _reverse_one(columns, s - back, w, pull)
        es = fs = gs = hs = repeated(0.0)
        for back in range(count & -LANES, 0, -LANES):
            lanes = take_whole(source, end - back)
            es += _reverse_lanes(columns, p - back, t, lanes)
            fs += _reverse_lanes(columns, q - back, u, lanes)
            gs += _reverse_lanes(columns, r - back, v, lanes)
            hs += _reverse_lanes(columns, s - back, w, lanes)
        pulls[unsigned(p - count)] -= e + add_up(es)
        pulls[unsigned(q - count)] -= f + add_up(fs)
        pulls[unsigned(r - count)] -= g + add_up(gs)
        pulls[unsigned(s - count)] -= h + add_up(hs)
    return last_target - PANEL * (last_target - target)
