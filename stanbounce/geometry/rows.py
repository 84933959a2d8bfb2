"""Carrying rows through a list of maps in one compiled call, since on small arrays calls cost the most."""

from collections.abc import Callable
from enum import IntEnum
from typing import Any

import numpy as np

from stanbounce.compilation.decorators import (
    Floats,
    Integers,
    as_floats,
    call_c_for_float,
    compiled,
    compiled_entry,
)
from stanbounce.compilation.vectors import copy
from stanbounce.targets.native import integers_at
from stanbounce.threads.pool import in_parts


class Pass(IntEnum):
    """What `Map.passes` is asked to write to `out`."""

    FORWARD = 0  # The point of a position. It returns the log Jacobian determinant, less `log_volume`.
    PULL_BACK = 1  # The potential's gradient at the last forward position, from its gradient at the point.
    INVERSE = 2  # The position of a point.


# Gives the calling thread's own links: the address and the size of each map's, and then zeros.
Links = Callable[[], Integers]

FEWEST_SHARED = 1500  # Numbers. With fewer, even timing a few rows is a waste.
_NO_ROWS, _NO_LOGS = np.empty((0, 0)), np.empty(0)


def apply_rows(links: Links, positions: Floats) -> Floats:
    return _carried(links, True, positions)


def invert_rows(links: Links, points: Floats) -> Floats:
    return _carried(links, False, points)


def undo_rows(links: Links, points: Floats, gradients: Floats | None) -> tuple[Floats, Floats, Floats]:
    """The positions, the potential's gradients there if given those at the points, and log Jacobians."""
    rows, given = _rows(points), _NO_ROWS if gradients is None else _rows(gradients)
    positions, pulled, logs = np.empty(rows.shape), np.empty(given.shape), np.zeros(len(rows))
    _share(links, False, (rows, positions, given, pulled, logs))
    if points.ndim == 2:
        return positions, pulled, logs
    shape = points.shape
    return positions.reshape(shape), pulled.reshape(shape if len(pulled) else 0), logs.reshape(shape[:-1])


def _carried(links: Links, forward: bool, values: Floats) -> Floats:
    rows = _rows(values)
    results = np.empty(rows.shape)
    _share(links, forward, (rows, results, _NO_ROWS, _NO_ROWS, _NO_LOGS))
    return results if values.ndim == 2 else results.reshape(values.shape)


def _rows(values: Floats) -> Floats:
    return as_floats(values if values.ndim == 2 else values.reshape(-1, values.shape[-1]))


def _share(links: Links, forward: bool, arrays: tuple[Floats, ...]) -> None:
    """`arrays` are those of `_carry` that have a row for each point, or none."""
    count, size = arrays[0].shape
    own = links()  # Before any row is timed.
    if count * size < FEWEST_SHARED:
        _carry(own, forward, np.empty(size), *arrays)
    else:
        in_parts(lambda part: _carry(links(), forward, np.empty(size), *(a[part] for a in arrays)), count)


@compiled
def count_links(links: Integers) -> int:
    count = 0
    while links[2 * count] != 0:
        count += 1
    return count


@compiled
def run_pass(links: Integers, k: Any, which: Any, source: Floats, out: Floats) -> float:
    link = links[2 * k]
    arguments = link + 8, np.int64(which), source.ctypes.data, out.ctypes.data, len(out)
    return call_c_for_float(integers_at(link, 1)[0], arguments)


@compiled_entry
def _carry(
    links: Integers,
    forward: bool,
    out: Floats,
    rows: Floats,
    results: Floats,
    gradients: Floats,
    pulled: Floats,
    logs: Floats,
) -> None:
    count = count_links(links)
    for row in range(len(rows)):
        copy(results[row], rows[row])
        if len(gradients):
            copy(pulled[row], gradients[row])
        for turn in range(count):
            k = turn if forward else count - 1 - turn
            run_pass(links, k, Pass.FORWARD.value if forward else Pass.INVERSE.value, results[row], out)
            copy(results[row], out)
            if len(logs):
                logs[row] += run_pass(links, k, Pass.FORWARD.value, results[row], out)
            if len(gradients):
                run_pass(links, k, Pass.PULL_BACK.value, pulled[row], out)
                copy(pulled[row], out)
