"""Warm-up from end to end: approach the bulk, explore it, choose the dynamics, and freeze them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from stanbounce.dynamics.chain import ChainState
from stanbounce.dynamics.kernel import Kernel
from stanbounce.dynamics.whitening import Whitening
from stanbounce.targets.base import Init, Target
from stanbounce.warmup.approach import Approach, first_stream, first_whitening
from stanbounce.warmup.chains import Chain
from stanbounce.warmup.choice import Choice, candidates, inertia_blocks, new_kernel
from stanbounce.warmup.exploration import Exploration
from stanbounce.warmup.jobs import RunJobs
from stanbounce.warmup.request import Request
from stanbounce.warmup.tuning import QUARTER_TURN

UNTUNED_STEP = 0.1


@dataclass(frozen=True)
class Tuned:
    """What sampling starts from. Chains that agreed share one kernel."""

    kernels: list[Kernel]
    states: list[ChainState]
    iterations: int
    notes: list[str]


def warm_up(
    target: Target,
    request: Request,
    inits: Sequence[Init | None],
    seeds: Sequence[np.random.SeedSequence],
    run_jobs: RunJobs,
) -> Tuned:
    """Tune a kernel for each chain. The result depends on the arguments alone, if BLAS uses one thread."""
    inertia_blocks(target, request, request.inertia_kind or "single")  # Reports a wrong name before any work.
    adapts = request.warmup != 0 and target.dimension > 0
    arrivals = run_jobs(
        [
            Approach(i, first_stream(seed), adapts, init)
            for i, (seed, init) in enumerate(zip(seeds, inits, strict=True))
        ]
    )
    if not adapts:
        unit = Whitening.unit(target.dimension)
        dynamics = candidates(request, np.inf)[0]
        kernel = new_kernel(
            target, replace(request, metric="unit"), dynamics, unit, UNTUNED_STEP, QUARTER_TURN
        )
        return Tuned([kernel] * len(seeds), [arrival.state for arrival in arrivals], 0, [])

    # Early fits can be wild. Each step checks that what it passes on is finite.
    with np.errstate(all="ignore"):
        return _adapt(target, request, [Chain(a.state, first_whitening(a)) for a in arrivals], run_jobs)


def _adapt(target: Target, request: Request, chains: list[Chain], run_jobs: RunJobs) -> Tuned:
    for_trials = None if request.warmup is None else request.warmup // 4
    exploration = Exploration(chains, run_jobs)
    exploration.run(None if request.warmup is None else request.warmup - request.warmup // 4)
    kernels: dict[Chain, Kernel] = {}
    trial_iterations = 0
    for region in exploration.regions:
        choice = Choice(target, request, region, run_jobs)
        kernels.update(dict.fromkeys(region.chains, choice.kernel(for_trials)))
        trial_iterations = max(trial_iterations, choice.iterations)
    notes = []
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
