"""Finding the coordinates in which the density is discontinuous.

Over a short step, the change in the log density differs from the trapezoid rule on its gradient by a residual
of third order where the density is smooth, of first order over a kink, and of order one over a jump. So
only a jump's residual outlasts bisection.
"""

import heapq
import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from stanbounce.compilation.decorators import Floats, Integers
from stanbounce.dynamics.chain import ChainState
from stanbounce.warmup.probing import Prober, Probing

# A coordinate's roughness sums its jumps, each times the density there as a share of the line's highest.
LARGEST_JUMP = 2.0  # A larger one, or a wall, counts as this.
LEAST_ROUGHNESS = 0.04  # Of a coordinate that bounces.
BISECTIONS, WALL_BISECTIONS = 30, 8
# A line ends where its smooth part, the integral of the gradient, has fallen by this much. Without one, it
# ends where the density has fallen by this much, or after so many doublings.
SMOOTH_FALL, FLAT_FALL, MOST_DOUBLINGS = 4.0, 1000.0, 20
CHORDS, CHORD_LENGTH = 3, 2.0  # Along many coordinates at once: how many, and how far in their scales.
FEWEST_GROUPED = 32  # A parameter with so many coordinates is first tried by chords.


class Node(NamedTuple):
    distance: float
    log_density: float
    slope: float


@dataclass(frozen=True)
class Jumps:
    """The rough coordinates, and the range that the smooth part of the density allows to each."""

    state: ChainState
    coordinates: Integers
    roughness: Floats
    lower: Floats
    upper: Floats

    def joined(self, more: "Jumps") -> "Jumps":
        names = "coordinates", "roughness", "lower", "upper"
        order = np.argsort(np.append(self.coordinates, more.coordinates))
        return Jumps(self.state, *(np.append(getattr(self, n), getattr(more, n))[order] for n in names))


@dataclass(frozen=True)
class FindJumps(Probing):
    scale: Floats  # A rough one for each coordinate.
    owners: Integers  # The number of each coordinate's parameter, or -1 if it is not to be tried.
    walls: bool  # Whether trajectories meet one. Chords cannot tell a wall that matters from a far one.
    named: bool = False  # Whether to return every coordinate that is tried.

    result = Jumps

    def probe(self, prober: Prober, rng: np.random.Generator) -> Jumps:
        lines, found = _Lines(prober, self.state, self.scale, rng), []
        certain = self.walls or self.named
        if certain or lines.chords_jump(self.owners >= 0):
            for owner in np.unique(self.owners[self.owners >= 0]):
                members = self.owners == owner
                if certain or members.sum() < FEWEST_GROUPED or lines.chords_jump(members):
                    rows = np.array([(i, *lines.along(int(i))) for i in np.flatnonzero(members)])
                    rough = rows[:, 1] > LEAST_ROUGHNESS
                    # From one point, a jump can happen to be tiny. Its fellows vouch for it.
                    found += list(rows if self.named or rough.mean() > 0.5 else rows[rough])
        coordinates, *measures = np.array(found).reshape(-1, 4).T
        return Jumps(self.state, coordinates.astype(np.int64), *measures)


class _Lines:
    """Through one point."""

    def __init__(self, prober: Prober, state: ChainState, scale: Floats, rng: np.random.Generator) -> None:
        self.prober, self.state, self.scale, self.rng = prober, state, scale, rng
        self.direction = np.zeros(len(scale))

    def chords_jump(self, members: np.ndarray) -> bool:
        for _ in range(CHORDS):
            self.direction = self.scale * members * self.rng.standard_normal(len(members))
            start, end = self._start(), self._at(CHORD_LENGTH)
            end = end if math.isfinite(end.log_density) else self._edge(start, end)
            if self._roughness([start, end], -math.inf) > LEAST_ROUGHNESS:
                return True
        return False

    def along(self, coordinate: int) -> tuple[float, float, float]:
        """Its roughness and its range."""
        self.direction = np.where(np.arange(len(self.scale)) == coordinate, self.scale, 0.0)
        (below, low_wall), (above, high_wall) = self._outwards(-0.5), self._outwards(0.5)
        nodes = [*below[::-1], *above[1:]]
        top = max(node.log_density for node in nodes)
        walls = [nodes[0]] * low_wall + [nodes[-1]] * high_wall
        roughness = self._roughness(nodes, top) + LARGEST_JUMP * sum(_share(top, wall) for wall in walls)
        lower, upper = (
            self.state.point[coordinate] + self.scale[coordinate] * nodes[i].distance for i in (0, -1)
        )
        return roughness, lower, upper

    def _start(self) -> Node:
        return Node(0.0, self.state.log_density, float(self.state.point_gradient @ self.direction))

    def _at(self, distance: float) -> Node:
        log_density, gradient = self.prober(self.state.point + distance * self.direction)
        return Node(distance, float(log_density), float(gradient @ self.direction))

    def _outwards(self, distance: float) -> tuple[list[Node], bool]:
        """Also returns whether the last node is at a wall."""
        nodes, fall = [self._start()], 0.0
        for _ in range(MOST_DOUBLINGS):
            node = self._at(distance)
            if not math.isfinite(node.log_density):
                return [*nodes, self._edge(nodes[-1], node)], True
            fall = max(fall, 0.0) - _trapezoid(nodes[-1], node)
            nodes.append(node)
            if fall > SMOOTH_FALL or (not fall and nodes[0].log_density - node.log_density > FLAT_FALL):
                break
            distance *= 2
        return nodes, False

    def _edge(self, inside: Node, outside: Node) -> Node:
        """Bisections count once the inner end has moved. From afar, overflow looks like a wall."""
        first, left = inside, WALL_BISECTIONS
        for _ in range(8 * WALL_BISECTIONS):
            if not (left := left - (inside is not first)):
                break
            middle = self._at((inside.distance + outside.distance) / 2)
            inside, outside = (middle, outside) if math.isfinite(middle.log_density) else (inside, middle)
        return inside

    def _roughness(self, nodes: Sequence[Node], top: float) -> float:
        """What is left of the residuals, when the largest has been bisected again and again."""

        def piece(start: Node, end: Node) -> tuple[float, float, Node, Node]:
            residual = abs(end.log_density - start.log_density - _trapezoid(start, end))
            residual, share = (
                residual if residual < math.inf else 0.0,
                max(_share(top, start), _share(top, end)),
            )
            return -residual * share, min(residual, LARGEST_JUMP) * share, start, end

        pieces = sorted(piece(*pair) for pair in pairwise(nodes))
        for _ in range(BISECTIONS):
            if sum(piece[1] for piece in pieces) < LEAST_ROUGHNESS:
                break
            *_, start, end = heapq.heappop(pieces)
            middle = self._at((start.distance + end.distance) / 2)
            heapq.heappush(pieces, piece(start, middle))
            heapq.heappush(pieces, piece(middle, end))
        return sum(piece[1] for piece in pieces)


def _trapezoid(start: Node, end: Node) -> float:
    return 0.5 * (start.slope + end.slope) * (end.distance - start.distance)


def _share(top: float, node: Node) -> float:
    return 1.0 if node.log_density >= top else math.exp(node.log_density - top)
