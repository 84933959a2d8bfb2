"""A choice of dynamics with all of its tuning."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stanbounce.compiled import Integers
from stanbounce.dynamics.flows import Surrogate
from stanbounce.dynamics.inertia import new_inertia
from stanbounce.dynamics.integrators import Integrator, System
from stanbounce.dynamics.potential import new_phase, new_potential
from stanbounce.dynamics.transition import Travel
from stanbounce.dynamics.whitening import Whitening
from stanbounce.targets.base import Handle


@dataclass(frozen=True)
class Kernel:
    """Checkpoints store these fields by name: a new one needs a default, and none may change its meaning."""

    surrogate: str
    integrator: str
    inertia: str  # "single", "coordinate" or "blocks"
    blocks: Integers  # The inertia that each coordinate draws on.
    metric: str
    whitening: Whitening
    step_size: float
    travel_time: float  # The mean: the number of steps is rounded up or down at random.
    step_jitter: float = 0.0  # Each transition scales the step by a uniform factor within this of 1.
    time_jitter: float = 0.0  # The same for the travel time.
    transitions_per_draw: int = 1
    max_halvings: int = 5  # Of the step, in a trajectory that is unstable.
    energy_tolerance: float = 5.0  # The range of the energy beyond which a trajectory is unstable.
    max_steps: int = 2**40  # Before any halving.

    def describe(self) -> dict[str, Any]:
        return {
            "surrogate": self.surrogate,
            "integrator": self.integrator,
            "inertia": self.inertia,
            "metric": self.metric,
            "rank": self.whitening.rank,
            "step_size": float(self.step_size),
            "travel_time": float(self.travel_time),
            "transitions_per_draw": int(self.transitions_per_draw),
        }

    def system(self, handle: Handle) -> System:
        dimension = len(self.blocks)
        return System(
            Surrogate[self.surrogate.upper()].value,
            Integrator[self.integrator.upper()].value,
            self.metric != "unit",
            new_potential(handle, self.whitening),
            new_inertia(self.blocks),
            new_phase(dimension),
            np.zeros(dimension),
        )

    def travel(self) -> Travel:
        return Travel(
            float(self.step_size),
            float(self.travel_time),
            float(self.step_jitter),
            float(self.time_jitter),
            int(self.max_halvings),
            float(self.energy_tolerance),
            int(self.max_steps),
        )
