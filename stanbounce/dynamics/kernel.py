"""A choice of dynamics with all of its tuning."""

import math
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from stanbounce.compilation.decorators import Integers, private_zeros
from stanbounce.compilation.per_thread import once_per_thread
from stanbounce.dynamics.discontinuous import NO_SWEEPS, Sweeps, new_smooth_system, new_sweeping
from stanbounce.dynamics.exact.events import ExactSystem
from stanbounce.dynamics.exact.gaussian_surrogate import new_arcs
from stanbounce.dynamics.exact.local_factors import new_local
from stanbounce.dynamics.exact.log_concave import DensityLine, new_density_line, new_logistic_line
from stanbounce.dynamics.exact.truncated_gaussian import Particle, new_particle
from stanbounce.dynamics.exact.zigzag import Zigzag, new_zigzag
from stanbounce.dynamics.flows import Surrogate
from stanbounce.dynamics.hops import Hops, new_hops
from stanbounce.dynamics.inertia import new_inertia
from stanbounce.dynamics.integrators import AnySystem, System, Traits, new_lengths
from stanbounce.dynamics.mixture_proposal import Mixture, new_mixture
from stanbounce.dynamics.moves import Moves, is_excursion
from stanbounce.dynamics.no_u_turn import MAX_DEPTH, new_tree
from stanbounce.dynamics.noise import NUDGES
from stanbounce.dynamics.potential import new_phase, new_phases, new_potential
from stanbounce.dynamics.program_surrogate import new_guided_system
from stanbounce.dynamics.transition import Travel, Workspace
from stanbounce.geometry.clusters import Clusters
from stanbounce.geometry.mixture import Component
from stanbounce.geometry.subspace import Subspace
from stanbounce.geometry.warp.transform import Warp
from stanbounce.geometry.whitening import Whitening
from stanbounce.targets.base import Handle
from stanbounce.targets.gaussian import NativeQuadratic
from stanbounce.targets.logistic import NativeLogistic
from stanbounce.targets.matrix import Storage

EXCURSION_JITTER = 0.5  # Of its travel time.
MAX_STEPS = 2**MAX_DEPTH - 1  # In a draw, as under Stan's greatest tree depth.
_NO_TREE = new_tree(1, 1)


@dataclass(frozen=True)
class Mode:
    """Another mode's tuning."""

    whitening: Whitening
    step_size: float
    travel_time: float


