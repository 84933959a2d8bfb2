"""The ordinary warm-up: approach the bulk, explore it, choose the dynamics, and freeze them."""

from dataclasses import replace

import numpy as np

from stanbounce.dynamics.kernel import Kernel
from stanbounce.geometry.whitening import Whitening
from stanbounce.warmup.chains import Chain
from stanbounce.warmup.handover import Task, Tuned
from stanbounce.warmup.kernel_settings import inertia_blocks
from stanbounce.warmup.stages.approach import first_whitening
from stanbounce.warmup.stages.dynamics_choice import Choice, candidates, new_kernel
from stanbounce.warmup.stages.exploration import Exploration
from stanbounce.warmup.stages.mode_search import missed_modes
from stanbounce.warmup.tuning import QUARTER_TURN

UNTUNED_STEP = 0.1


def warm_up_ordinary(task: Task) -> Tuned:
    target, request = task.target, task.request
    inertia_blocks(target, request, request.inertia_kind or "single")  # Reports a wrong name before any work.
    adapts = request.warmup != 0 and target.dimension > 0
    arrivals = task.start_chains(climb=adapts)
    if not adapts:
        unit = Whitening.unit(target.dimension)
        dynamics = candidates(request, np.inf)[0]
        kernel = new_kernel(
            target, replace(request, metric="unit"), dynamics, unit, UNTUNED_STEP, QUARTER_TURN
        )
        return Tuned([kernel] * len(arrivals), [arrival.state for arrival in arrivals], 0, [])

    # Early fits can be wild. Each step checks that what it passes on is finite.
    with np.errstate(all="ignore"):
        starts = task.starts or [(a.state, first_whitening(a)) for a in arrivals]
        return _adapt(task, [Chain(*start) for start in starts])


def _adapt(task: Task, chains: list[Chain]) -> Tuned:
    target, request, run_jobs = task.target, task.request, task.run_jobs
    for_trials = None if request.warmup is None else request.warmup // 4
    exploration = Exploration(chains, run_jobs)
    exploration.run(None if request.warmup is None else request.warmup - request.warmup // 4)
    kernels: dict[Chain, Kernel] = {}
    trial_iterations = 0
    for region in exploration.regions:
        choice = Choice(target, request, region, run_jobs)
        kernels.update(dict.fromkeys(region.chains, choice.kernel(for_trials)))
        for chain, state in zip(region.chains, choice.pilot.states, strict=True):
            chain.state = state
        trial_iterations = max(trial_iterations, choice.pilot.iterations)
    # Inits say which mode the user wants, and chains that stayed apart are for R-hat to report.
    searches = len(exploration.regions) == 1 and all(init is None for init in task.inits)
    notes = missed_modes(chains, run_jobs) if searches else []
    if len(exploration.trapped) > len(chains) / 2:
        notes.append(
            f"{len(exploration.trapped)} of {len(chains)} chains found local modes with almost no "
            "probability, and warm-up moved them to the best mode found. With so many modes a better one "
            "may have been missed. Run more chains, or give inits."
        )
    return Tuned(
        [kernels[chain] for chain in chains],
        [chain.state.under(kernels[chain].whitening) for chain in chains],
        exploration.iterations + trial_iterations,
        notes,
    )
