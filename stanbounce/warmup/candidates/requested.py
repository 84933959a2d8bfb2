"""The dynamics within what the user fixed. Those that remain open race one another."""

import math
from dataclasses import replace

import numpy as np

from stanbounce.dynamics.chain import ACCEPT_STAT
from stanbounce.dynamics.kernel import MAX_STEPS, Kernel
from stanbounce.dynamics.request import NO_U_TURN, Request
from stanbounce.dynamics.settings import inertia_blocks, metric_name, with_rule
from stanbounce.geometry.draws import log_ratio_spread
from stanbounce.geometry.gaussian import fit_gaussian
from stanbounce.warmup.assessment import window_cloud
from stanbounce.warmup.candidates.trajectories import NEARLY_GAUSSIAN, delayed, hmc, travel_time_for
from stanbounce.warmup.chains import QUARTER_TURN, Tuning
from stanbounce.warmup.pilot import ACCEPTANCE, PILOT, Pilot
from stanbounce.warmup.score import Trial, adapted, measured
from stanbounce.warmup.task import Task

Dynamics = tuple[str, str, str]  # A surrogate, an integrator and an inertia.
HMC, DELAYED = ("target", "midpoint", "single"), ("gaussian", "delayed", "single")


def open_dynamics(request: Request, spread: float) -> list[Dynamics]:
    """Fixing the inertia, or its refreshment, asks for bounces. Unasked, they need the search for tails."""
    inertias = [request.inertia_kind] if request.inertia_kind else ["coordinate", "single"]
    surrogate = "program" if request.surrogate_program else request.surrogate or "gaussian"
    if surrogate in ("target", "program"):
        return [(surrogate, "midpoint", inertias[-1])]
    may_delay = request.integrator != "midpoint" and "single" in inertias
    is_free = request.surrogate is request.inertia is request.refresh_interval is None
    suits = spread < NEARLY_GAUSSIAN and surrogate == "gaussian" and (request.may_jump or not is_free)
    if request.integrator == "delayed" or (may_delay and suits):
        return [(surrogate, "delayed", "single")]
    if is_free:
        return [HMC]
    # Far from Gaussian, delayed turns stick in tails that a short trial does not visit.
    delays = [(surrogate, "delayed", "single")] * (may_delay and surrogate == "flat")
    return [(surrogate, "midpoint", inertia) for inertia in inertias] + delays


def new_kernel(task: Task, dynamics: Dynamics, tuning: Tuning) -> Kernel:
    """With the given tuning, except where the user fixed it."""
    request, (surrogate, integrator, inertia) = task.request, dynamics
    kernel = replace(
        hmc(tuning),
        surrogate=surrogate,
        integrator=integrator,
        inertia=inertia,
        blocks=inertia_blocks(task.target, request, inertia),
        metric=metric_name(request, tuning.whitening),
    )
    if time := request.fixed_time:
        kernel = replace(kernel, travel_time=time, time_jitter=0.0)
        kernel = replace(kernel, max_halvings=Kernel.max_halvings, draw_budget=Kernel.draw_budget)
    return _obedient(kernel, request)


def untuned_kernel(task: Task, tuning: Tuning) -> Kernel:
    return new_kernel(task, open_dynamics(task.request, math.inf)[0], tuning)


def _obedient(kernel: Kernel, request: Request) -> Kernel:
    """A whole number of steps makes up a travel time that the user fixed."""
    if request.step_size:
        return replace(kernel, step_size=request.step_size, step_jitter=0.0)
    if time := request.fixed_time:
        return replace(
            kernel, step_size=time / min(math.ceil(time / kernel.step_size), MAX_STEPS), step_jitter=0.0
        )
    return kernel


