"""Which warm-up a request gets."""

from collections.abc import Sequence

import numpy as np

from stanbounce.targets.base import Init, Target
from stanbounce.warmup import schedule
from stanbounce.warmup.exact import warm_up_exact
from stanbounce.warmup.jobs import RunJobs
from stanbounce.warmup.request import Request
from stanbounce.warmup.variants import warm_up_variant


def warm_up(
    target: Target,
    request: Request,
    inits: Sequence[Init | None],
    seeds: Sequence[np.random.SeedSequence],
    run_jobs: RunJobs,
) -> schedule.Tuned:
    """Tune a kernel for each chain. The result depends on the arguments alone, if BLAS uses one thread."""
    if target.dimension == 0:
        return schedule.warm_up(target, Request(), inits, seeds, run_jobs)
    if request.is_exact or target.walls is not None:
        return warm_up_exact(target, request, inits, seeds, run_jobs)
    if request.no_u_turn or request.refresh_interval is not None or request.surrogate_program:
        return warm_up_variant(target, request, inits, seeds, run_jobs)
    return schedule.warm_up(target, request, inits, seeds, run_jobs)
