"""Any list of maps, acting on some of the coordinates."""

from dataclasses import dataclass

from stanbounce.compilation.decorators import Integers, private_zeros
from stanbounce.compilation.layout import derived
from stanbounce.geometry.map import Map, Pass
from stanbounce.geometry.whitening import Whitening, to_gradient, to_point, to_position
from stanbounce.targets.native import floats_at


def _passes(subspace: "Subspace", which: int, source: int, out: int, size: int) -> float:
    members, inner, count = subspace.members, subspace.native, len(subspace.members)
    before, scratch, after = subspace.work[0], subspace.work[1], subspace.work[2]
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

    native = derived(lambda self: self.inner.native())
    work = derived(lambda self: private_zeros(3, len(self.members)))
    passes = _passes

    def log_volume(self) -> float:
        return self.inner.log_volume()
