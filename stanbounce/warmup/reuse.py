"""Warm-up that starts where an earlier run ended, and learns as much again as the new data call for.

| `outcome`   | When                                                  | What runs                       |
| "kept"      | The earlier kernels accept and mix well, with no tails| Their trial                     |
| "refined"   | They do not, but the posterior has not changed by far | Warm-up, from the old whitening |
| "relearned" | It has                                                | Warm-up, from random starts     |
"""

from bisect import bisect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from stanbounce.compilation.decorators import Floats
from stanbounce.dynamics.chain import ACCEPT_STAT, DIVERGENT, LP, ChainState
from stanbounce.dynamics.kernel import Kernel
from stanbounce.geometry.diagonal import Diagonal
from stanbounce.geometry.whitening import Whitening
from stanbounce.warmup.handover import Task, Tuned
from stanbounce.warmup.mixing import slowest_time, watched_series
from stanbounce.warmup.pilot import Pilot, Seen
from stanbounce.warmup.stages.approach import first_stream
from stanbounce.warmup.stages.assessment import discrepancy
from stanbounce.warmup.stages.dynamics_choice import DISCREPANCY_BOUNDS, NEARLY_GAUSSIAN
from stanbounce.warmup.stages.mode_search import Landmark
from stanbounce.warmup.stages.tails.search import LookOut

FAR = 0.7  # The change in the whitened gradient, over its size. It is 1 if the posterior is now far wider.
TRIAL = 15  # Draws.
LEAST_ACCEPTANCE = 0.7
SLOWEST = 4.0  # An autocorrelation time, in draws.


@dataclass(frozen=True)
class Earlier:
    """How one chain of an earlier run ended. Checkpoints store these fields by name."""

    kernel: Kernel
    state: ChainState
    same_request: bool  # Whether the user fixed the same things about the dynamics then.
    notes: str  # That run's warnings from warm-up, a line each.


def warm_up_again(task: Task, earlier: Sequence[Earlier], warm_up: Callable[[Task], Tuned]) -> Tuned:
    pilot, kernels = _placed(task, earlier), [chain.kernel for chain in earlier]
    with np.errstate(all="ignore"):
        shift = _shift(task, earlier, pilot.states)
        # The modes and tails that a kernel jumps to were placed for the old data.
        plain = all(len(kernel.components) <= 1 for kernel in kernels)
        if shift is not None and plain and earlier[0].same_request and task.request.warmup is None:
            bounces = any(kernel.surrogate == "gaussian" for kernel in kernels)
            kept = _recentred(pilot, kernels, shift) if bounces else _unchanged(pilot, kernels)
            if kept and not _has_new_tails(pilot, kept[0]):
                return replace(pilot.finish(kept, earlier[0].notes.splitlines()), outcome="kept")
    if shift is not None and task.target.walls is None:  # With walls, warm-up has other coordinates.
        starts = [(state, kernel.whitening) for state, kernel in zip(pilot.states, kernels, strict=True)]
        tuned = warm_up(replace(task, starts=starts))
        return replace(tuned, iterations=tuned.iterations + pilot.iterations, outcome="refined")
    tuned = warm_up(task)
    pairs = zip(tuned.states, pilot.states, strict=True)
    states = [replace(state, evaluations=state.evaluations + spent.evaluations) for state, spent in pairs]
    return replace(tuned, states=states, outcome="relearned")


def _placed(task: Task, earlier: Sequence[Earlier]) -> Pilot:
    """New chains at the old points. Their gradients are NaN where the new posterior has no density."""
    nowhere = np.full(task.target.dimension, np.nan)
    states = [ChainState(nowhere, nowhere, nowhere, np.nan, first_stream(seed), 0) for seed in task.seeds]
    pilot = Pilot(states, task.run_jobs)
    pilot.relocate([chain.state.point for chain in earlier], may_stay=True)
    return pilot


def _shift(task: Task, earlier: Sequence[Earlier], states: Sequence[ChainState]) -> Floats | None:
    """How far the posterior's centre has moved on the whitened scale, or None if it has changed by far.

    Both are read from the two posteriors' gradients at the same points.
    """
    walls, pairs = task.target.walls, []
    for chain, state in zip(earlier, states, strict=True):
        if walls is not None and not np.all((walls.lower < state.point) & (state.point < walls.upper)):
            return None
        points, gradients = np.array([state.point] * 2), [chain.state.point_gradient, state.point_gradient]
        pairs.append(chain.kernel.whitening.whiten(points, np.array(gradients)).gradients)
    old, new = np.swapaxes(pairs, 0, 1)
    return (old - new).mean(0) if np.mean((old - new) ** 2) < FAR**2 * max(1.0, np.mean(old**2)) else None


def _unchanged(pilot: Pilot, kernels: list[Kernel]) -> list[Kernel] | None:
    seen = pilot.run(kernels, pilot.length(TRIAL))
    positions = np.array([kernels[0].whitening.to_positions(points) for points in seen.points])
    mixes = slowest_time(watched_series(positions, seen.stats[:, :, LP])) < SLOWEST
    return kernels if mixes and _moves(seen) else None


def _recentred(pilot: Pilot, kernels: list[Kernel], shift: Floats) -> list[Kernel] | None:
    """Bounces off a Gaussian need its very centre, and are judged as when they were first chosen."""
    kernel = kernels[0]
    if kernel.integrator == "exact":  # Its bound on the curvature is of the old data.
        return None
    first, *rest = kernel.whitening.maps
    moved = (
        [Diagonal(first.apply(shift), first.scale)]
        if isinstance(first, Diagonal)
        else [Diagonal(shift, np.ones(len(shift))), first]
    )
    kernel = replace(kernel, whitening=Whitening.of(*moved, *rest))
    seen = pilot.run(replace(kernel, transitions_per_draw=1), pilot.length(TRIAL))
    whitened = kernel.whitening.whiten(np.concatenate(seen.points), np.concatenate(seen.gradients))
    spread = discrepancy(whitened, seen.stats[:, :, LP])
    if not (spread < NEARLY_GAUSSIAN and _moves(seen)):
        return None
    transitions = max(kernel.transitions_per_draw, 1 + bisect(DISCREPANCY_BOUNDS, spread))
    return [replace(kernel, transitions_per_draw=transitions)] * len(kernels)


def _has_new_tails(pilot: Pilot, kernel: Kernel) -> bool:
    if not kernel.components:  # It is of a kind that makes no jumps.
        return False
    points, lp = np.array([s.point for s in pilot.states]), np.array([s.log_density for s in pilot.states])
    log_mass = Landmark.of(kernel.whitening, points, lp).log_mass
    # Lines alone are searched, as for an exact fit: the earlier run sampled around this core.
    job = LookOut(pilot.states[0], kernel.whitenings, kernel.components, 0, points, log_mass, 0.0)
    (seen,) = pilot.run_jobs([job])
    pilot.states[0] = seen.state
    return seen.endless or len(seen.components) > 1


def _moves(seen: Seen) -> bool:
    return bool(
        seen.stats[:, :, ACCEPT_STAT].mean() > LEAST_ACCEPTANCE and not seen.stats[:, :, DIVERGENT].any()
    )
