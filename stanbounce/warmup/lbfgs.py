"""A quick way from a far-off start to the bulk: limited-memory BFGS, stopped early.

SciPy's optimisers give up where the model rejects a point, and hold the GIL. The result is only a place to
start from, since a hierarchical posterior may have no mode.
"""

from typing import NamedTuple

import numpy as np

from stanbounce.compilation.borrowing import by_address
from stanbounce.compilation.decorators import Floats, Integers, compiled, compiled_entry
from stanbounce.compilation.vectors import add_scaled, copy, dot, set_scaled
from stanbounce.dynamics.potential import Phase, Potential, copy_phase, evaluate, new_phase, stopped
from stanbounce.warmup.probing import Prober

MEMORY = 20  # Moves that the inverse Hessian is built from.
SPAN = 4  # Iterations over which progress is judged.


@by_address
class _Memory(NamedTuple):
    moves: Floats  # (MEMORY, dimension), a ring
    changes: Floats  # The change in the gradient over each move.
    weights: Floats
    variance: Floats  # A diagonal estimate of the inverse Hessian.
    direction: Floats
    potentials: Floats  # The last SPAN of them.
    reach: Floats  # One element: the most that the next step may move a coordinate.
    counts: Integers  # The moves that are stored, and the iterations so far.


class Climber:
    """For many climbs under one potential, which share their space."""

    def __init__(self, prober: Prober, potential: Potential) -> None:
        dimension = len(potential.scratch)
        self.prober, self.potential, self._trial = prober, potential, new_phase(dimension)
        rest = np.zeros(SPAN), np.zeros(1), np.zeros(2, np.int64)
        rings, vectors = np.zeros((2, MEMORY, dimension)), np.zeros((2, dimension))
        self._memory = _Memory(rings[0], rings[1], np.zeros(MEMORY), vectors[0], vectors[1], *rest)
        _climb(potential, self._trial, self._trial, self._memory, 0.0, 0)  # No budget pays for compiling it.

    def climb(self, phase: Phase, scale: Floats, enough: float, iterations: int) -> bool:
        """Move an evaluated phase to a higher density, and update the rough `scale` of each coordinate.

        Returns True if it stopped because a few iterations gained less than `enough`.
        """
        memory, verdict, count = self._memory, 0, 1 if self.prober.handle.may_stall else 2 * SPAN
        memory.variance[:], memory.potentials[:], memory.reach[0], memory.counts[:] = scale**2, np.inf, 1.0, 0
        while not verdict and iterations > 0 and self.prober.seconds_left > 0:
            verdict = self.prober.timed(_climb, self.potential, phase, self._trial, memory, enough, count)
            iterations -= count
        np.sqrt(memory.variance, out=scale)
        return verdict > 0


@compiled
def _descent_direction(memory: _Memory, gradient: Floats) -> None:
    """The two-loop recursion."""
    direction, stored = memory.direction, memory.counts[0]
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
    while True:
        copy(trial.position, phase.position)
        add_scaled(trial.position, length, direction)
        shrink = 0.2
        if evaluate(potential, trial):
            rise = trial.potential[0] - phase.potential[0]
            if rise < 1e-4 * length * slope:
                return length
            shrink = min(0.5, max(0.1, -0.5 * slope * length / (rise - slope * length)))
        length *= shrink
        if stopped(potential) or not -slope * length > 1e-9 + 1e-15 * abs(phase.potential[0]):
            return 0.0


@compiled
def _descend(
    potential: Potential, phase: Phase, trial: Phase, memory: _Memory, enough: float, count: int
) -> int:
    """1 if it has converged, -1 if it has failed, and 0 if it should go on."""
    for _ in range(count):
        _descent_direction(memory, phase.gradient)
        longest, slope = 0.0, dot(phase.gradient, memory.direction)
        for value in memory.direction:
            longest = max(longest, abs(value))
        # Steps grow no faster than geometrically: one wild leap can land in a remote local mode.
        first = min(1.0, memory.reach[0] / longest)
        length = _line_search(potential, phase, trial, memory.direction, first) if slope > -np.inf else 0.0
        if length == 0.0:
            return 1 if -slope < enough else -1
        memory.reach[0] = max(memory.reach[0] * 0.5, 3.0 * length * longest, 1.0)
        end_slope, k = dot(trial.gradient, memory.direction), memory.counts[0] % MEMORY
        if end_slope - slope > -1e-10 * slope:
            set_scaled(memory.moves[k], length, memory.direction)
            copy(memory.changes[k], trial.gradient)
            add_scaled(memory.changes[k], -1.0, phase.gradient)
            _update_variance(memory.variance, memory.moves[k], memory.changes[k])
            memory.counts[0] += 1
        elif length == first:  # Not convex along this line, so lengthen the steps.
            set_scaled(memory.variance, 4.0, memory.variance)
            memory.counts[0] = 0
        copy_phase(phase, trial)
        iteration = memory.counts[1] % SPAN
        memory.counts[1] += 1
        progress = memory.potentials[iteration] - phase.potential[0]
        memory.potentials[iteration] = phase.potential[0]
        if progress < enough and end_slope > 0.7 * slope:
            return 1
    return 0


@compiled_entry
def _climb(
    potential: Potential, phase: Phase, trial: Phase, memory: _Memory, enough: float, count: int
) -> int:
    return _descend(potential, phase, trial, memory, enough, count)
