"""A run of transitions, from a state that holds all that the chain needs to go on."""

import math
import threading
from dataclasses import dataclass, replace
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numba import typeof
from numpy.typing import NDArray

from stanbounce.compilation.borrowing import by_address
from stanbounce.compilation.decorators import Floats, compiled, compiled_entry
from stanbounce.compilation.per_thread import once_per_thread
from stanbounce.compilation.vectors import copy, dot
from stanbounce.dynamics.faults import raise_if_failed
from stanbounce.dynamics.integrators import AnySystem, System
from stanbounce.dynamics.kernel import Kernel
from stanbounce.dynamics.potential import Phase, Sparing, Tally, new_phase, pull_back, stopped
from stanbounce.dynamics.transition import Travel, transition, with_step_size
from stanbounce.geometry.whitening import Whitening
from stanbounce.targets.base import Handle
from stanbounce.targets.native import call_density

# Over the transitions of one draw: the mean accept_stat, the total counts, the largest energy error and the
# last log ratio.
STATS: dict[str, type] = {
    "lp": np.float64,
    "accept_stat": np.float64,
    "step_size": np.float64,
    "n_evaluations": np.int64,
    "n_bounces": np.int64,
    "energy_error": np.float64,
    "divergent": np.bool_,
    "energy": np.float64,  # At the draw, without the inertia.
    "n_undefined": np.int64,
    "log_ratio": np.float64,
}
LP, ACCEPT_STAT, STEP_SIZE, N_EVALUATIONS, N_BOUNCES, ENERGY_ERROR, DIVERGENT = range(7)
ENERGY, N_UNDEFINED, LOG_RATIO = range(7, len(STATS))

_thread = threading.local()


@dataclass(frozen=True)
class ChainState:
    """Checkpoints store these fields by name."""

    position: Floats  # Under the whitening of the kernel that is to run.
    point: Floats
    point_gradient: Floats  # NaN if the chain last asked for the density alone.
    log_density: float
    stream: NDArray[np.uint64]  # PCG64's state and increment, each as high and low words.
    evaluations: int

    def under(self, whitening: Whitening) -> "ChainState":
        position = whitening.to_positions(self.point)
        return ChainState(
            position, self.point, self.point_gradient, self.log_density, self.stream, self.evaluations
        )

    def with_gradient(self, handle: Handle) -> "ChainState":
        """This is not counted, or the count would depend on how the chain is cut."""
        if not (len(self.point) and math.isnan(self.point_gradient[0])):
            return self
        return replace(self, point_gradient=call_density(handle, self.point)[1:])

    def phase(self) -> Phase:
        phase = new_phase(len(self.point))
        phase.position[:], phase.point[:] = self.position, self.point
        phase.point_gradient[:], phase.log_density[0] = self.point_gradient, self.log_density
        return phase

    def moved_to(self, phase: Phase, rng: np.random.Generator, evaluations: int) -> "ChainState":
        return ChainState(
            phase.position.copy(),
            phase.point.copy(),
            phase.point_gradient.copy(),
            float(phase.log_density[0]),
            save_stream(rng),
            self.evaluations + int(evaluations),
        )


@dataclass(frozen=True)
class Segment:
    state: ChainState  # Where the chain ended.
    points: Floats  # (draw, dimension)
    point_gradients: Floats  # The same shape when warm-up asks for them, and otherwise empty.
    stats: Floats  # (draw, len(STATS))
    turned_back: int = 0  # As `Tally` counts them.


class StepAdaptation(NamedTuple):
    """Warm-up's rule for the step size: `log(step) += gain * (accept_stat - aim)` after each transition."""

    gain: float = 0.0
    aim: float = 0.0
    largest: float = math.inf


@by_address
class Record(NamedTuple):
    transitions_per_draw: int
    points: Floats
    point_gradients: Floats
    stats: Floats


class _Generator(np.random.Generator):
    _numba_type_ = typeof(np.random.default_rng(0))  # Working that out would be half the cost of a call.


def save_stream(rng: np.random.Generator) -> NDArray[np.uint64]:
    state = rng.bit_generator.state["state"]
    return np.array([*divmod(state["state"], 1 << 64), *divmod(state["inc"], 1 << 64)], np.uint64)


def open_stream(stream: NDArray[np.uint64]) -> np.random.Generator:
    """This thread's generator, set to a saved state. Building a new one costs as much as many transitions."""
    if not hasattr(_thread, "rng"):
        _thread.rng = _Generator(np.random.PCG64(0))
    words = stream.tolist()
    state = {"state": words[0] << 64 | words[1], "inc": words[2] << 64 | words[3]}
    _thread.rng.bit_generator.state = {
        "bit_generator": "PCG64",
        "state": state,
        "has_uint32": 0,
        "uinteger": 0,
    }
    return _thread.rng


