"""One transition or one trajectory, from a position at which the target has not been evaluated."""

import numpy as np

from stanbounce.compilation.decorators import Floats, compiled_entry
from stanbounce.compilation.vectors import copy
from stanbounce.dynamics.chain import STATS, Record, StepAdaptation, run
from stanbounce.dynamics.faults import raise_if_failed
from stanbounce.dynamics.inertia import redraw_if_due
from stanbounce.dynamics.integrators import AnySystem, step
from stanbounce.dynamics.kernel import Kernel
from stanbounce.dynamics.potential import Phase, Tally, evaluate_at, new_phase, stopped
from stanbounce.errors import InitializationError
from stanbounce.targets.base import Handle


def one_transition(
    handle: Handle, kernel: Kernel, position: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats, int]:
    """The new point, its row of statistics, and the evaluations made."""
    system, phase, dimension = kernel.system(handle), new_phase(len(position)), len(position)
    _evaluate_start(handle, system, phase, position)
    record = Record(1, np.empty((1, dimension)), np.empty((0, dimension)), np.zeros((1, len(STATS))))
    run(system, kernel.travel(), StepAdaptation(), phase, kernel.space(system), rng, record)
    raise_if_failed(system.potential, handle)
    return record.points[0], record.stats[0], int(system.potential.tally[Tally.EVALUATIONS])


def trace(
    handle: Handle,
    system: AnySystem,
    phase: Phase,
    time: float,
    steps: int,
    refresh_steps: int,
    rng: np.random.Generator,
    positions: Floats,
) -> None:
    """Move `phase` and the inertia on by `time`. Unless `positions` is empty, it gets a row for each step."""
    _evaluate_start(handle, system, phase, phase.position)
    _trace(system, phase, time / steps, steps, refresh_steps, rng, positions)
    raise_if_failed(system.potential, handle)


def _evaluate_start(handle: Handle, system: AnySystem, phase: Phase, position: Floats) -> None:
    if not evaluate_at(system.potential, phase, position):
        raise_if_failed(system.potential, handle)
        reason = handle.last_rejection.strip() or "the log density or its gradient is not finite"
        raise InitializationError(f"The target has no density at the position: {reason}")


@compiled_entry
def _trace(
    system: AnySystem,
    phase: Phase,
    time: float,
    steps: int,
    refresh_steps: int,
    rng: np.random.Generator,
    positions: Floats,
) -> None:
    for taken in range(steps):
        redraw_if_due(system.inertia, taken, refresh_steps, rng)
        step(system, phase, time, taken > 0, rng)
        if stopped(system.potential):
            return
        if len(positions):
            copy(positions[taken], phase.position)
