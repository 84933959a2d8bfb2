"""A mixture that stands for a posterior with several modes, or with mass beyond its core.

Each mode has a whitening of its own. Each component is a Gaussian in the whitened positions of one mode: the
standard one for its core, and a shifted and stretched one for each part of a tail.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from stanbounce.compilation.decorators import Floats
from stanbounce.geometry.low_rank import LowRank
from stanbounce.geometry.whitening import Whitening

# A position that comes back from its point less closely than this has been lost to rounding.
ROUND_TRIP = 1e-3


@dataclass(frozen=True)
class Component:
    """Checkpoints store these fields by name."""

    mode: int
    weight: float  # Relative to the others.
    centre: Floats
    shape: LowRank

    @classmethod
    def core(cls, mode: int, weight: float, dimension: int) -> "Component":
        return cls(mode, weight, np.zeros(dimension), LowRank.none(dimension))

    def place(self, standard: Floats) -> Floats:
        return self.centre + self.shape.apply(standard)

    def log_density(self, positions: Floats) -> Floats:
        """With its weight, and without the Gaussian's constant."""
        standard = self.shape.invert(positions - self.centre) if self.shape else positions - self.centre
        return self._log_height - 0.5 * np.vecdot(standard, standard)

    @cached_property
    def _log_height(self) -> float:
        return float(np.log(self.weight)) - self.shape.log_volume()

    def pull(self, positions: Floats) -> Floats:
        """Minus the gradient of `log_density`."""
        offsets = positions - self.centre
        return self.shape.invert(self.shape.invert(offsets)) if self.shape else offsets


class Located(NamedTuple):
    """Points, as one mode sees them."""

    positions: Floats
    log_jacobian: Floats  # With the log volume.


def locate(whitening: Whitening, points: Floats) -> Located:
    positions, log_jacobian = whitening.locate(points)
    return Located(positions, log_jacobian + whitening.log_volume())


def log_densities(components: Sequence[Component], views: Sequence[Located]) -> Floats:
    """(component, point), on the target's scale, from each mode's view of the points."""
    found = np.array([c.log_density(views[c.mode].positions) for c in components])
    found -= np.array([view.log_jacobian for view in views])[[c.mode for c in components]]
    return np.fmax(found, -np.inf)  # Which is what NaN becomes.


def log_mixture(components: Sequence[Component], views: Sequence[Located]) -> Floats:
    return np.logaddexp.reduce(log_densities(components, views), axis=0)
