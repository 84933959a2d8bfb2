"""Warm-up that starts where an earlier run ended, and learns as much again as the new data call for.

| `outcome`   | When                                             | What runs                       |
| "kept"      | The earlier kernel does as well, in a lone mode  | Its trial, and the searches     |
| "refined"   | Not so, but the posterior has not changed by far | Warm-up, from the old whitening |
| "relearned" | It has                                           | Warm-up, from random starts     |
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from stanbounce.compilation.decorators import Floats
from stanbounce.dynamics.chain import LP, ChainState
from stanbounce.dynamics.kernel import Kernel
from stanbounce.geometry.mixture import Component
from stanbounce.targets.base import Walls
from stanbounce.warmup.chains import Chain
from stanbounce.warmup.handover import Task, Tuned
from stanbounce.warmup.pilot import Pilot
from stanbounce.warmup.retrial import passed_trial, refitted, suits_zigzag
from stanbounce.warmup.stages.approach import first_stream
from stanbounce.warmup.stages.covering import REPORTED_SHARE, with_tails
from stanbounce.warmup.stages.dynamics_choice import EXCURSION_SHARE
from stanbounce.warmup.stages.mode_search import Landmark, Search, Summit
from stanbounce.warmup.stages.modes import ALLOWANCE, SEARCHES, STARTS, Found, Modes
from stanbounce.warmup.stages.tails.search import LookOut

FAR = 0.7  # The change in the whitened gradient, over its size. It is 1 if the posterior is now far wider.
# The whole searches are most of what a nearly Gaussian posterior costs to learn, and the earlier run made
# them. So it gets this many of the jobs that look for modes, and this many lines that show no tail.
SHORT_SEARCHES, SHORT_LINES = 1, 1

WarmUp = Callable[[Task], Tuned]


@dataclass(frozen=True)
class Earlier:
    """How one chain of an earlier run ended. Checkpoints store these fields by name."""

    kernel: Kernel
    state: ChainState
    same_request: bool  # Whether the user fixed the same things about the dynamics then.
    notes: str  # That run's warnings from warm-up, a line each.


def warm_up_again(task: Task, earlier: Sequence[Earlier], warm_up: WarmUp) -> Tuned:
    pilot, walled = _placed(task, earlier), task.target.walls is not None
    if earlier[0].kernel.has_sweeps or task.request.discontinuous:  # New data move the jumps.
        return _relearned(task, pilot, warm_up)
    kept: Tuned | Summit | None = None
    with np.errstate(all="ignore"):
        shift = _shift(earlier, pilot.states)
        # The modes that a kernel jumps to were placed for the old data.
        if earlier[0].same_request and task.request.warmup is None and not earlier[0].kernel.other_modes:
            if walled:
                kept = _kept_within_walls(pilot, earlier, shift)
            elif shift is not None:
                kept = _kept(task, pilot, earlier, shift)
    if isinstance(kept, Tuned):
        return replace(kept, outcome="kept")
    if shift is None or walled:  # With walls, warm-up has other coordinates.
        return _relearned(task, pilot, warm_up)
    return _refined(task, pilot, earlier, kept, warm_up)


def _placed(task: Task, earlier: Sequence[Earlier]) -> Pilot:
    """New chains at the old points. Their gradients are NaN where the new posterior has no density."""
    nowhere = np.full(task.target.dimension, np.nan)
    states = [ChainState(nowhere, nowhere, nowhere, np.nan, first_stream(seed), 0) for seed in task.seeds]
    pilot = Pilot(states, task.run_jobs)
    pilot.relocate([_within(task.target.walls, chain.state.point) for chain in earlier], may_stay=True)
    return pilot


def _within(walls: Walls | None, point: Floats) -> Floats:
    """Mirrored in any wall that has moved past it, as those of a probit model do with its outcomes."""
    if walls is None:
        return point
    room = (walls.upper - walls.lower) / 2
    with np.errstate(invalid="ignore"):
        point = np.where(point < walls.lower, walls.lower + np.minimum(walls.lower - point, room), point)
        return np.where(point > walls.upper, walls.upper - np.minimum(point - walls.upper, room), point)


def _shift(earlier: Sequence[Earlier], states: Sequence[ChainState]) -> Floats | None:
    """How far the posterior's centre has moved on the whitened scale, or None if it has changed by far.

    Both are read from the two posteriors' gradients at the same points.
    """
    pairs = []
    for chain, state in zip(earlier, states, strict=True):
        if not np.array_equal(state.point, chain.state.point):
            return None
        points, gradients = np.array([state.point] * 2), [chain.state.point_gradient, state.point_gradient]
        pairs.append(chain.kernel.whitening.whiten(points, np.array(gradients)).gradients)
    old, new = np.swapaxes(pairs, 0, 1)
    return (old - new).mean(0) if np.mean((old - new) ** 2) < FAR**2 * max(1.0, np.mean(old**2)) else None


def _kept(task: Task, pilot: Pilot, earlier: Sequence[Earlier], shift: Floats) -> Tuned | Summit | None:
    """None if the kernel fails its trial, and a summit if the posterior has a new one."""
    old, notes = earlier[0].kernel, earlier[0].notes.splitlines()
    kernels = [replace(chain.kernel, components=chain.kernel.components[:1]) for chain in earlier]
    if bounces := old.surrogate == "gaussian":
        kernel, seen = refitted(task, pilot, kernels[0], shift)
        kernels = [kernel] * len(kernels)
    else:
        seen = passed_trial(pilot, kernels)
    if seen is None:
        return None
    if not old.components:  # It is of a kind that makes no jumps.
        return pilot.finish(kernels, notes)
    kernel, points = kernels[0], np.concatenate(seen.points)
    mode = Found(Landmark.of(kernel.whitening, points, seen.stats[:, :, LP].ravel()), points)
    if summit := _new_summit(task, pilot, mode.landmark, SHORT_SEARCHES if bounces else SEARCHES):
        return summit
    if bounces:
        with_old_tails = replace(kernel, components=old.components)
        if (new := _uncovered_tails(pilot, with_old_tails, mode)) is None:
            return pilot.finish(with_old_tails, notes)
        # The old ones go, or a series of refits would gather ever more. The whole search finds what is left.
        kernel = replace(kernel, components=kernel.components + new)
    kernel, more = _with_new_tails(task, pilot, kernel, mode)
    return pilot.finish(kernel, list(dict.fromkeys(notes + more)))


def _kept_within_walls(pilot: Pilot, earlier: Sequence[Earlier], shift: Floats | None) -> Tuned | None:
    kernels = [chain.kernel for chain in earlier]
    if kernels[0].inertia == "coordinate" and not kernels[0].no_u_turn:
        suits = suits_zigzag(pilot, kernels[0], [chain.state for chain in earlier])
    else:
        suits = shift is not None and passed_trial(pilot, kernels) is not None
    return pilot.finish(kernels, earlier[0].notes.splitlines()) if suits else None


def _new_summit(task: Task, pilot: Pilot, known: Landmark, jobs: int) -> Summit | None:
    for job in range(jobs):
        search = Search(pilot.states[0], (known,), job, STARTS, ALLOWANCE, not task.target.solves)
        (seen,) = pilot.run_jobs([search])
        pilot.states[0] = seen.state
        if seen.found:
            return seen.found[0]
    return None


def _uncovered_tails(pilot: Pilot, kernel: Kernel, mode: Found) -> tuple[Component, ...] | None:
    """The components that a short search adds, or None if it saw nothing amiss."""
    # Lines alone are searched, as for an exact fit: the earlier run sampled around this core.
    known, log_mass = kernel.components, mode.landmark.log_mass
    job = LookOut(pilot.states[0], kernel.whitenings, known, 0, mode.draws, log_mass, 0.0, SHORT_LINES)
    (seen,) = pilot.run_jobs([job])
    pilot.states[0], new = seen.state, seen.components[len(known) :]
    return new if new or seen.endless or seen.missed > REPORTED_SHARE else None


def _with_new_tails(task: Task, pilot: Pilot, kernel: Kernel, mode: Found) -> tuple[Kernel, list[str]]:
    if kernel.excursion_share:  # The old tails may have raised it.
        kernel = replace(kernel, excursion_share=EXCURSION_SHARE / kernel.transitions_per_draw)
    payer = Chain(pilot.states[0], kernel.whitening)
    found = with_tails(kernel, Modes([mode], complete=True), 0, payer, task.target, task.run_jobs)
    pilot.states[0] = payer.state
    return found


def _refined(
    task: Task, pilot: Pilot, earlier: Sequence[Earlier], summit: Summit | None, warm_up: WarmUp
) -> Tuned:
    starts = [(state, chain.kernel.whitening) for state, chain in zip(pilot.states, earlier, strict=True)]
    if summit and len(starts) > 1:  # Another search might not find it again.
        state = replace(
            summit.state, stream=pilot.states[-1].stream, evaluations=pilot.states[-1].evaluations
        )
        starts[-1] = state, summit.landmark.whitening
    tuned = warm_up(replace(task, starts=starts))
    return replace(tuned, iterations=tuned.iterations + pilot.iterations, outcome="refined")


def _relearned(task: Task, pilot: Pilot, warm_up: WarmUp) -> Tuned:
    tuned = warm_up(task)
    pairs = zip(tuned.states, pilot.states, strict=True)
    states = [replace(state, evaluations=state.evaluations + spent.evaluations) for state, spent in pairs]
    return replace(tuned, states=states, outcome="relearned")
