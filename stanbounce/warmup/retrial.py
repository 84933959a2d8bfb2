"""Short runs that show whether an earlier run's kernels still suit the data."""

from bisect import bisect
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from stanbounce.compilation.decorators import Floats
from stanbounce.dynamics.chain import ACCEPT_STAT, DIVERGENT, LP, ChainState
from stanbounce.dynamics.kernel import Kernel
from stanbounce.geometry.diagonal import Diagonal
from stanbounce.geometry.draws import discrepancy
from stanbounce.geometry.map import Cloud
from stanbounce.geometry.selection import Candidate, refit
from stanbounce.geometry.whitening import Whitening
from stanbounce.warmup.handover import Task
from stanbounce.warmup.kernel_settings import metric_name
from stanbounce.warmup.mixing import slowest_time, watched_series
from stanbounce.warmup.pilot import Pilot, Seen, largest_deviation
from stanbounce.warmup.stages.dynamics_choice import DISCREPANCY_BOUNDS, NEARLY_GAUSSIAN
from stanbounce.warmup.zigzag_tuning import ZIGZAG_TRAVEL

TRIAL = 15  # Draws.
BOUNCING_TRIAL = 10  # Fewer will do for a discrepancy than for an autocorrelation time.
LEAST_ACCEPTANCE = 0.7
SLOWEST = 4.0  # An autocorrelation time, in draws.
ZIGZAG_TRIAL = 6  # Draws. Each crosses the widest direction, so they are nearly independent.
STEEPEST = 4.0  # Beyond so many times the old gradients, a trial could meet any number of events.
SAME_WIDTH = 1.5  # The factor by which a width may differ from the zigzag's tuning, as when that settled.
SAME_SPEED = 3.0  # The same for a single coordinate, whose width so few draws give only roughly.


def passed_trial(pilot: Pilot, kernels: list[Kernel]) -> Seen | None:
    """Its draws, if the kernels pass."""
    seen = pilot.run(kernels, pilot.length(TRIAL))
    positions = np.array([kernels[0].whitening.to_positions(points) for points in seen.points])
    mixes = slowest_time(watched_series(positions, seen.stats[:, :, LP])) < SLOWEST
    return seen if mixes and _moves(seen) else None


def refitted(task: Task, pilot: Pilot, kernel: Kernel, shift: Floats) -> tuple[Kernel, Seen | None]:
    """Bounces off a Gaussian need its very centre and shape, and are judged as when they were first chosen.

    The trial's draws are None if it failed.
    """
    if kernel.integrator == "exact":  # Its bound on the curvature is of the old data.
        return kernel, None
    kernel = replace(kernel, whitening=_moved(kernel.whitening, shift))
    seen = pilot.run(replace(kernel, transitions_per_draw=1), pilot.length(BOUNCING_TRIAL))
    spread = _discrepancy(kernel.whitening, seen)
    if not (spread < NEARLY_GAUSSIAN and _moves(seen)):  # Its draws may then not span the new posterior.
        return kernel, None
    if task.request.metric is None and (better := _held_out_discrepancy(kernel.whitening, seen)) < spread:
        whitening, spread = _fit(kernel.whitening, seen), better
        kernel = replace(kernel, whitening=whitening, metric=metric_name(task.request, whitening))
    # One more transition in every draw would cost more than exploring again.
    return kernel, seen if bisect(DISCREPANCY_BOUNDS, spread) < kernel.transitions_per_draw else None


def _cloud(seen: Seen) -> Cloud:
    return Cloud(np.concatenate(seen.points), np.concatenate(seen.gradients))


def _discrepancy(whitening: Whitening, seen: Seen) -> float:
    return discrepancy(whitening.whiten(*_cloud(seen)), seen.stats[:, :, LP])


def _fit(old: Whitening, seen: Seen) -> Whitening:
    """Linear, since a trial has too few draws for a warp."""
    return refit(_cloud(seen), Candidate(old, np.inf, None), may_warp=False).whitening


def _held_out_discrepancy(old: Whitening, seen: Seen) -> float:
    """Of a fit to each half of the draws, on the other half."""
    halves = [Seen(*half) for half in zip(*(np.array_split(part, 2, axis=1) for part in seen), strict=True)]
    spreads = [_discrepancy(_fit(old, fitted), held) for fitted, held in (halves, halves[::-1])]
    return float(np.sqrt(np.mean(np.square(spreads))))


def _moves(seen: Seen) -> bool:
    return bool(
        seen.stats[:, :, ACCEPT_STAT].mean() > LEAST_ACCEPTANCE and not seen.stats[:, :, DIVERGENT].any()
    )


def suits_zigzag(pilot: Pilot, kernel: Kernel, old_states: Sequence[ChainState]) -> bool:
    """A truncated Gaussian hides no mode or tail, and the zigzag's tuning is only its widths."""
    old, new = (
        np.linalg.norm([kernel.whitening.scale * state.point_gradient for state in states])
        for states in (old_states, pilot.states)
    )
    if not new < STEEPEST * old:
        return False
    seen = pilot.run(kernel, pilot.length(ZIGZAG_TRIAL))
    positions = kernel.whitening.to_positions(seen.points)
    return bool(
        np.sqrt(np.mean(positions**2)) < SAME_WIDTH
        and positions.std((0, 1)).mean() > 1 / SAME_WIDTH
        and positions.std((0, 1)).max() < SAME_SPEED
        and ZIGZAG_TRAVEL * largest_deviation(positions) < SAME_WIDTH * kernel.travel_time
        and not seen.stats[:, :, DIVERGENT].any()
    )


def _moved(whitening: Whitening, shift: Floats) -> Whitening:
    first, *rest = whitening.maps
    if isinstance(first, Diagonal):
        return Whitening.of(Diagonal(first.apply(shift), first.scale), *rest)
    return Whitening.of(Diagonal(shift, np.ones(len(shift))), first, *rest)
