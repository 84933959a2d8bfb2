"""The ordinary warm-up: approach the bulk, explore it, choose the dynamics, and freeze them."""

from dataclasses import replace

import numpy as np

from stanbounce.dynamics.kernel import Kernel
from stanbounce.geometry.whitening import Whitening
from stanbounce.warmup.chains import Chain
from stanbounce.warmup.discontinuous.rounds import warm_up_discontinuous
from stanbounce.warmup.discontinuous.watch import Watch
from stanbounce.warmup.handover import Task, Tuned
from stanbounce.warmup.kernel_settings import inertia_blocks
from stanbounce.warmup.probing import Outline
from stanbounce.warmup.stages import covering
from stanbounce.warmup.stages.approach import common_mode, first_whitening
from stanbounce.warmup.stages.assessment import Region
from stanbounce.warmup.stages.dynamics_choice import SMOOTH, Choice, candidates, new_kernel
from stanbounce.warmup.stages.exploration import FIRST_ROUND, GAUSSIAN_FIRST_ROUND, Exploration
from stanbounce.warmup.stages.further_maps import with_further_maps
from stanbounce.warmup.stages.impropriety import IMPROPER_STEPS, improper_note, lines_to_follow, named
from stanbounce.warmup.stages.modes import Modes, find_modes
from stanbounce.warmup.stages.splitting import split_slow_region
from stanbounce.warmup.tuning import QUARTER_TURN

UNTUNED_STEP = 0.1
BRISK = 5.0  # An autocorrelation time, in draws. With a longer one, bad draws are no surprise.


def warm_up_ordinary(task: Task, may_jump: bool = True) -> Tuned:
    """Jumps need the fitted Gaussians to be the metric, and the steps to be free to differ between modes."""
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
        mode = common_mode(arrivals)
        starts = task.starts or [(a.state, mode or first_whitening(a)) for a in arrivals]
        may_jump &= not (request.metric or request.step_size or request.travel_time)
        first_round = GAUSSIAN_FIRST_ROUND if mode else FIRST_ROUND
        return _adapt(task, [Chain(*start) for start in starts], may_jump, first_round)


def _adapt(task: Task, chains: list[Chain], may_jump: bool, first_round: int) -> Tuned:
    target, request, run_jobs = task.target, task.request, task.run_jobs
    free = may_jump and candidates(request, np.inf) == [SMOOTH]
    exploration = Exploration(chains, run_jobs, Outline.of(target), request.metric is None, free)
    watch = Watch(task, exploration, may_jump and request.may_sweep)
    if request.discontinuous:
        watch.take_names()
    elif not watch():
        iterations = None if request.warmup is None else request.warmup - request.warmup // 4
        exploration.run(iterations, first=first_round, until=watch)
    if watch() and watch.found:
        return warm_up_discontinuous(
            task, [chain.state for chain in chains], *watch.found, exploration.iterations
        )
    return freeze(task, exploration, may_jump)


def freeze(task: Task, exploration: Exploration, may_jump: bool, searches: bool = True) -> Tuned:
    """All that follows exploration."""
    request, run_jobs, chains = task.request, task.run_jobs, exploration.chains
    for_trials = None if request.warmup is None else request.warmup // 4
    if improper := _improper(task, exploration):
        return improper
    # Inits say which mode the user wants each chain in.
    placed = any(init is not None for init in task.inits)
    if may_jump and not placed:
        split_slow_region(exploration)
    if request.metric is None:
        exploration.regions = [
            with_further_maps(r, exploration.outline, run_jobs) for r in exploration.regions
        ]
    modes = find_modes(exploration, searches and not placed, task.shrink)
    if may_jump and not (placed and len(exploration.regions) > 1):
        kernels, trials, notes = _one_kernel(task, exploration, modes, for_trials)
    else:
        kernels, trials = _kernel_for_each_region(task, exploration, for_trials)
        notes = covering.unreached(modes.shares[len(exploration.regions) :], covering.FREE_THE_DYNAMICS)

    states = [chain.state.under(kernel.whitening) for chain, kernel in zip(chains, kernels, strict=True)]
    time = exploration.regions[0].slowest_time / kernels[0].transitions_per_draw
    provisional = len(modes.found) == 1 and time < BRISK
    notes += exploration.notes()
    return Tuned(kernels, states, exploration.iterations + trials, notes, provisional=provisional)


def _improper(task: Task, exploration: Exploration) -> Tuned | None:
    """Draws that mean nothing are not worth any search, or long trajectories."""
    chains = exploration.chains
    for job in lines_to_follow(task.target, exploration.outline, [chain.state for chain in chains]):
        (found,) = task.run_jobs([job])
        chains[0].state = found.state
        if len(found.coordinates):
            kernels, trials = _kernel_for_each_region(task, exploration, 0)
            kernels = [replace(k, transitions_per_draw=1, max_steps=IMPROPER_STEPS) for k in kernels]
            states = [chain.state.under(k.whitening) for chain, k in zip(chains, kernels, strict=True)]
            note = improper_note(named(task.target, found.coordinates))
            return Tuned(kernels, states, exploration.iterations + trials, [note])
    return None


def _one_kernel(
    task: Task, exploration: Exploration, modes: Modes, iterations: int | None
) -> tuple[list[Kernel], int, list[str]]:
    """It is tuned in the largest region, and jumps to the other modes and into their tails."""
    chains, leader = exploration.chains, int(modes.shares[: len(exploration.regions)].argmax())
    kernel, trials = _choose(task, modes.hardest(exploration.regions[leader]), iterations)
    kernel = covering.with_modes(kernel, modes, leader)
    kernel, notes = covering.with_tails(kernel, modes, leader, chains[0], task.target, task.run_jobs)
    if kernel.other_modes:
        notes += covering.rehearse(kernel, modes, leader, chains, task.run_jobs) or covering.too_many(modes)
    return [kernel] * len(chains), trials, notes


def _kernel_for_each_region(
    task: Task, exploration: Exploration, iterations: int | None
) -> tuple[list[Kernel], int]:
    """Chains that stayed apart are for R-hat to report."""
    chosen = {}
    for region in exploration.regions:
        chosen.update(dict.fromkeys(region.chains, _choose(task, region, iterations)))
    kernels, trials = zip(*(chosen[chain] for chain in exploration.chains), strict=True)
    return list(kernels), max(trials)


def _choose(task: Task, region: Region, iterations: int | None) -> tuple[Kernel, int]:
    """The kernel, and the iterations that its trials took."""
    choice = Choice(task.target, task.request, region, task.run_jobs)
    kernel = choice.kernel(iterations)
    for chain, state in zip(region.chains, choice.pilot.states, strict=True):
        chain.state = state
    return kernel, choice.pilot.iterations
