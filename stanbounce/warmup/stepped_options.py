"""Warm-up for stepped dynamics with the no-U-turn rule, refreshed inertia, or a surrogate from the user.

The ordinary warm-up tunes the nearest plain dynamics, and its kernels are then amended.
"""

import math
from dataclasses import replace

import numpy as np

from stanbounce.dynamics.chain import STEP_SIZE, Steering
from stanbounce.dynamics.kernel import Kernel
from stanbounce.warmup.handover import Task, Tuned
from stanbounce.warmup.kernel_settings import inertia_blocks, with_rule
from stanbounce.warmup.pilot import Pilot
from stanbounce.warmup.request import Request
from stanbounce.warmup.stages.dynamics_choice import COARSE_GAIN, FINE_GAIN
from stanbounce.warmup.stepped import warm_up_ordinary

TRIAL = 30
AIM = 0.8
MAX_EVALUATIONS_PER_DRAW = 512


def warm_up_variant(task: Task) -> Tuned:
    target, request = task.target, task.request
    blocks = inertia_blocks(target, request, request.inertia_kind or "single")
    refreshed, guided = request.refresh_interval is not None, request.surrogate_program is not None
    plain = replace(request, travel_time=request.fixed_time, refresh_interval=None)
    if guided:
        plain = replace(plain, surrogate="target", inertia=None)
    elif refreshed:
        plain = replace(plain, surrogate=request.surrogate or "gaussian")
    if request.warmup is not None and (guided or refreshed):
        plain = replace(plain, warmup=request.warmup - request.warmup // 4)
    tuned = warm_up_ordinary(replace(task, request=plain), may_jump=False)
    pilot, kernels = Pilot(tuned.states, task.run_jobs, tuned.iterations, request.warmup), tuned.kernels
    if guided:
        kind = request.inertia_kind or "single"
        kernels = [
            replace(k, surrogate="program", integrator="midpoint", inertia=kind, blocks=blocks)
            for k in kernels
        ]
        kernels = _with_steered_steps(pilot, kernels, request)
    kernels = [with_rule(kernel, request) for kernel in kernels]
    if (guided or refreshed) and not request.no_u_turn and (draws := pilot.length(2 * TRIAL)) >= TRIAL:
        slowest = pilot.run([replace(k, transitions_per_draw=1) for k in kernels], draws).slowest_time()
        most = MAX_EVALUATIONS_PER_DRAW * kernels[0].step_size / kernels[0].travel_time
        kernels = [replace(k, transitions_per_draw=max(1, round(min(slowest / 2, most)))) for k in kernels]
    return pilot.finish(kernels, tuned.notes)


def _with_steered_steps(pilot: Pilot, kernels: list[Kernel], request: Request) -> list[Kernel]:
    for gain in () if request.step_size else (COARSE_GAIN, FINE_GAIN):
        if draws := pilot.length(TRIAL):
            single = [replace(kernel, transitions_per_draw=1) for kernel in kernels]
            seen = pilot.run(single, draws, Steering(gain, AIM, kernels[0].travel_time))
            step_size = float(np.exp(np.log(seen.stats[:, draws // 2 :, STEP_SIZE]).mean()))
            if request.fixed_time:
                step_size = request.fixed_time / math.ceil(request.fixed_time / step_size)
            kernels = [replace(kernel, step_size=step_size) for kernel in kernels]
    return kernels
