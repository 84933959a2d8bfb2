"""Carrying rows through a list of maps in one compiled call, since on small arrays calls cost the most."""

from enum import IntEnum
from typing import Any

import numpy as np

from stanbounce.compilation.decorators import Floats, Integers, call_c_for_float, compiled, compiled_entry
from stanbounce.compilation.vectors import copy
from stanbounce.targets.native import integers_at


class Pass(IntEnum):
    """What `Map.passes` is asked to write to `out`."""

    FORWARD = 0  # The point of a position. It returns the log Jacobian determinant, less `log_volume`.
    PULL_BACK = 1  # The potential's gradient at the last forward position, from its gradient at the point.
    INVERSE = 2  # The position of a point.


_NO_ROWS, _NO_LOGS = np.empty((0, 0)), np.empty(0)


def apply_rows(links: Integers, positions: Floats) -> Floats:
    """`links` has the address and the size of each map's link, and then zeros."""
    points = np.array(positions, np.float64, order="C")
    _carry(links, True, _rows(points), _NO_ROWS, _NO_LOGS, np.empty(points.shape[-1]))
    return points


def invert_rows(links: Integers, points: Floats) -> None:
    """In place, as is the next. The arrays must be contiguous."""
    _carry(links, False, _rows(points), _NO_ROWS, _NO_LOGS, np.empty(points.shape[-1]))


def undo_rows(links: Integers, points: Floats, gradients: Floats | None) -> Floats:
    """Also pull back the potential's gradients, if there are any, and return the log Jacobians."""
    rows, pulled = _rows(points), _NO_ROWS if gradients is None else _rows(gradients)
    logs = np.zeros(len(rows))
    _carry(links, False, rows, pulled, logs, np.empty(rows.shape[1]))
    return logs if points.ndim == 2 else logs.reshape(points.shape[:-1])


def _rows(values: Floats) -> Floats:
    return values if values.ndim == 2 else values.reshape(-1, values.shape[-1])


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
    links: Integers, forward: bool, rows: Floats, gradients: Floats, logs: Floats, out: Floats
) -> None:
    count = count_links(links)
    for row in range(len(rows)):
        for turn in range(count):
            k = turn if forward else count - 1 - turn
            run_pass(links, k, Pass.FORWARD.value if forward else Pass.INVERSE.value, rows[row], out)
            copy(rows[row], out)
            if len(logs):
                logs[row] += run_pass(links, k, Pass.FORWARD.value, rows[row], out)
            if len(gradients):
                run_pass(links, k, Pass.PULL_BACK.value, gradients[row], out)
                copy(gradients[row], out)