def requested(task: Task, group: Pilot, tuning: Tuning) -> Kernel:
    request, cloud = task.request, window_cloud(group)
    if request.metric:
        whitening, lp = fit_gaussian(cloud, tuning.whitening, request.metric)[0], [c.lp for c in group.chains]
        found = whitening.whiten(*cloud)
        spread, steepest = (
            max(tuning.spread, log_ratio_spread(found, np.array(lp))),
            float(found.gradients.std(0).max()),
        )
        tuning = tuning._replace(
            whitening=whitening, spread=spread, step_size=tuning.step_size / (steepest or 1.0)
        )
    tried, positions = open_dynamics(request, tuning.spread), tuning.whitening.to_positions(cloud.points)
    if (
        tried == [DELAYED]
        and tuning.spread < NEARLY_GAUSSIAN
        and not (request.step_size or request.fixed_time)
    ):
        free = (
            request.surrogate is request.integrator is request.refresh_interval is None
            and not request.no_u_turn
        )
        best = Trial(replace(delayed(tuning, free), metric=metric_name(request, tuning.whitening)), 0.0, 1.0)
    else:
        length = PILOT if group.limit is None else (group.limit - group.iterations) // len(tried)
        trials = [_trial(task, group, dynamics, tuning, positions, length) for dynamics in tried]
        best = max(trials, key=lambda trial: trial.score(group.outline.work))
        if group.limit is None and best.time > PILOT / 15:  # Too slow to have been timed or tuned well.
            best = _tuned(request, group, best.kernel, min(15 * round(min(best.time, MAX_STEPS)), 8 * PILOT))
        # Bounces leave a tail more slowly than a short trial suggests.
        best = best._replace(
            kernel=best.thinned(tuning.spread * (1 if best.kernel.surrogate == "target" else 2))
        )
    if tried == [HMC] and not (request.may_jump or request.travel_time):
        request = replace(request, travel_time=NO_U_TURN)  # With no search, only trees go far into a tail.
    kernel = with_rule(best.kernel, request)
    return measured(group, kernel, PILOT).thinned() if kernel.refresh_steps else kernel


def _trial(
    task: Task, group: Pilot, dynamics: Dynamics, tuning: Tuning, positions: np.ndarray, length: int
) -> Trial:
    if task.request.metric == "unit" and dynamics[0] != "gaussian":  # Time is not then in radians.
        time = longest = QUARTER_TURN * (float(positions.std(0).max()) or 1.0)
    else:
        time, longest = travel_time_for(tuning.whitening, positions), QUARTER_TURN
    kernel = new_kernel(
        task, dynamics, tuning._replace(step_size=min(tuning.step_size, longest), travel_time=time)
    )
    return _tuned(task.request, group, kernel, length)


def _tuned(request: Request, group: Pilot, kernel: Kernel, length: int) -> Trial:
    longest = (
        kernel.travel_time if kernel.metric == "unit" and kernel.surrogate != "gaussian" else QUARTER_TURN
    )
    for part in () if request.step_size else (length // 6, length // 3):
        kernel = _obedient(adapted(group, kernel, part, longest).kernel, request)
    return measured(group, kernel, length // 2)


def with_acceptance(request: Request, group: Pilot, kernel: Kernel) -> Kernel:
    """For `target_accept`: rescale every step of a finished kernel. Refusals grow as the square of a step."""
    if request.target_accept is None:
        return kernel
    pilot, refusals, first = replace(group, limit=None), 1 - request.target_accept, kernel.step_size
    for _ in range(6):
        stats = pilot.run(replace(kernel, transitions_per_draw=1), pilot.length(PILOT)).stats
        factor = np.clip(math.sqrt(refusals / max(1 - stats[:, :, ACCEPT_STAT].mean(), 1e-12)), 1 / 3, 3)
        longest, before = max(first, min(kernel.travel_time, QUARTER_TURN)), kernel.step_size
        step_size = float(np.clip(factor * before, min(first, kernel.travel_time / MAX_STEPS), longest))
        kernel = _obedient(replace(kernel, step_size=step_size), request)
        kernel = with_rule(kernel, request) if kernel.refresh_steps else kernel
        modes = (
            replace(mode, step_size=mode.step_size * kernel.step_size / before) for mode in kernel.other_modes
        )
        kernel = replace(kernel, other_modes=tuple(modes))
        if 0.85 < kernel.step_size / before < 1.18:
            break
    care = (1 - ACCEPTANCE) / refusals  # The mean says little of rare stiff spots, or of excursions.
    excursion_step = min(kernel.excursion_step, QUARTER_TURN / 2 / math.sqrt(care))
    budget = min(round(kernel.draw_budget * max(1.0, care)), Kernel.draw_budget)
    return replace(kernel, excursion_step=excursion_step, draw_budget=budget)
