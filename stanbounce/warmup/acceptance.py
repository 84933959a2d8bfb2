"""The option `target_accept`: rescaling the steps of finished kernels, which keep all of their moves."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from stanbounce.dynamics.chain import ACCEPT_STAT
from stanbounce.dynamics.kernel import Kernel
from stanbounce.warmup.chains import thinning_for
from stanbounce.warmup.handover import Tuned
from stanbounce.warmup.jobs import RunJobs
from stanbounce.warmup.kernel_settings import with_rule
from stanbounce.warmup.pilot import Pilot
from stanbounce.warmup.request import Request
from stanbounce.warmup.stages.dynamics_choice import with_step
from stanbounce.warmup.tuning import LONGEST_STEP, MAX_STEPS, SMOOTH_AIM

TRIAL, MOST_TRIALS = 50, 6
MOST_CHANGE = 3.0  # Of the step, after one trial.
NEAR_ENOUGH = 0.85  # A smaller change than this is the last.
MOST_HALVINGS = 4  # Beyond the usual ones.


def with_acceptance(tuned: Tuned, request: Request, run_jobs: RunJobs) -> Tuned:
    """Refusals grow as the square of a leapfrog step. For a delayed one, a few trials come to the same."""
    kernels, pilot = tuned.kernels, Pilot(tuned.states, run_jobs, tuned.iterations)
    if request.target_accept is None or kernels[0].integrator == "exact":
        return tuned
    for _ in range(MOST_TRIALS):
        thin = thinning_for(length := pilot.length(TRIAL), len(kernels[0].blocks))
        seen = pilot.run([replace(k, transitions_per_draw=1) for k in kernels], length // thin, thin=thin)
        refused = max(1 - seen.stats[:, :, ACCEPT_STAT].mean(), 1e-12)
        factor = np.clip(math.sqrt((1 - request.target_accept) / refused), 1 / MOST_CHANGE, MOST_CHANGE)
        before, kernels = kernels[0].step_size, _each(kernels, partial(_rescaled, request, float(factor)))
        if NEAR_ENOUGH < kernels[0].step_size / before < 1 / NEAR_ENOUGH:
            break
    kernels = _each(kernels, partial(_wary, (1 - request.target_accept) / (1 - SMOOTH_AIM)))
    return replace(tuned, kernels=kernels, states=pilot.finish(kernels).states, iterations=pilot.iterations)


def _each(kernels: list[Kernel], change: Callable[[Kernel], Kernel]) -> list[Kernel]:
    """Chains that shared a kernel still do."""
    changed = {id(kernel): change(kernel) for kernel in kernels}
    return [changed[id(kernel)] for kernel in kernels]


def _rescaled(request: Request, factor: float, kernel: Kernel) -> Kernel:
    longest = max(kernel.step_size, min(kernel.travel_time, LONGEST_STEP))
    shortest = min(kernel.step_size, kernel.travel_time / MAX_STEPS)
    timed = replace(request, travel_time=request.fixed_time)
    new = with_step(kernel, timed, min(max(factor * kernel.step_size, shortest), longest))
    factor = new.step_size / kernel.step_size
    return replace(
        with_rule(new, request) if kernel.refresh_steps else new,
        other_modes=tuple(replace(mode, step_size=factor * mode.step_size) for mode in kernel.other_modes),
    )


def _wary(refusals: float, kernel: Kernel) -> Kernel:
    """For what the mean says little of: rare sharp spots, and excursions. `refusals` is 1 by default."""
    return replace(
        kernel,
        max_halvings=Kernel.max_halvings + min(MOST_HALVINGS, max(0, round(-math.log2(refusals)))),
        excursion_step=min(kernel.excursion_step, LONGEST_STEP / 2 * math.sqrt(refusals)),
    )
