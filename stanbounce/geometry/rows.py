"""Calling a map's compiled passes, and carrying many rows through them in one call."""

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
from stanbounce.targets.native import integers_at
from stanbounce.threads.pool import in_parts


class Pass(IntEnum):
    """What `Map.passes` is asked to write to `out`."""

    FORWARD = 0  # The point of a position. It returns the log Jacobian determinant, less `log_volume`.
    PULL_BACK = 1  # The potential's gradient at the last forward position, from its gradient at the point.
    INVERSE = 2  # The position of a point.


FEWEST_SHARED = 1500  # Numbers. With fewer, even timing a few rows is a waste.
_NO_ROWS, _NO_LOGS = np.empty((0, 0)), np.empty(0)


def carry_rows(link: Callable[[], Integers], which: Pass, values: Floats) -> Floats:
    """The forward or the inverse pass. `link` gives the calling thread's own."""
    results = np.empty((rows := _rows(values)).shape)
    _share(link, which, (rows, results, _NO_ROWS, _NO_ROWS, _NO_LOGS))
    return results.reshape(values.shape)


def undo_rows(
    link: Callable[[], Integers], points: Floats, gradients: Floats | None
) -> tuple[Floats, Floats, Floats]:
    """The positions, the potential's gradients there if given those at the points, and log Jacobians."""
    rows, given, shape = _rows(points), _NO_ROWS if gradients is None else _rows(gradients), points.shape
    positions, pulled, logs = np.empty(rows.shape), np.empty(given.shape), np.empty(len(rows))
    _share(link, Pass.INVERSE, (rows, positions, given, pulled, logs))
    pulled = pulled if gradients is None else pulled.reshape(shape)
    return positions.reshape(shape), pulled, logs.reshape(shape[:-1])


def _rows(values: Floats) -> Floats:
    return as_floats(values.reshape(-1, values.shape[-1]))


def _share(link: Callable[[], Integers], which: Pass, arrays: tuple[Floats, ...]) -> None:
    """`arrays` are those of `_carry` that have a row for each point, or none."""
    count, size = arrays[0].shape
    own = link()  # Before any row is timed.
    if count * size < FEWEST_SHARED:
        _carry(own, which.value, np.empty(size), *arrays)
    else:
        in_parts(lambda part: _carry(link(), which.value, np.empty(size), *(a[part] for a in arrays)), count)


@compiled
def run_pass(link: int, which: Any, source: Floats, out: Floats) -> float:
    """`link` is the address of a map's."""
    arguments = link + 8, np.int64(which), source.ctypes.data, out.ctypes.data, len(out)
    return call_c_for_float(integers_at(link, 1)[0], arguments)


@compiled_entry
def _carry(
    link: Integers,
    which: int,
    point: Floats,
    rows: Floats,
    results: Floats,
    gradients: Floats,
    pulled: Floats,
    logs: Floats,
) -> None:
    address: Any = np.int64(link.ctypes.data)
    for row in range(len(rows)):
        run_pass(address, which, rows[row], results[row])
        if len(logs):
            logs[row] = run_pass(address, Pass.FORWARD.value, results[row], point)
        if len(gradients):
            run_pass(address, Pass.PULL_BACK.value, gradients[row], pulled[row])