@dataclass(frozen=True)
class Kernel:
    """Checkpoints store these fields by name: a new one needs a default, and none may change its meaning."""

    surrogate: str  # "flat", "gaussian", "target", or "program" for the one that comes with the handle
    integrator: str
    inertia: str  # "single", "coordinate", "blocks" or "factor"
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
    no_u_turn: bool = False  # Whether that rule ends each trajectory, in place of `travel_time`.
    refresh_steps: int = 0  # Inertia is drawn afresh after every so many steps; never if 0.
    markov: bool = False  # Exact events come from the Poisson process that is the limit of such refreshment.
    refresh_rate: float = 0.0  # Of the velocity, in a Markov process.
    stiffness: float = 0.0  # A bound on the Hessian of `U_dif`, for exact events under a Gaussian surrogate.
    # The next seven are for steps under a built-in surrogate. `moves.py` describes them.
    other_modes: tuple[Mode, ...] = ()
    components: tuple[Component, ...] = ()  # Each mode's core, and then the tails. None stands for one core.
    excursion_share: float = 0.0
    excursion_step: float = 1.0
    excursion_time: float = 1.0
    clusters: tuple[Clusters, ...] = ()
    jumps: int = 1  # After each trajectory, between the components and in each block of clusters.
    sweeps: Sweeps = NO_SWEEPS  # Over discontinuous coordinates. With any, none of those seven has a meaning.
    draw_budget: int = 2**40  # Evaluations, shared evenly among the transitions of a draw.

    @property
    def whitenings(self) -> tuple[Whitening, ...]:
        return (self.whitening, *(mode.whitening for mode in self.other_modes))

    @property
    def has_sweeps(self) -> bool:
        return len(self.sweeps.coordinates) > 0

    def is_excursion(self, number: int) -> bool:
        """Of a chain's transition with that number."""
        return cast(Any, is_excursion).py_func(self.excursion_share, number)

    def describe(self) -> dict[str, Any]:
        has_steps = self.integrator != "exact" or self.no_u_turn
        subspace = self.whitening.part(Subspace)
        smooth = subspace.inner if subspace else self.whitening
        maps = self.whitening.maps[: -1 if self.has_sweeps else None]  # The last is then the identity.
        maps = sum((smooth.maps if map_ is subspace else (map_,) for map_ in maps), ())
        described = {
            "surrogate": self.surrogate,
            "integrator": self.integrator,
            "inertia": self.inertia,
            "metric": self.metric,
            "rank": smooth.rank,
            "warp": smooth.part(Warp) is not None,
            "maps": " ".join(type(map_).__name__.lower().replace("lowrank", "low-rank") for map_ in maps),
            "step_size": float(self.step_size) if has_steps else None,
            "travel_time": "no-u-turn" if self.no_u_turn else float(self.travel_time),
            "transitions_per_draw": int(self.transitions_per_draw),
        }
        if self.other_modes:
            described["modes"] = len(self.whitenings)
        if (tails := len(self.components) - len(self.whitenings)) > 0:
            described["tails"] = tails
        if (hops := int(self.jumps) * (1 + len(self.clusters))) > 1:
            described["hops"] = hops
        if self.markov:
            described |= {"refresh_interval": 0.0, "refresh_rate": float(self.refresh_rate)}
        elif self.refresh_steps:
            described["refresh_interval"] = float(self.refresh_steps * self.step_size)
        return described

    @once_per_thread
    def _proposals(self) -> tuple[Mixture, Hops]:
        return new_mixture(self.whitenings, self.components), new_hops(self.clusters, len(self.blocks))

    def system(self, handle: Handle) -> AnySystem:
        if self.integrator == "exact":
            return self._exact_system(handle)
        if self.surrogate == "program":
            return new_guided_system(handle, self.whitening, new_inertia(self.blocks))
        if self.has_sweeps:
            return new_smooth_system(handle, self.whitening, self.sweeps)
        dimension = len(self.blocks)
        smooth, delayed = self.surrogate == "target", self.integrator == "delayed"
        return System(
            Traits(evaluates_ends=smooth or delayed, corrected=not delayed, bounces=not smooth),
            new_potential(handle, self.whitening),
            new_inertia(self.blocks),
            Surrogate[self.surrogate.upper()].value,
            delayed,
            self.metric != "unit",
            new_phase(dimension),
            private_zeros(dimension),
            new_lengths(),
        )

    def _exact_system(self, handle: Handle) -> ExactSystem:
        events = self._events(handle)
        traits = Traits(
            evaluates_ends=isinstance(events, DensityLine) or self.surrogate == "gaussian",
            corrected=handle.structure_is_inferred and isinstance(events, Particle | Zigzag),
            exact=True,
            unit_speed=self.inertia == "coordinate",
        )
        inertia = new_inertia(np.arange(len(events.ceiling)) if self.inertia == "factor" else self.blocks)
        potential = new_potential(handle, self.whitening)
        return ExactSystem(traits, potential, inertia, bool(self.markov), float(self.refresh_rate), events)

    def _events(self, handle: Handle) -> Any:
        """The quickest way to find this kernel's events that the target's structure allows."""
        structure, dimension = handle.structure, len(self.blocks)
        if self.surrogate == "gaussian":
            return new_arcs(self.stiffness, dimension)
        if self.inertia == "factor":
            return new_local(structure)
        if self.whitening.rank == 0 and isinstance(structure, NativeQuadratic):
            sparse = structure.precision.storage == Storage.SPARSE
            if self.inertia == "coordinate" and (sparse or not self.markov):
                return new_zigzag(structure)
            return new_particle(structure)
        if self.whitening.rank == 0 and isinstance(structure, NativeLogistic):
            return new_logistic_line(structure)
        return new_density_line(handle.walls, self.whitening)

    def space(self, system: AnySystem) -> Any:
        """What a transition works in. Its type selects the rule that ends a trajectory."""
        dimension, blocks = len(self.blocks), len(system.inertia.level)
        if self.no_u_turn and not isinstance(system, System):
            return new_tree(dimension, blocks)
        proposal, ghost, saved = new_phases(3, dimension)
        workspace = Workspace(proposal, ghost, *private_zeros(2, blocks))
        if self.has_sweeps:
            return new_sweeping(workspace, self.sweeps)
        if not isinstance(system, System):
            return workspace
        others = ((m.step_size / self.step_size, m.travel_time / self.travel_time) for m in self.other_modes)
        paces = np.array([(1.0, 1.0), *others])
        excursion = self.travel()._replace(
            step_size=float(self.excursion_step),
            travel_time=float(self.excursion_time),
            time_jitter=EXCURSION_JITTER,
        )
        tree = new_tree(dimension, blocks) if self.no_u_turn else _NO_TREE
        share, rule = float(self.excursion_share), (bool(self.no_u_turn), tree)
        return Moves(workspace, *self._proposals(), paces, share, excursion, saved, int(self.jumps), *rule)

    def travel(self) -> Travel:
        exact = self.integrator == "exact"
        jumps = self.jumps * ((len(self.components) > 1) + len(self.clusters))
        spared = jumps + NUDGES + 1 if jumps else 0
        budget = max(1, int(self.draw_budget // self.transitions_per_draw - spared))
        return Travel(
            float(self.step_size),
            float(self.travel_time),
            float(self.step_jitter),
            float(self.time_jitter),
            0 if exact or self.refresh_steps else int(self.max_halvings),  # A random path cannot be retraced.
            math.inf if exact else float(self.energy_tolerance),
            min(int(self.max_steps), budget),
            int(self.refresh_steps),
            budget,
        )
