"""The joint update of the latent values and the covariance, by symmetric splitting and the no-U-turn rule.

A step moves the covariance by half a step of leapfrog, the latent values by a whole step of exact bouncy
dynamics, and the covariance by another half. Each part is reversible and preserves volume, so the whole does.
The middle part conserves the energy, so only the leapfrog makes an error.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stanbounce.compilation.decorators import Floats
from stanbounce.dynamics.no_u_turn import DIVERGENCE, MAX_DEPTH
from stanbounce.gibbs.phylogenetic.covariance import CovarianceModel
from stanbounce.gibbs.phylogenetic.latent_target import Conditional
from stanbounce.gibbs.phylogenetic.tip_model import TipModel
from stanbounce.gibbs.runner import Scan
from stanbounce.run.bouncy_kernel import Motion


class Joint(NamedTuple):
    values: Floats
    scatter: Floats
    motion: Motion  # Of the latent values.
    position: Floats  # Of the covariance.
    momentum: Floats
    potential: float

    @property
    def energy(self) -> float:
        velocity, momentum = self.motion.velocity, self.momentum
        return (
            self.potential
            + 0.5 * float(velocity @ velocity + momentum @ momentum)
            + self.motion.inertia.sum()
        )


@dataclass(frozen=True)
class Splitting:
    tips: TipModel
    covariance: CovarianceModel
    conditional: Conditional
    latent_step: float
    covariance_step: float  # Of each half. The ratio of the two steps acts as the covariance's mass.

    def launch(self, values: Floats, position: Floats, rng: np.random.Generator) -> Joint:
        motion, scatter = self.conditional.launch(values), self.tips.scatter(values)
        potential, _ = self.covariance.potential(position, scatter)
        return Joint(values, scatter, motion, position, rng.standard_normal(len(position)), potential)

    def step(self, state: Joint, direction: int) -> Joint | None:
        """None if the energy runs away."""
        halfway = self._half_step(state, direction)
        # Bouncy dynamics under a wild covariance could take for ever. Either sign counts, as it must for the
        # way back to stop at the same place.
        if not abs(halfway.energy - state.energy) < DIVERGENCE:
            return None
        self.conditional.condition(state.values, self.covariance.matrices(halfway.position)[1])
        motion = self.conditional.simulate(state.motion, direction * self.latent_step)
        values = self.tips.with_latent(state.values, motion.position)
        moved = halfway._replace(values=values, scatter=self.tips.scatter(values), motion=motion)
        end = self._half_step(moved, direction)
        return end if abs(end.energy - halfway.energy) < DIVERGENCE else None

    def _half_step(self, state: Joint, direction: int) -> Joint:
        step = direction * self.covariance_step
        position, momentum, height = self.covariance.leapfrog(
            state.position, state.momentum, state.scatter, step
        )
        return state._replace(position=position, momentum=momentum, potential=height)

    def turned(self, earlier: Joint, later: Joint) -> bool:
        """Whether going on at either end would bring the two closer, in units that give unit masses."""
        latent = later.motion.position - earlier.motion.position
        speeds = 2 * self.covariance_step * self.covariance.scale / self.latent_step
        covariance = (later.position - earlier.position) / speeds
        return any(latent @ end.motion.velocity + covariance @ end.momentum < 0 for end in (earlier, later))


class _Stretch(NamedTuple):
    earlier: Joint
    later: Joint
    chosen: Joint
    log_weight: float


class NoUTurn:
    """One transition. States are chosen in proportion to `exp(-energy)`, favouring the newer half."""

    def __init__(self, splitting: Splitting, start: Joint, rng: np.random.Generator) -> None:
        self._splitting, self._start, self._rng, self._energy = splitting, start, rng, start.energy
        self._steps, self._acceptance, self._divergent = 0, 0.0, False

    def run(self) -> tuple[Joint, Scan]:
        whole = _Stretch(self._start, self._start, self._start, 0.0)
        for depth in range(MAX_DEPTH):
            direction = 1 if self._rng.random() < 0.5 else -1
            newer = self._grow(whole.later if direction > 0 else whole.earlier, direction, depth)
            if newer is None:
                break
            whole = self._join(whole, newer, direction, favour_newer=True)
            if self._splitting.turned(whole.earlier, whole.later):
                break
        steps, error = self._steps, whole.chosen.energy - self._energy
        time = steps * self._splitting.latent_step
        return whole.chosen, Scan(self._acceptance / steps, 5 * steps, 0, error, self._divergent, time)

    def _grow(self, end: Joint, direction: int, depth: int) -> _Stretch | None:
        """The next `2^depth` states, or None if they diverge or hold a U-turn."""
        if depth == 0:
            return self._leaf(end, direction)
        older = self._grow(end, direction, depth - 1)
        if older is None:
            return None
        newer = self._grow(older.later if direction > 0 else older.earlier, direction, depth - 1)
        if newer is None:
            return None
        both = self._join(older, newer, direction, favour_newer=False)
        return None if self._splitting.turned(both.earlier, both.later) else both

    def _leaf(self, end: Joint, direction: int) -> _Stretch | None:
        self._steps += 1
        state = self._splitting.step(end, direction)
        if state is None or not (error := state.energy - self._energy) < DIVERGENCE:
            self._divergent = True
            return None
        self._acceptance += math.exp(min(0.0, -error))
        return _Stretch(state, state, state, -error)

    def _join(self, older: _Stretch, newer: _Stretch, direction: int, favour_newer: bool) -> _Stretch:
        total = float(np.logaddexp(older.log_weight, newer.log_weight))
        shortfall = (older.log_weight if favour_newer else total) - newer.log_weight
        chosen = newer.chosen if shortfall < self._rng.standard_exponential() else older.chosen
        first, last = (older, newer) if direction > 0 else (newer, older)
        return _Stretch(first.earlier, last.later, chosen, total)
