"""Any list of maps, acting on some of the coordinates."""

from dataclasses import dataclass
from typing import Any

from stanbounce.compilation.decorators import Integers, as_integers, private_zeros
from stanbounce.geometry.map import Map, Pass
from stanbounce.geometry.whitening import NativeWhitening, Whitening, to_gradient, to_point, to_position
from stanbounce.targets.native import floats_at, integers_at


def _passes(table: Any, which: int, source: int, out: int, size: int) -> float:
    count = table[1]
    members, links = integers_at(table[0], count), integers_at(table[6], table[7])
    inner = NativeWhitening(floats_at(table[2], count), floats_at(table[4], count), links)
    before, scratch, after = (
        floats_at(table[8], count),
        floats_at(table[10], count),
        floats_at(table[12], count),
    )
    given, result, log_jacobian = floats_at(source, size), floats_at(out, size), 0.0
    sign = -1.0 if which == Pass.PULL_BACK.value else 1.0  # `to_gradient` takes the log density's.
    for m in range(count):
        before[m] = sign * given[members[m]]
    if which == Pass.FORWARD.value:
        log_jacobian = to_point(inner, before, scratch, after)
    elif which == Pass.PULL_BACK.value:
        to_gradient(inner, before, scratch, after)
    else:
        to_position(inner, before, scratch, after)
    for i in range(size):
        result[i] = given[i]
    for m in range(count):
        result[members[m]] = after[m]
    return log_jacobian


@dataclass(frozen=True)
class Subspace(Map):
    members: Integers
    inner: Whitening

    passes = _passes

    def arrays(self) -> list[Any]:
        return [as_integers(self.members), *self.inner.native(), *private_zeros(3, len(self.members))]

    def log_volume(self) -> float:
        return self.inner.log_volume()
