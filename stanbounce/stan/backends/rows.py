"""A BridgeStan call at each row of an array, where a compiled loop would not repay its cost."""

from ctypes import byref, c_void_p
from typing import NamedTuple

import numpy as np

from stanbounce.stan.backends.bridgestan import Floats, Instance, captured_prints


class Rows(NamedTuple):
    values: Floats  # NaN where the call failed.
    failures: dict[int, str]  # Stan's message for each such row.
    printed: str


def unconstrained(instance: Instance, parameters: Floats) -> Rows:
    """The point of each row of the parameters' columns."""
    return _each(instance, "param_unconstrain", (), parameters, [instance.dimension])


def log_densities(instance: Instance, points: Floats) -> Rows:
    rows = _each(instance, "log_density_gradient", (True, True), points, [1, instance.dimension])
    return rows._replace(values=rows.values[:, 0].copy())


def _each(
    instance: Instance, function: str, flags: tuple[bool, ...], given: Floats, sizes: list[int]
) -> Rows:
    """`sizes` are those of the function's results, which are put side by side."""
    library, given = instance.library, np.ascontiguousarray(given, float)
    values, failures, message = np.empty((len(given), sum(sizes))), {}, c_void_p()
    arrays = [given, *np.split(values, np.cumsum(sizes)[:-1], axis=1)]
    addresses = np.column_stack([a.ctypes.data + a.strides[0] * np.arange(len(given)) for a in arrays])
    with captured_prints() as printed, library.exclusive():
        library.route_prints(printed)
        for i, arguments in enumerate(addresses.tolist()):
            if library.call[function](instance.pointer, *flags, *arguments, byref(message)):
                values[i], failures[i] = np.nan, library.take_message(message.value)
    return Rows(values, failures, printed.getvalue())
