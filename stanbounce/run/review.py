"""Noticing that a run's first draws contradict the fit that warm-up froze, so that it can start again.

Only the sampler's statistics are read, and at fixed numbers of draws. So the verdict depends neither on
`keep` nor on the clock.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from stanbounce.results import diagnostics
from stanbounce.results.density_warnings import blind_spots
from stanbounce.results.draws import Draws
from stanbounce.results.info import RunInfo
from stanbounce.run.checkpoint import Checkpoint
from stanbounce.warmup.handover import Tuned

REVIEWS = (250, 1000)  # Draws in each chain. A run that ends between the two is reviewed at its end.
LEAST_EFFECTIVE = 0.125  # Of `lp`, for each draw. Warm-up aimed at over half.
DIVERGENT_SHARE, FEWEST_DIVERGENT = 0.0025, 5


def first_review(tuned: Tuned) -> int:
    """Early only where draws are costly. The delayed step's trouble is too rare to show early in any case."""
    return REVIEWS[tuned.kernels[0].integrator == "delayed"] if tuned.provisional else 0


def next_review(count: int, goal: int) -> int:
    """After so many draws. Zero if there is none."""
    return next((review for review in REVIEWS if count < min(review, goal)), 0)


def contradiction(info: RunInfo, draws: Draws) -> str:
    """A few words, or none if the draws are as warm-up expected, or too few to tell."""
    if draws.count < REVIEWS[0]:
        return ""
    total = draws.chains * draws.count
    if draws.read(info.stat_column("divergent")).sum() >= max(FEWEST_DIVERGENT, DIVERGENT_SHARE * total):
        return "divergences"
    if blind_spots(info, draws) is not None:
        return "missed probability"
    mixing = diagnostics.mixing(draws.read(info.stat_column("lp")))
    return "slow mixing" if np.fmin(mixing.ess_bulk, mixing.ess_tail)[0] < LEAST_EFFECTIVE * total else ""


def restarted_checkpoint(old: Checkpoint, tuned: Tuned) -> Checkpoint:
    """The new states count from the origins, so the evaluations of the dropped draws go to the plan."""
    dropped = sum(int(a.evaluations - b.evaluations) for a, b in zip(old.states, old.origins, strict=True))
    plan = replace(old.plan, review=0, setup_evaluations=old.plan.setup_evaluations + dropped)
    return Checkpoint(plan, (), tuned.kernels, tuned.states)


def restarted_info(
    info: RunInfo, dropped: int, tuned: Tuned, dynamics: dict[str, Any], reason: str
) -> RunInfo:
    """The dropped draws become part of warm-up. What the first warm-up warned of may still hold."""
    timing = dict.fromkeys(info.timing, 0.0)
    for clock in ("wall", "cpu"):
        timing[f"warmup_{clock}"] = info.timing[f"warmup_{clock}"] + info.timing[f"sampling_{clock}"]
    reused = {"tuning": info.dynamics["tuning"]} if "tuning" in info.dynamics else {}
    return replace(
        info,
        warmup_iterations=info.warmup_iterations + dropped * info.thin + tuned.iterations,
        dynamics=dynamics | reused | {"restarted": reason},
        timing=timing,
        notes=tuple(dict.fromkeys([*info.notes, *tuned.notes])),
        failed_draws=0,
        failures=("",) * info.chains,
    )
