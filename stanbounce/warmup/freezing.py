"""From the last window to a frozen kernel: the search for missed mass, and the last races."""

from dataclasses import replace

import numpy as np

from stanbounce.dynamics.kernel import Kernel
from stanbounce.dynamics.settings import metric_name, with_rule
from stanbounce.warmup.candidates.clusters import as_block, clustered
from stanbounce.warmup.candidates.requested import requested, untuned_kernel, with_acceptance
from stanbounce.warmup.candidates.trajectories import NEARLY_GAUSSIAN, SPREAD_PER_TURN, delayed, hmc
from stanbounce.warmup.chains import Tuning
from stanbounce.warmup.impropriety import IMPROPER_STEPS, improper_note
from stanbounce.warmup.pilot import PILOT, Pilot
from stanbounce.warmup.review import MOST_TAILS, SLOWEST
from stanbounce.warmup.score import adapted, measured, trial_of, winner
from stanbounce.warmup.search import covering
from stanbounce.warmup.search.mirrors import mirrored, more_images, reflected
from stanbounce.warmup.search.summits import FittedMode
from stanbounce.warmup.task import Task, Tuned
from stanbounce.warmup.windows import Windows, leader


def freeze(task: Task, windows: Windows, jumps: bool, wary: bool = False) -> tuple[Tuned, bool]:
    """Also returns whether a review could show anything new. After a failed one, it is `wary`."""
    pilot, request = windows.pilot, task.request
    if note := improper_note(task.target, pilot):  # Draws that mean nothing are worth no search.
        kernels = [with_rule(untuned_kernel(task, chain.tuning), request) for chain in pilot.chains]
        return pilot.finish([replace(k, draw_budget=IMPROPER_STEPS) for k in kernels], [note]), False
    pairs = sorted(((covering.mode_of(g), g) for g in windows.groups), key=lambda pair: -pair[0].log_mass)
    modes, groups, notes = [mode for mode, _ in pairs], [group for _, group in pairs], list[str]()
    modes += [reflected(pilot, modes[0], signs) for signs in windows.reflections]
    if not (task.is_placed or wary):
        modes, notes = covering.more_modes(task, pilot, modes)
    modes[1:] = [mirrored(pilot, modes[0], mode) for mode in modes[1:]]
    modes += [] if task.is_placed else more_images(pilot, modes)
    if jumps and not (task.is_placed and len(groups) > 1):
        windows.groups = groups
        return _one_kernel(task, windows, modes, notes, wary)
    # Chains that stayed apart are for R-hat to report.
    chosen = pilot.each(groups, lambda g: with_acceptance(request, g, _best_kernel(task, g, g.tuning)))
    by_chain = {chain: kernel for kernel, group in zip(chosen, groups, strict=True) for chain in group}
    advice = "Leave out the options of the dynamics, so that warm-up can add jumps between the modes."
    notes = covering.unreached(modes, np.arange(len(modes)) >= len(groups), advice) + windows.notes()
    return pilot.finish([by_chain[chain] for chain in pilot.chains], notes), False


def _one_kernel(
    task: Task, windows: Windows, modes: list[FittedMode], notes: list[str], wary: bool
) -> tuple[Tuned, bool]:
    """It is tuned in the first group's mode, but the hardest mode that matters chooses the dynamics."""
    pilot, first = windows.pilot, windows.groups[0]
    blocks = [as_block(pilot, modes[0], mode) if windows.races else None for mode in modes[1:]]
    modes = [modes[0], *(mode for mode, block in zip(modes[1:], blocks, strict=True) if not block)]
    windows.share((*first[0].tuning.clusters, *filter(None, blocks)))
    shares = covering.shares_of(modes)
    components, uncovered = covering.tails(task, pilot, modes, covering.cores(modes))
    tuning, tails = first[0].tuning, len(components) - len(modes)
    spread, time = max(tuning.spread, NEARLY_GAUSSIAN * (wary or tails > MOST_TAILS)), tuning.time
    for mode, share in zip(modes[1:], shares[1:], strict=True):
        if share > covering.REPORTED_SHARE / 2:
            spread, time = max(spread, mode.spread), max(time, mode.time)
    tuning = tuning._replace(spread=spread, time=time)
    (kernel,) = pilot.each([first], lambda group: _best_kernel(task, group, tuning))
    kernel = covering.with_mixture(kernel, modes, components, task.request)
    may_cluster = windows.races and kernel.surrogate == "target"
    if may_cluster and (best := clustered(pilot, first, trial_of(kernel, tuning), len(modes) > 1)):
        kernel, time = best.thinned(spread), best.time
    if kernel.other_modes:
        kernel, neglected = covering.spread_out(pilot, kernel, modes)
        notes = neglected or notes
    tuned = pilot.finish(with_acceptance(task.request, pilot, kernel), uncovered + notes + windows.notes())
    is_brisk = kernel.integrator == "delayed" or time < SLOWEST / 2 * kernel.transitions_per_draw
    return tuned, len(modes) == 1 and is_brisk and (spread > SPREAD_PER_TURN or tails > 0)


def _best_kernel(task: Task, group: Pilot, tuning: Tuning) -> Kernel:
    """For one mode. The last window was the leader's pilot."""
    if task.request.fixed_dynamics:
        return requested(task, group, tuning)
    if tuning.spread < NEARLY_GAUSSIAN:
        kernel = delayed(tuning, excursions=True)
    else:
        best = trial_of(leader(tuning), tuning)
        if best.kernel.no_u_turn:
            rival = measured(group, adapted(group, hmc(tuning), PILOT // 3).kernel, PILOT)
            best = winner(best, rival, group.outline.work)
        kernel = best.thinned(tuning.spread)
    return replace(kernel, metric=metric_name(task.request, kernel.whitening))
