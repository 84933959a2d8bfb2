"""A scan of the density along a line through a typical draw, and the components that would cover it.

A jump into such a component moves along that very line, so the scan measures just what the jump can reach.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stanbounce.compilation.decorators import Floats
from stanbounce.warmup.stages.tails.view import COVERED, LEAST_MASS, View

NODES = np.array(
    [0.75, 1.5, 2.25, 3, 3.75, 4.5, 5.5, 6.5, 8, 10, 12.5, 16, 21, 30]
)  # In standard deviations.
FAR_NODES = NODES[-1] * 2.0 ** np.arange(1, 21)  # For a density that is still high at the last of those.
CORE = 2.0  # Within this distance, the ratio of the density to the mixture's sets the level for the rest.
LEAST_VARIANCE = 4e-3  # A tail with this share of the line's is worth a component, however small its mass.
NEIGHBOURHOOD = 2.5  # A component covers the nodes within this factor of the worst one's distance.
WIDENING = 1.25  # Of a component, beyond the spread of what it covers.
LEAST_PROGRESS = 0.9  # A side is left when a component leaves more than this share of what was uncovered.
# A change in the gradient across the line which shows that the tail has a shape of its own there.
ACROSS = 1.0
ENDLESS = 0.1  # The share of the largest node's mass, at the last far node, that makes a line improper.
FAINT = 1e-12  # A tail that is wide in many directions has as little of its mass as this on any one line.


class _Grid(NamedTuple):
    places: Floats
    spacing: Floats
    squares: Floats  # Capped, since a tail may have no variance at all.
    core: np.ndarray

    @classmethod
    def of(cls, nodes: Floats) -> "_Grid":
        places = np.concatenate([-nodes[::-1], [0.0], nodes])
        return cls(places, np.gradient(places), np.minimum(places**2, NODES[-1] ** 2), np.abs(places) < CORE)


_NEAR, _FAR = _Grid.of(NODES), _Grid.of(np.concatenate([NODES, FAR_NODES]))


def unvisited(scans: Sequence["Scan"], drawn: Floats) -> float:
    """What parallel scans miss on average, where hardly any draws lie. `drawn` are the draws' places."""

    def by_node(places: Floats, weights: Floats | None = None) -> Floats:
        nodes = np.searchsorted((_FAR.places[1:] + _FAR.places[:-1]) / 2, places)
        return np.bincount(nodes, weights, len(_FAR.places)).astype(float)

    missed = np.mean([by_node(scan.places, scan.missed()) for scan in scans], axis=0)
    return float(np.maximum(missed - COVERED * by_node(drawn) / len(drawn), 0.0).sum())


class Scan:
    def __init__(self, view: View, foot: Floats, direction: Floats) -> None:
        self.view, self.foot, self.direction = view, foot, direction
        self._measure(_NEAR)
        badness = self._badness()
        if max(badness[0], badness[-1]) > 1:
            self._measure(_FAR)

    def _measure(self, grid: _Grid) -> None:
        self.places, self.spacing = grid.places, grid.spacing
        self.seen = self.view.look(self.foot + self.places[:, None] * self.direction)
        heights = self.seen.heights
        masses = np.exp(heights - heights.max()) * self.spacing
        self.masses = np.fmax(masses / masses.sum(), 0.0)  # Here and below, that clears NaN.
        self._core = grid.core & np.isfinite(heights)
        weights = np.exp(heights[self._core] - heights[self._core].max(initial=-np.inf))
        self._weights, self._total = weights, weights.sum()
        shares = grid.squares / (self.masses @ grid.squares * LEAST_VARIANCE)
        self._worth = self.view.share * np.maximum(1 / LEAST_MASS, shares)
        self._components = 0  # The number for which `_missed` holds. They are only ever added to.

    @property
    def endless(self) -> bool:
        return self.places[-1] > NODES[-1] and self.masses[[0, -1]].max() > ENDLESS * self.masses.max()

    def missed(self) -> Floats:
        """At each node, the share of the line's mass that the mixture does not cover."""
        if self._components != len(self.view.components):
            excess = self.view.excess(self.seen)
            level = excess[self._core] @ self._weights / self._total
            self._missed = self.masses * np.fmax(1 - COVERED * np.exp(level - excess), 0.0)
            self._components = len(self.view.components)
        return self._missed

    def _badness(self) -> Floats:
        """Of each node. A sum above 1 is worth a component."""
        return np.fmax(self.missed() * self._worth, 0.0)

    def cover(self, side: int) -> None:
        """Add components to the view, on the side of the core that has this sign."""
        view, last = self.view, np.inf
        while not view.full:
            badness = self._badness() * (side * self.places > 0)
            if not 1 < badness.sum() < LEAST_PROGRESS * last:
                return
            last, (mass, middle, width) = badness.sum(), self._moments(int(badness.argmax()))
            axes, stretch = self.direction[None], np.array([width])
            view.components.append(view.component(mass, middle * self.direction, axes, stretch))

    def departure(self, side: int) -> Floats | None:
        """The best uncovered position on a side, if the tail has a shape of its own across the line there."""
        missed = self.missed() * (side * self.places > 0)
        if not missed.sum() > FAINT:
            return None
        node = missed.argmax()
        # A tail that needs a component may bend further out, where this line has already left it.
        reach = NEIGHBOURHOOD if self._badness()[node] > 1 / NEIGHBOURHOOD else 1.0
        ratios = self.places / self.places[node]
        changes = (
            self.seen.gradients[(ratios >= 1) & (ratios <= reach)] - self.seen.gradients[len(ratios) // 2]
        )
        changes -= (changes @ self.direction)[:, None] * self.direction
        return self.seen.positions[node] if (np.vecdot(changes, changes) > ACROSS**2).any() else None

    def _moments(self, worst: int) -> tuple[float, float, float]:
        """Of what is uncovered around a node: its mass relative to the rest, its middle and a width."""
        ratios, missed = self.places / self.places[worst], self.missed()
        near = missed * (ratios > 1 / NEIGHBOURHOOD) * (ratios < NEIGHBOURHOOD)
        middle = near @ self.places / near.sum()
        variance = near @ (self.places - middle) ** 2 / near.sum() + self.spacing[worst] ** 2 / 6
        return near.sum() / max(1 - missed.sum(), FAINT), middle, WIDENING * np.sqrt(variance)
