"""Warm-up, in the five steps of docs/warmup.md."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from stanbounce.dynamics.request import Request
from stanbounce.dynamics.settings import inertia_blocks, with_rule
from stanbounce.geometry.whitening import Whitening
from stanbounce.warmup import review
from stanbounce.warmup.candidates.discontinuous.rounds import warm_up_discontinuous
from stanbounce.warmup.candidates.discontinuous.watch import Watch
from stanbounce.warmup.candidates.earlier import Earlier, warm_up_again
from stanbounce.warmup.candidates.exact import warm_up_exact
from stanbounce.warmup.candidates.requested import untuned_kernel
from stanbounce.warmup.chains import Tuning
from stanbounce.warmup.freezing import freeze
from stanbounce.warmup.search.mirrors import fold
from stanbounce.warmup.search.pairs import Pairing
from stanbounce.warmup.search.rescue import Rescue
from stanbounce.warmup.starts import start_chains
from stanbounce.warmup.task import Task, Tuned
from stanbounce.warmup.windows import MATURE, MAX_ITERATIONS, Windows

UNTUNED_STEP = 0.1  # The step size under `warmup=0`.


def warm_up(task: Task, earlier: Sequence[Earlier] = ()) -> Tuned:
    """Tune a kernel for each chain. BLAS must use one thread, or the result depends on their number."""
    task = task if task.target.dimension else replace(task, request=Request())
    # Reports a wrong name before any work.
    inertia_blocks(task.target, task.request, task.request.inertia_kind or "single")

    def afresh(task: Task) -> Tuned:
        if task.request.is_exact or task.target.walls is not None:
            return warm_up_exact(task, lambda plain: _warm_up(plain, jumps=False))
        return _warm_up(task, jumps=task.request.may_jump)

    # Early fits can be wild. Each step checks that what it passes on is finite.
    with np.errstate(all="ignore"):
        return warm_up_again(task, earlier, afresh) if earlier else afresh(task)


def _warm_up(task: Task, jumps: bool) -> Tuned:
    """`jumps` says that the kernel may have a mixture proposal."""
    request, limit = task.request, task.request.warmup if task.target.dimension else 0
    pilot = start_chains(task, climbs=limit != 0)
    if limit == 0:
        unit = Tuning(Whitening.unit(task.target.dimension), step_size=UNTUNED_STEP)
        return pilot.finish(with_rule(replace(untuned_kernel(task, unit), metric="unit"), request))

    is_default = jumps and not request.fixed_dynamics and limit is None
    windows = Windows(pilot, latent=request.metric is None, races=is_default)
    watch, rescue = Watch(task, pilot, allowed=jumps and request.may_sweep), Rescue(task, windows)
    searches = is_default and not task.is_placed
    pairing = Pairing(windows, searches)
    if limit is not None and not watch():
        windows.run(limit - limit // 4, to_the_end=True, until=watch)
    elif not watch():
        windows.run(
            MAX_ITERATIONS, until=lambda: rescue() or watch() or (searches and fold(windows)) or pairing()
        )
    if not rescue.is_improper and watch() and watch.found:
        for chain, signs in zip(pilot.chains[1:], windows.reflections, strict=False):  # Sweeps cannot jump.
            replace(pilot, chains=[chain]).relocate([signs * chain.state.point])
        return warm_up_discontinuous(task, pilot, *watch.found)

    pairing(is_last=True)
    tuned, is_untested = freeze(task, windows, jumps)
    if not (is_default and is_untested):
        return tuned
    draws = review.first_draws(pilot, tuned)
    if not (reason := review.contradiction(tuned, draws)):
        return replace(tuned, first_draws=draws)
    review.adopt(pilot, draws)
    windows.go_on(MATURE)
    pairing(is_last=True)
    if reason != "missed probability":  # What was missed once is too rare for a window to time.
        for chain in pilot.chains:
            time = 2 * max(chain.tuning.time, tuned.kernels[0].transitions_per_draw)
            chain.tuning = chain.tuning._replace(time=time)
    return replace(freeze(task, windows, jumps, wary=True)[0], history={"restarted": reason})
