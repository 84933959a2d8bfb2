"""Warm-up for exact events. They have no step to tune: only a metric, a travel time and the thinning.

A trajectory with one inertia changes the potential by about 1, so it would take for ever to reach the bulk.
Other dynamics do that: the Hamiltonian zigzag on a Gaussian, and otherwise those of the ordinary warm-up.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stanbounce.compilation.decorators import Floats
from stanbounce.dynamics.kernel import Kernel
from stanbounce.dynamics.request import Request
from stanbounce.dynamics.settings import check_exact, exact_kernel, inertia_blocks, metric_name, with_times
from stanbounce.errors import DataError, SamplingError
from stanbounce.geometry.gaussian import fit_gaussian
from stanbounce.geometry.map import Cloud
from stanbounce.geometry.whitening import Whitening
from stanbounce.targets.base import Handle
from stanbounce.targets.logistic import LogisticRegression
from stanbounce.targets.walls import WalledHandle, WalledTarget, to_walled
from stanbounce.warmup.candidates.zigzag import ZIGZAG_TRAVEL, explore_gaussian, in_legs, largest_deviation
from stanbounce.warmup.chains import QUARTER_TURN, Chain
from stanbounce.warmup.jobs import Job
from stanbounce.warmup.pilot import PILOT, Pilot
from stanbounce.warmup.probing import Outline
from stanbounce.warmup.score import slowest_time
from stanbounce.warmup.starts import start_chains
from stanbounce.warmup.task import Task, Tuned

TRAVEL = 2.0  # The travel time, in units of the largest standard deviation.
MAX_TRANSITIONS = 200  # In a draw.


@dataclass(frozen=True)
class Unwalled(Job):
    """A job on Stan's unconstrained scale."""

    job: Job

    @property
    def result(self) -> type:  # type: ignore[override]
        return self.job.result

    def __call__(self, handle: Handle) -> Any:
        assert isinstance(handle, WalledHandle)
        return self.job(handle.inner)


def warm_up_exact(task: Task, warm_up: Callable[[Task], Tuned]) -> Tuned:
    """`warm_up` is the ordinary one."""
    target, request = task.target, task.request
    check_exact(target, request)
    closed_form = target.quadratic is not None and request.suits_walls
    inertia = request.inertia_kind or ("coordinate" if closed_form and not request.refresh_rate else "single")
    blocks = inertia_blocks(target, request, inertia)
    pilot = Pilot([], task.run_jobs, Outline.of(target), limit=request.warmup)
    notes: list[str] = []
    whitening, points = Whitening.unit(target.dimension), None
    if closed_form or request.warmup == 0:
        pilot = start_chains(task, climbs=False)
        if closed_form and not target.quadratic.least_eigenvalue > 1e-14:
            raise DataError("precision must be positive definite.")
        if request.warmup != 0:
            whitening, points = explore_gaussian(target, pilot)
    else:
        whitening, points, notes = _explore(task, pilot, warm_up)

    if request.metric == "unit":
        whitening = Whitening.diagonal(whitening.centre, np.ones(target.dimension))
    metric = "unit" if request.warmup == 0 and not request.metric else metric_name(request, whitening)
    kernel = exact_kernel(target, request, inertia, blocks, whitening, metric)
    deviation = 1.0 if points is None else largest_deviation(whitening.to_positions(points)) or 1.0
    if kernel.surrogate == "gaussian":
        time = QUARTER_TURN
    else:
        time = (ZIGZAG_TRAVEL if inertia == "coordinate" else TRAVEL) * deviation
    kernel = with_times(kernel, request, time, deviation)
    is_plain_zigzag = inertia == "coordinate" and request.refresh_interval is None and not request.fixed_time
    if not is_plain_zigzag:
        kernel = _thinned(kernel, pilot)
    elif request.inertia is None and not request.no_u_turn:  # Whoever asks for the zigzag gets the paper's.
        kernel = in_legs(kernel, deviation)
    return pilot.finish(kernel, notes)


def _thinned(kernel: Kernel, pilot: Pilot) -> Kernel:
    """Enough transitions that about every other draw is a new one, `lp` included."""
    for _ in range(3):
        if (draws := pilot.length(PILOT)) < PILOT // 2:
            break
        seen = pilot.run(kernel, draws)
        slowest = seen.thin * slowest_time(seen.points, seen.lp)
        wanted = round(min(kernel.transitions_per_draw * slowest / 2, MAX_TRANSITIONS))
        kernel = replace(kernel, transitions_per_draw=max(1, wanted))
        if slowest < 8 or wanted == MAX_TRANSITIONS:  # A longer time is not measured well.
            break
    return kernel


def _explore(
    task: Task, pilot: Pilot, warm_up: Callable[[Task], Tuned]
) -> tuple[Whitening, Floats | None, list[str]]:
    """Find the bulk by the ordinary warm-up, and fit a linear whitening, which keeps the potential convex."""
    target, request, run_jobs = task.target, task.request, task.run_jobs
    free = target
    if isinstance(target, WalledTarget):
        free, pilot.run_jobs = target.inner, lambda jobs: run_jobs([Unwalled(job) for job in jobs])
    plain = Request(warmup=None if request.warmup is None else (request.warmup + 1) // 2)
    tuned = warm_up(replace(task, target=free, request=plain, run_jobs=pilot.run_jobs))
    pilot.chains, pilot.iterations = list(map(Chain, tuned.states)), tuned.iterations
    draws = pilot.length(PILOT)
    seen = pilot.run(tuned.kernels, draws) if draws >= 4 else None
    pilot.run_jobs, whitening = run_jobs, Whitening.unit(target.dimension)
    if isinstance(target, WalledTarget) and not pilot.relocate(
        [to_walled(target.box, s.point) for s in pilot.states]
    ):
        raise SamplingError(
            "Warm-up ended so near a bound that the posterior must pile up there, which exact events "
            "cannot follow. Use integrator='midpoint' or 'delayed'."
        )
    if seen is None:
        return whitening, None, tuned.notes
    if isinstance(target, WalledTarget) and target.walls is not None:
        points = to_walled(target.walls, seen.points)
        spread = points.std((0, 1))
        return Whitening.diagonal(points.mean((0, 1)), np.where(spread > 0, spread, 1.0)), points, tuned.notes
    keeps_products = isinstance(target, LogisticRegression) and request.surrogate != "gaussian"
    metric = request.metric or ("diagonal" if keeps_products or request.inertia == "factor" else "low-rank")
    cloud = Cloud(np.concatenate(seen.points), np.concatenate(seen.gradients))
    return fit_gaussian(cloud, whitening, metric)[0], seen.points, tuned.notes
