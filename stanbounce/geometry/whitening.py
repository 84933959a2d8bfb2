"""A whitening: maps in a row, from whitened positions to the target's own scale.

It is both the metric and the Gaussian surrogate.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from stanbounce.compilation.decorators import Floats, Integers, as_floats, compiled
from stanbounce.compilation.per_thread import once_per_thread
from stanbounce.files.records import from_arrays, members_from_arrays
from stanbounce.geometry.diagonal import Diagonal
from stanbounce.geometry.low_rank import LowRank
from stanbounce.geometry.map import LatentMap, Map, Whitened
from stanbounce.geometry.rows import Pass, run_pass, undo_rows
from stanbounce.targets.native import Table

_Map = TypeVar("_Map", bound=Map)


class NativeWhitening(NamedTuple):
    """A last map that is diagonal is held apart: it needs no call, and exact events read it."""

    centre: Floats
    scale: Floats
    links: Integers  # The address and the size of each other map's link, and then zeros.


@dataclass(frozen=True)
class Whitening:
    maps: tuple[Map, ...]  # A position passes through them in this order. One at least is diagonal.

    @classmethod
    def of(cls, *maps: Map | None) -> "Whitening":
        """Without any that is None or empty."""
        return cls(tuple(filter(None, maps)))

    @classmethod
    def diagonal(cls, centre: Floats, scale: Floats) -> "Whitening":
        return cls((Diagonal(centre, scale),))

    @classmethod
    def unit(cls, dimension: int) -> "Whitening":
        return cls.diagonal(np.zeros(dimension), np.ones(dimension))

    def part(self, kind: type[_Map]) -> _Map | None:
        """The outermost map of a kind."""
        return next((map_ for map_ in reversed(self.maps) if isinstance(map_, kind)), None)

    @cached_property
    def outer(self) -> LatentMap | None:
        return next((map_ for map_ in reversed(self.maps) if isinstance(map_, LatentMap)), None)

    @property
    def centre(self) -> Floats:
        return self._diagonal.centre

    @property
    def scale(self) -> Floats:
        return self._diagonal.scale

    @cached_property
    def stretch(self) -> LowRank:
        return self.part(LowRank) or LowRank.none(len(self.scale))

    @property
    def rank(self) -> int:
        return len(self.stretch)

    @cached_property
    def _diagonal(self) -> Diagonal:
        diagonal = self.part(Diagonal)
        assert diagonal is not None
        return diagonal

    def log_volume(self) -> float:
        """The constant that completes `Whitened.log_jacobian` to the log Jacobian determinant."""
        return self._log_volume

    @cached_property
    def _log_volume(self) -> float:
        return sum(map_.log_volume() for map_ in self.maps)

    def to_points(self, positions: Floats) -> Floats:
        for map_ in self.maps:
            positions = map_.apply(positions)
        return positions

    def to_positions(self, points: Floats) -> Floats:
        for map_ in reversed(self.maps):
            points = map_.invert(points)
        return points

    def whiten(self, points: Floats, point_gradients: Floats) -> Whitened:
        gradients, log_jacobian = -point_gradients, np.zeros(points.shape[:-1])
        for map_ in reversed(self.maps):
            points, gradients, more = map_.undo(points, gradients)
            log_jacobian += more
        return Whitened(points, gradients, log_jacobian)

    def locate(self, points: Floats) -> tuple[Floats, Floats]:
        """The positions and the log Jacobians that `whiten` gives."""
        log_jacobian = np.zeros(points.shape[:-1])
        for map_ in reversed(self.maps):
            if map_.linear:
                points = map_.invert(points)
            else:
                points, _, more = undo_rows(map_.shared_link, points, None)
                log_jacobian += more
        return points, log_jacobian

    @once_per_thread
    def native(self) -> NativeWhitening:
        *called, last = self.maps
        if not isinstance(last, Diagonal):
            called, last = list(self.maps), Diagonal(np.zeros(len(self.scale)), np.ones(len(self.scale)))
        repeats = len(set(map(id, called))) < len(called)
        links = [map_.link() if repeats else map_.shared_link() for map_ in called]
        return NativeWhitening(as_floats(last.centre), as_floats(last.scale), Table([*links, 0, 0]).slots)

    @classmethod
    def from_stored(cls, arrays: Mapping[str, Any], prefix: str) -> "Whitening":
        kinds = {kind.__name__: kind for kind in (*Map.__subclasses__(), *LatentMap.__subclasses__())}
        if prefix + "centre" not in arrays:
            return cls(members_from_arrays(kinds.values(), arrays, prefix + "maps."))
        # Format 1 has the fields of a diagonal and a stretch, a warp that may be empty, and their order.
        diagonal, stretch = (from_arrays(kind, arrays, prefix) for kind in (Diagonal, LowRank))
        warped = len(arrays.get(prefix + "warp.skew", ())) > 0
        warp = from_arrays(kinds["Warp"], arrays, prefix + "warp.") if warped else None
        inner = (stretch, warp) if arrays.get(prefix + "warps_last", False) else (warp, stretch)
        return cls.of(*inner, diagonal)


@compiled
def _count_links(links: Integers) -> int:
    count = 0
    while links[2 * count] != 0:
        count += 1
    return count


@compiled
def to_point(whitening: NativeWhitening, position: Floats, scratch: Floats, point: Floats) -> float:
    """Set `point`, and return the log Jacobian determinant, less the log volume."""
    log_jacobian, source, count = 0.0, position, _count_links(whitening.links)
    for k in range(count):
        out = scratch if (count - k) % 2 else point  # The last loop vectorises only if it is not in place.
        log_jacobian += run_pass(whitening.links[2 * k], Pass.FORWARD.value, source, out)
        source = out
    for i in range(len(point)):
        point[i] = whitening.centre[i] + whitening.scale[i] * source[i]
    return log_jacobian


@compiled
def to_gradient(whitening: NativeWhitening, point_gradient: Floats, scratch: Floats, out: Floats) -> None:
    """The gradient of the potential at the position that `to_point` was last given."""
    count = _count_links(whitening.links)
    source, other = (scratch, out) if count % 2 else (out, scratch)  # So that the last pass writes to `out`.
    for i in range(len(source)):
        source[i] = -whitening.scale[i] * point_gradient[i]
    for k in range(count - 1, -1, -1):
        run_pass(whitening.links[2 * k], Pass.PULL_BACK.value, source, other)
        source, other = other, source


@compiled
def to_position(whitening: NativeWhitening, point: Floats, scratch: Floats, position: Floats) -> None:
    count = _count_links(whitening.links)
    source, other = (scratch, position) if count % 2 else (position, scratch)
    for i in range(len(source)):
        source[i] = (point[i] - whitening.centre[i]) / whitening.scale[i]
    for k in range(count - 1, -1, -1):
        run_pass(whitening.links[2 * k], Pass.INVERSE.value, source, other)
        source, other = other, source
