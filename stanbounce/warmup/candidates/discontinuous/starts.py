"""Where the walkers start: the run's chains, and scouts.

A distant place for a jump can have no density given the smooth coordinates that suit this one. So where few
coordinates jump, scouts start from all over their ranges, and the maps are fitted to every walker's draws.
"""

from dataclasses import dataclass, replace

import numpy as np

from stanbounce.compilation.decorators import Floats, Integers
from stanbounce.dynamics.chain import ChainState
from stanbounce.dynamics.potential import evaluate_at, new_phase
from stanbounce.geometry.whitening import Whitening
from stanbounce.warmup.candidates.discontinuous.detection import Jumps
from stanbounce.warmup.lbfgs import Climber
from stanbounce.warmup.probing import Prober, Probing
from stanbounce.warmup.starts import BULK_GAIN, MAX_CLIMB, Arrival, first_stream
from stanbounce.warmup.task import Task

WALKERS, MOST_SCOUTED = 20, 32  # Chains and scouts together, and the most rough coordinates that get scouts.


@dataclass(frozen=True)
class Place(Probing):
    """Set the rough coordinates, and climb in the smooth ones.

    A walker that is not moved may be in a corner between walls, which only steps without a scale can leave.
    So it slice-samples the rough coordinates.
    """

    coordinates: Integers
    values: Floats
    widths: Floats  # Of their slices.
    scale: Floats

    result = Arrival

    def probe(self, prober: Prober, rng: np.random.Generator) -> Arrival:
        dimension, phase = len(self.scale), new_phase(len(self.scale))
        centre, scale = self.state.point.copy(), self.scale.copy()
        centre[self.coordinates], scale[self.coordinates] = self.values, 0.0
        potential = prober.potential_under(Whitening.diagonal(centre, scale))
        if not evaluate_at(potential, phase, np.zeros(dimension)):
            phase = self.state.phase()
        elif scale.any():
            Climber(prober, potential).climb(
                phase, np.ones(dimension), BULK_GAIN * np.count_nonzero(scale), MAX_CLIMB
            )
        prober.forgive()
        state = self.state.moved_to(phase, rng, 0)
        stayed = np.array_equal(state.point[self.coordinates], self.state.point[self.coordinates])
        for _ in range(3 if stayed else 0):
            for coordinate, width in zip(self.coordinates, self.widths, strict=True):
                state = _slice(prober, state, coordinate, width, rng)
        return Arrival(state)


def _slice(prober: Prober, state: ChainState, i: int, width: float, rng: np.random.Generator) -> ChainState:
    level, point = state.log_density - rng.exponential(), state.point.copy()
    ends = point[i] + width * (np.array([-1.0, 0.0]) + rng.random())
    for _ in range(50):
        point[i] = rng.uniform(*ends)
        log_density, gradient = prober(point)
        if log_density > level:
            return replace(state, point=point, point_gradient=gradient, log_density=float(log_density))
        ends[int(point[i] > state.point[i])] = point[i]
    return state


def placings(task: Task, states: list[ChainState], jumps: Jumps, scale: Floats) -> list[Place]:
    """Scouts form a Latin hypercube. Inits say where the user wants the chains, so then there are none."""
    rough, ranges = jumps.coordinates, jumps.upper - jumps.lower
    starts = [(state, state.point[rough]) for state in states]
    if len(rough) <= MOST_SCOUTED and not task.is_placed:
        count, seed = max(0, WALKERS - len(states)), task.seeds[0]
        seeds = [
            np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, i)) for i in range(count + 1)
        ]
        levels = np.linspace(-1, 1, count)  # Out to the ends, where a side with no data can be a mode.
        levels = np.tile(levels * np.abs(levels) ** 0.5, (len(rough), 1))
        values = (
            jumps.lower + ranges * (1 + np.random.default_rng(seeds.pop()).permuted(levels, axis=1).T) / 2
        )
        for i, (own, value) in enumerate(zip(seeds, values, strict=True)):
            starts.append((replace(states[i % len(states)], stream=first_stream(own), evaluations=0), value))
    widths = np.maximum(ranges / 2, 2 * scale[rough])
    return [Place(state, rough, values, widths, scale) for state, values in starts]
