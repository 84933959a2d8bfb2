"""Warm-up, in the five steps of docs/warmup.md."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from stanbounce.dynamics.kernel import Kernel
from stanbounce.dynamics.request import Request
from stanbounce.dynamics.settings import inertia_blocks, metric_name, with_rule
from stanbounce.geometry.whitening import Whitening
from stanbounce.warmup import review
from stanbounce.warmup.candidates.clusters import with_clusters
from stanbounce.warmup.candidates.discontinuous.rounds import warm_up_discontinuous
from stanbounce.warmup.candidates.discontinuous.watch import Watch
from stanbounce.warmup.candidates.earlier import Earlier, warm_up_again
from stanbounce.warmup.candidates.exact import warm_up_exact
from stanbounce.warmup.candidates.requested import new_kernel, open_dynamics, requested, with_acceptance
from stanbounce.warmup.candidates.trajectories import NEARLY_GAUSSIAN, SPREAD_PER_TURN, delayed, hmc
from stanbounce.warmup.chains import Tuning
from stanbounce.warmup.impropriety import IMPROPER_STEPS, improper_note
from stanbounce.warmup.pilot import PILOT, Pilot
from stanbounce.warmup.score import adapted, measured, trial_of, winner
from stanbounce.warmup.search import covering
from stanbounce.warmup.search.rescue import Rescue
from stanbounce.warmup.starts import start_chains
from stanbounce.warmup.task import Task, Tuned
from stanbounce.warmup.windows import MATURE, MAX_ITERATIONS, Windows, leader

UNTUNED_STEP = 0.1  # Under `warmup=0`.


def warm_up(task: Task, earlier: Sequence[Earlier] = ()) -> Tuned:
    """Tune a kernel for each chain. The result depends on the arguments alone, if BLAS uses one thread."""
    task = task if task.target.dimension else replace(task, request=Request())

    def afresh(task: Task) -> Tuned:
        if task.request.is_exact or task.target.walls is not None:
            return warm_up_exact(task, lambda plain: _warm_up(plain, jumps=False))
        return _warm_up(task, jumps=task.request.may_jump)

    with np.errstate(
        all="ignore"
    ):  # Early fits can be wild. Each step checks that what it passes on is finite.
        return warm_up_again(task, earlier, afresh) if earlier else afresh(task)


def _warm_up(task: Task, jumps: bool) -> Tuned:
    """`jumps` says that the kernel may have a mixture proposal."""
    request, limit = task.request, task.request.warmup
    inertia_blocks(
        task.target, request, request.inertia_kind or "single"
    )  # Reports a wrong name before any work.
    pilot = start_chains(task, climbs=limit != 0 and task.target.dimension > 0)
    if limit == 0 or not task.target.dimension:
        unit = Tuning(Whitening.unit(task.target.dimension), step_size=UNTUNED_STEP)
        kernel = new_kernel(task, open_dynamics(request, np.inf)[0], unit)
        return pilot.finish(with_rule(replace(kernel, metric="unit"), request))
    free = jumps and not request.fixed_dynamics
    windows = Windows(pilot, latent=request.metric is None, races=free and limit is None)
    watch = Watch(task, pilot, allowed=jumps and request.may_sweep)
    rescue = Rescue(task, windows)
    if limit is not None and not watch():
        windows.run(limit - limit // 4, to_the_end=True, until=watch)
    elif not watch():
        windows.run(MAX_ITERATIONS, until=lambda: rescue() or watch())
    if not rescue.is_improper and watch() and watch.found:
        return warm_up_discontinuous(task, pilot, *watch.found)
    tuned, expects_good_draws = _freeze(task, windows, jumps)
    if not (expects_good_draws and free and limit is None):
        return tuned
    draws = review.first_draws(pilot, tuned)
    if not (reason := review.contradiction(tuned, draws)):
        return replace(tuned, first_draws=draws)
    review.adopt(pilot, draws)
    windows.go_on(MATURE)
    for chain in pilot.chains if reason != "missed probability" else ():
        # Whatever warm-up missed once is rare, so that no window can time the visits to it.
        chain.tuning = chain.tuning._replace(
            time=2 * max(chain.tuning.time, tuned.kernels[0].transitions_per_draw)
        )
    return replace(_freeze(task, windows, jumps, wary=True)[0], history={"restarted": reason})


def _freeze(task: Task, windows: Windows, jumps: bool, wary: bool = False) -> tuple[Tuned, bool]:
    """Also returns whether a review could find a fault that warm-up does not know of. After one, it is `wary`."""
    pilot, request = windows.pilot, task.request
    if note := improper_note(task.target, pilot):  # Draws that mean nothing are worth no search.
        kernels = [
            new_kernel(task, open_dynamics(request, np.inf)[0], chain.tuning) for chain in pilot.chains
        ]
        return pilot.finish(
            [replace(with_rule(k, request), draw_budget=IMPROPER_STEPS) for k in kernels], [note]
        ), False
    pairs = sorted(
        ((covering.mode_of(group), group) for group in windows.groups), key=lambda pair: -pair[0].log_mass
    )
    modes, groups, notes = [mode for mode, _ in pairs], [group for _, group in pairs], list[str]()
    if not (task.is_placed or wary):
        modes, notes = covering.more_modes(task, pilot, modes)
    shares = covering.shares_of(modes)
    if not jumps or (task.is_placed and len(groups) > 1):  # Chains that stayed apart are for R-hat to report.
        chosen = pilot.each(
            groups, lambda group: with_acceptance(request, group, _race(task, group, group.tuning))
        )
        kernels = [
            next(k for k, group in zip(chosen, groups, strict=True) if c in group) for c in pilot.chains
        ]
        advice = "Leave out the options of the dynamics, so that warm-up can add jumps between the modes."
        return pilot.finish(
            kernels, covering.unreached(shares[len(groups) :], advice) + windows.notes()
        ), False

    components, more = covering.tails(task, pilot, modes, covering.cores(modes))
    tails = len(components) - len(modes)
    # All modes share the dynamics, so the hardest that matters chooses them. Many tails veto delayed turns.
    major = [
        mode for mode, share in zip(modes[1:], shares[1:], strict=True) if share > covering.REPORTED_SHARE / 2
    ]
    tuning = groups[0][0].tuning
    spread = max(
        [
            tuning.spread,
            NEARLY_GAUSSIAN * (wary or tails > review.MOST_TAILS),
            *(mode.spread for mode in major),
        ]
    )
    tuning = tuning._replace(spread=spread, time=max([tuning.time, *(mode.time for mode in major)]))
    (kernel,) = pilot.each(groups[:1], lambda group: _race(task, group, tuning))
    kernel = covering.with_mixture(kernel, modes, components, request)
    if kernel.other_modes:
        kernel, neglected = covering.spread_out(pilot, kernel, modes)
        notes = neglected or notes
    if windows.races and kernel.surrogate == "target":
        best = trial_of(kernel, tuning)
        if rival := with_clusters(replace(pilot, chains=groups[0]), best):
            if (best := winner(best, measured(pilot, rival, 2 * PILOT), pilot.outline.work)).kernel is rival:
                kernel, tuning = best.thinned(spread), tuning._replace(time=best.time)
    tuned = pilot.finish(with_acceptance(request, pilot, kernel), more + notes + windows.notes())
    is_brisk = (
        kernel.integrator == "delayed" or tuning.time < review.SLOWEST / 2 * kernel.transitions_per_draw
    )
    return tuned, len(modes) == 1 and is_brisk and (spread > SPREAD_PER_TURN or tails > 0)


def _race(task: Task, group: Pilot, tuning: Tuning) -> Kernel:
    """The kernel for one mode. The last window was the leader's pilot."""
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
