"""The option `tuning`: an earlier run's kernel, which is kept if it passes a trial on the new data.

| `tuning`    | When                                             | What runs                       |
| "kept"      | The earlier kernel does as well, in a lone mode  | Its trial, and the searches     |
| "refined"   | Not so, but the posterior has not changed by far | Warm-up, from the old whitening |
| "relearned" | It has                                           | Warm-up, from random starts     |
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from stanbounce.compilation.decorators import Floats
from stanbounce.dynamics.chain import ACCEPT_STAT, DIVERGENT, ChainState
from stanbounce.dynamics.kernel import Kernel
from stanbounce.dynamics.settings import metric_name
from stanbounce.geometry.diagonal import Diagonal
from stanbounce.geometry.draws import log_ratio_spread
from stanbounce.geometry.map import Cloud
from stanbounce.geometry.selection import Fitted, refit
from stanbounce.geometry.whitening import Whitening
from stanbounce.targets.base import Walls
from stanbounce.warmup.candidates.trajectories import NEARLY_GAUSSIAN, SPREAD_PER_TURN
from stanbounce.warmup.chains import Chain, Tuning
from stanbounce.warmup.pilot import PILOT, Pilot
from stanbounce.warmup.probing import Outline
from stanbounce.warmup.score import slowest_time
from stanbounce.warmup.search import covering
from stanbounce.warmup.search.summits import FittedMode
from stanbounce.warmup.starts import first_stream
from stanbounce.warmup.task import Task, Tuned

FAR = 0.7  # The change in the whitened gradient, over its size. It is 1 if the posterior is now far wider.


@dataclass(frozen=True)
class Earlier:
    """How one chain of an earlier run ended. Checkpoints store these fields by name."""

    kernel: Kernel
    state: ChainState
    same_request: bool  # Whether the user fixed the same things about the dynamics then.
    notes: str  # That run's warnings from warm-up, a line each.


def warm_up_again(task: Task, earlier: Sequence[Earlier], warm_up: Callable[[Task], Tuned]) -> Tuned:
    old, walls = earlier[0].kernel, task.target.walls
    chains = [
        Chain(replace(then.state, stream=first_stream(seed), evaluations=0), Tuning(then.kernel.whitening))
        for then, seed in zip(earlier, task.seeds, strict=True)
    ]
    pilot = Pilot(chains, task.run_jobs, Outline.of(task.target))
    placed = pilot.relocate([_within(walls, chain.state.point) for chain in chains])
    before, after = (
        np.array(
            [
                c.tuning.whitening.whiten(s.point, s.point_gradient).gradients
                for c, s in zip(chains, states, strict=True)
            ]
        )
        for states in ([then.state for then in earlier], pilot.states)
    )
    # A wall that has turned changes its own coordinate's gradient by far, and the widths hardly at all.
    change = np.mean((before - after) ** 2) if walls is None else np.mean(after**2) / 32
    near = (
        placed
        and change < FAR**2 * max(1.0, float(np.mean(before**2)))
        and not (old.has_sweeps or task.request.discontinuous)
    )
    # The modes that a kernel jumps to were placed for the old data.
    if near and earlier[0].same_request and task.request.warmup is None and not old.other_modes:
        kernels = [then.kernel for then in earlier]
        if old.surrogate == "gaussian":  # Bounces need the very centre, and the two gradients show its shift.
            kernels = [replace(old, whitening=_moved(old.whitening, (before - after).mean(0)))] * len(kernels)
        if kept := _tried(task, pilot, kernels):
            return replace(pilot.finish(kept, earlier[0].notes.splitlines()), history={"tuning": "kept"})
    if near and walls is None:  # With walls, warm-up has other coordinates.
        tuned = warm_up(replace(task, chains=chains))
        return replace(
            tuned,
            iterations=tuned.iterations + pilot.iterations,
            history=tuned.history | {"tuning": "refined"},
        )
    tuned, spent = warm_up(task), sum(state.evaluations for state in pilot.states)
    states = [replace(tuned.states[0], evaluations=tuned.states[0].evaluations + spent), *tuned.states[1:]]
    return replace(tuned, states=states, first_draws=(), history=tuned.history | {"tuning": "relearned"})


def _tried(task: Task, pilot: Pilot, kernels: list[Kernel]) -> list[Kernel]:
    """Empty unless a few draws mix, have the right widths, and leave the searches nothing to find."""
    kernel, bounces = kernels[0], kernels[0].surrogate == "gaussian"
    if bounces and kernel.integrator == "exact":  # Its bound on the curvature is of the old data.
        return []
    seen = pilot.run(kernels, pilot.length(PILOT // 4))
    positions = kernel.whitening.to_positions(seen.points)
    widths = np.sqrt(np.mean(positions**2, (0, 1)))
    moves = seen.stats[:, :, ACCEPT_STAT].mean() > 0.7 and not seen.stats[:, :, DIVERGENT].any()
    scaled = kernel.metric == "unit" or (2 / 3 < widths.mean() < 3 / 2 and widths.max() < 3)
    if not (moves and scaled and slowest_time(positions, seen.lp) < 4):
        return []
    cloud = Cloud(np.concatenate(seen.points), np.concatenate(seen.gradients))
    # So few draws can mend a linear fit, if they span the posterior.
    spread = log_ratio_spread(kernel.whitening.whiten(*cloud), seen.lp)
    if bounces and spread < NEARLY_GAUSSIAN and not task.request.metric:
        old, new = (
            kernel.whitening.whiten(*cloud).fisher,
            refit(cloud, Fitted(kernel.whitening, np.inf, None), False),
        )
        if new.fisher < old:
            kernel = replace(kernel, whitening=new.whitening, metric=metric_name(task.request, new.whitening))
            kernels = [kernel] * len(kernels)
    modes = [FittedMode.of(kernel.whitening, cloud.points, seen.lp.ravel())]
    if bounces and not modes[0].spread < SPREAD_PER_TURN * min(kernel.transitions_per_draw, 3):
        return []
    if not kernel.components:  # It is of a kind that makes no jumps.
        return kernels
    if len(found := covering.more_modes(task, pilot, modes)[0]) > 1:
        if len(kernels) > 1:  # Another search might not find it again.
            pilot.chains[-1].tuning = Tuning(found[1].whitening)
            replace(pilot, chains=pilot.chains[-1:]).relocate(found[1].draws[:1])
        return []
    known = kernel.components
    return kernels if len(covering.tails(task, pilot, modes, known)[0]) == len(known) else []


def _within(walls: Walls | None, point: Floats) -> Floats:
    """Mirrored in any wall that has moved past it, as those of a probit model do with its outcomes."""
    if walls is None:
        return point
    room = (walls.upper - walls.lower) / 2
    point = np.where(point < walls.lower, walls.lower + np.minimum(walls.lower - point, room), point)
    return np.where(point > walls.upper, walls.upper - np.minimum(point - walls.upper, room), point)


def _moved(whitening: Whitening, shift: Floats) -> Whitening:
    first, *rest = whitening.maps
    if isinstance(first, Diagonal):
        return Whitening.of(Diagonal(first.apply(shift), first.scale), *rest)
    return Whitening.of(Diagonal(shift, np.ones(len(shift))), first, *rest)
