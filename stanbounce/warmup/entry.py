"""The one way into warm-up. Exact events and the variants both build on the ordinary kind."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from stanbounce.stan.data.inits import INIT_RADIUS
from stanbounce.targets.base import Init, Target
from stanbounce.warmup.acceptance import with_acceptance
from stanbounce.warmup.exact_events import warm_up_exact
from stanbounce.warmup.handover import Task, Tuned
from stanbounce.warmup.jobs import RunJobs
from stanbounce.warmup.request import Request
from stanbounce.warmup.reuse import Earlier, warm_up_again
from stanbounce.warmup.stepped import warm_up_ordinary
from stanbounce.warmup.stepped_options import warm_up_variant


def warm_up(
    target: Target,
    request: Request,
    inits: Sequence[Init | None],
    seeds: Sequence[np.random.SeedSequence],
    run_jobs: RunJobs,
    earlier: Sequence[Earlier] = (),
    radius: float = INIT_RADIUS,
) -> Tuned:
    """Tune a kernel for each chain. The result depends on the arguments alone, if BLAS uses one thread."""
    request = request if target.dimension else Request()
    plain = replace(request, target_accept=None)
    task = Task(target, plain, inits, seeds, run_jobs, shrink=radius / INIT_RADIUS)
    kind = _kind(task.target, task.request)
    tuned = warm_up_again(task, earlier, kind) if earlier else kind(task)
    tuned = with_acceptance(tuned, request, run_jobs)
    return tuned if kind is warm_up_ordinary and plain == Request() else replace(tuned, provisional=False)


def _kind(target: Target, request: Request) -> Callable[[Task], Tuned]:
    if request.is_exact or target.walls is not None:
        return warm_up_exact
    if request.no_u_turn or request.refresh_interval is not None or request.surrogate_program:
        return warm_up_variant
    return warm_up_ordinary
