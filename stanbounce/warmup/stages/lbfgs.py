"""A quick way from a far-off start to the bulk: limited-memory BFGS, stopped early.

SciPy's optimisers give up where the model rejects a point, and hold the GIL. The result is only a place to
start from, since a hierarchical posterior may have no mode.
"""

from typing import Any, NamedTuple

import numpy as np

from stanbounce.compilation.borrowing import by_address
from stanbounce.compilation.decorators import Floats, compiled, compiled_entry
from stanbounce.compilation.vectors import add_scaled, copy, dot, set_scaled
from stanbounce.dynamics.potential import Phase, Potential, copy_phase, evaluate, new_phase, stopped

MEMORY = 20
MAX_BACKTRACKS = 40
PATIENCE = 4  # Iterations over which progress is judged.


class _Limits(NamedTuple):
    enough: float
    iterations: int


@by_address
class _Memory(NamedTuple):
    moves: Floats  # (MEMORY, dimension), a ring
    changes: Floats  # The change in the gradient over each move.
    weights: Floats
    variance: Floats  # A diagonal estimate of the inverse Hessian.
    direction: Floats
    potentials: Floats  # The last PATIENCE of them, a ring.


def climb(potential: Potential, phase: Phase, scale: Floats, enough: float, iterations: int) -> bool:
    """Move an evaluated phase to a higher density, and update the rough `scale` of each coordinate.

    Returns True if it stopped because a few iterations gained less than `enough`.
    """
    return Climber(potential, len(scale)).climb(phase, scale, enough, iterations)


class Climber:
    """For many climbs, which share their space."""

    def __init__(self, potential: Potential, dimension: int) -> None:
        moves, changes = np.zeros((2, MEMORY, dimension))
        variance, direction = np.zeros((2, dimension))
        self.potential, self._trial = potential, new_phase(dimension)
        self._memory = _Memory(moves, changes, np.zeros(MEMORY), variance, direction, np.zeros(PATIENCE))

    def climb(self, phase: Phase, scale: Floats, enough: float, iterations: int) -> bool:
        np.square(scale, out=self._memory.variance)
        self._memory.potentials.fill(np.inf)
        limits = _Limits(float(enough), iterations)
        finished = _climb(self.potential, phase, self._trial, self._memory, limits)
        np.sqrt(self._memory.variance, out=scale)
        return finished


@compiled
def _descent_direction(memory: _Memory, stored: int, gradient: Floats) -> None:
    """The two-loop recursion."""
    direction = memory.direction
    set_scaled(direction, -1.0, gradient)
    oldest = max(0, stored - MEMORY)
    for age in range(stored - 1, oldest - 1, -1):
        k = age % MEMORY
        memory.weights[k] = dot(memory.moves[k], direction) / dot(memory.moves[k], memory.changes[k])
        add_scaled(direction, -memory.weights[k], memory.changes[k])
    for i in range(len(direction)):
        direction[i] *= memory.variance[i]
    for age in range(oldest, stored):
        k = age % MEMORY
        weight = dot(memory.changes[k], direction) / dot(memory.moves[k], memory.changes[k])
        add_scaled(direction, memory.weights[k] - weight, memory.moves[k])


@compiled
def _update_variance(variance: Floats, move: Floats, change: Floats) -> None:
    """The diagonal of a BFGS update, rescaled so that it fits the latest curvature."""
    curvature, change_norm, move_norm = dot(move, change), 0.0, 0.0
    for i in range(len(variance)):
        change_norm += change[i] * change[i] * variance[i]
        move_norm += move[i] * move[i] / variance[i]
    for i in range(len(variance)):
        share = move[i] * move[i] / (variance[i] * move_norm)
        precision = (change_norm * (1.0 - share) / variance[i] + change[i] * change[i]) / curvature
        if 1e-100 < precision < 1e100:
            variance[i] = 1.0 / precision


@compiled
def _line_search(potential: Potential, phase: Phase, trial: Phase, direction: Floats, length: float) -> float:
    """Backtrack until the potential falls enough. Returns the length taken, or 0."""
    slope = dot(phase.gradient, direction)
    for _ in range(MAX_BACKTRACKS):
        copy(trial.position, phase.position)
        add_scaled(trial.position, length, direction)
        shrink = 0.2
        if evaluate(potential, trial):
            rise = trial.potential[0] - phase.potential[0]
            if rise < 1e-4 * length * slope:
                return length
            shrink = min(0.5, max(0.1, -0.5 * slope * length / (rise - slope * length)))
        length *= shrink
        if stopped(potential) or not -slope * length > 1e-9:
            break
    return 0.0


@compiled
def _descend(potential: Potential, phase: Phase, trial: Phase, memory: _Memory, limits: _Limits) -> bool:
    stored: Any = np.int64(0)  # Given a literal, `_descent_direction` would be compiled a second time.
    reach = 1.0
    for iteration in range(limits.iterations):
        _descent_direction(memory, stored, phase.gradient)
        longest = 0.0
        for value in memory.direction:
            longest = max(longest, abs(value))
        # Steps grow no faster than geometrically: one wild leap can land in a remote local mode.
        first = min(1.0, reach / longest)
        length = _line_search(potential, phase, trial, memory.direction, first)
        if length == 0.0:
            return -dot(phase.gradient, memory.direction) < limits.enough
        reach = max(reach * 0.5, 3.0 * length * longest, 1.0)
        slope, end_slope = dot(phase.gradient, memory.direction), dot(trial.gradient, memory.direction)
        if end_slope - slope > -1e-10 * slope:
            move, change = memory.moves[stored % MEMORY], memory.changes[stored % MEMORY]
            set_scaled(move, length, memory.direction)
            copy(change, trial.gradient)
            add_scaled(change, -1.0, phase.gradient)
            _update_variance(memory.variance, move, change)
            stored += 1
        elif length == first:  # Not convex along this line, so lengthen the steps.
            set_scaled(memory.variance, 4.0, memory.variance)
            stored = 0
        copy_phase(phase, trial)
        progress = memory.potentials[iteration % PATIENCE] - phase.potential[0]
        memory.potentials[iteration % PATIENCE] = phase.potential[0]
        if progress < limits.enough and end_slope > 0.7 * slope:
            return True
    return False


@compiled_entry
def _climb(potential: Potential, phase: Phase, trial: Phase, memory: _Memory, limits: _Limits) -> bool:
    return _descend(potential, phase, trial, memory, limits)