def advance(
    handle: Handle,
    kernel: Kernel,
    state: ChainState,
    draws: int,
    thin: int = 1,
    adaptation: StepAdaptation | None = None,
    done: int = 0,
) -> Segment:
    """The next draws of a chain that has `done` so many. They are the same however it is cut into calls.

    Warm-up passes `adaptation`, and then gets the gradients too, and `lp` on the scale of the points.
    """
    dimension = len(state.point)
    record = Record(
        int(kernel.transitions_per_draw * thin),
        np.empty((draws, dimension)),
        np.empty((0 if adaptation is None else draws, dimension)),
        np.full((draws, len(STATS)), 0.0),  # Adding to `np.zeros` would fault on each page twice.
    )
    if dimension == 0:
        record.stats[:, LP], record.stats[:, ACCEPT_STAT] = state.log_density, 1.0
        record.stats[:, ENERGY] = -state.log_density
        return Segment(state, *record[1:])
    sparing = adaptation is None and kernel.integrator == "delayed" and handle.spares_gradient
    number = done * record.transitions_per_draw
    needs_gradient = not sparing or kernel.is_excursion(number)
    current = (state.with_gradient(handle) if needs_gradient else state).phase()
    (system, space), rng = _prepared(kernel, handle), open_stream(state.stream)
    system.potential.tally[Tally.SPARING] = Sparing.ALWAYS if sparing else Sparing.NEVER
    system.potential.tally[Tally.TRANSITIONS] = number
    run(system, kernel.travel(), adaptation or StepAdaptation(), current, space, rng, record)
    raise_if_failed(system.potential, handle)
    if sparing:
        current.point_gradient[:] = np.nan
    if adaptation is None and handle.log_jacobian is not None:
        record.stats[:, LP] += handle.log_jacobian(record.points)
    tally = system.potential.tally.tolist()
    return Segment(
        state.moved_to(current, rng, tally[Tally.EVALUATIONS]), *record[1:], tally[Tally.TURNED_BACK]
    )


@once_per_thread
def _kept(_kernel: Kernel) -> WeakKeyDictionary[Handle, tuple[AnySystem, Any]]:
    return WeakKeyDictionary()


def _prepared(kernel: Kernel, handle: Handle) -> tuple[AnySystem, Any]:
    """A system and a space. Building them costs a hundred transitions, so chains take turns with one pair.

    Only the tally carries over from one stepped transition to the next.
    """
    kept = _kept(kernel)
    if handle in kept:
        kept[handle][0].potential.tally[:] = 0
        return kept[handle]
    system = kernel.system(handle)
    pair = system, kernel.space(system)
    if isinstance(system, System):
        kept[handle] = pair
    return pair


@compiled_entry
def run(
    system: AnySystem,
    travel: Travel,
    adaptation: StepAdaptation,
    current: Phase,
    space: Any,
    rng: np.random.Generator,
    record: Record,
) -> None:
    _fill(system, travel, adaptation, current, space, rng, record)


@compiled
def _fill(
    system: AnySystem,
    travel: Travel,
    adaptation: StepAdaptation,
    current: Phase,
    space: Any,
    rng: np.random.Generator,
    record: Record,
) -> None:
    pull_back(system.potential, current)
    tally = system.potential.tally
    for draw in range(len(record.stats)):
        stats = record.stats[draw]
        evaluations, bounces = tally[Tally.EVALUATIONS.value], tally[Tally.BOUNCES.value]
        for _ in range(record.transitions_per_draw):
            undefined = tally[Tally.UNDEFINED.value]
            outcome = transition(space, system, travel, current, rng)
            if stopped(system.potential):
                return
            stats[ACCEPT_STAT] += outcome.accept_stat
            if not abs(outcome.energy_error) <= abs(stats[ENERGY_ERROR]):
                stats[ENERGY_ERROR] = outcome.energy_error
            if outcome.divergent:
                stats[DIVERGENT] = 1.0
            else:
                stats[N_UNDEFINED] += tally[Tally.UNDEFINED.value] - undefined
            stats[LOG_RATIO] = outcome.log_ratio
            if adaptation.gain > 0.0:
                pull = math.exp(adaptation.gain * (outcome.accept_stat - adaptation.aim))
                travel = with_step_size(travel, min(travel.step_size * pull, adaptation.largest))
        stats[ACCEPT_STAT] /= record.transitions_per_draw
        stats[LP], stats[STEP_SIZE] = current.log_density[0], travel.step_size
        stats[ENERGY] = current.potential[0] + 0.5 * dot(current.velocity, current.velocity)
        stats[N_EVALUATIONS] = tally[Tally.EVALUATIONS.value] - evaluations
        stats[N_BOUNCES] = tally[Tally.BOUNCES.value] - bounces
        copy(record.points[draw], current.point)
        if len(record.point_gradients):
            copy(record.point_gradients[draw], current.point_gradient)
