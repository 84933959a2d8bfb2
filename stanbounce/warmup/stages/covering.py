"""Giving the frozen kernel its jumps, between modes and into tails, and saying what they may still miss."""

from dataclasses import replace

import numpy as np

from stanbounce.dynamics.chain import Steering
from stanbounce.dynamics.hops import NO_HOPS
from stanbounce.dynamics.kernel import Kernel, Mode
from stanbounce.geometry.mixture import Component, locate, log_densities
from stanbounce.targets.base import Target
from stanbounce.warmup.chains import Chain, thinning_for
from stanbounce.warmup.jobs import RunJobs
from stanbounce.warmup.pilot import Pilot
from stanbounce.warmup.stages.impropriety import named
from stanbounce.warmup.stages.modes import Modes
from stanbounce.warmup.stages.tails.search import REPORTED_SHARE, LookOut

# Of a mode, so that a chain soon leaves a minor one, and an error in its mass does no harm.
LEAST_WEIGHT = 0.05
SEARCHED_SHARE = 0.05  # Of the probability, for a mode's tails to be searched.
# Their share of the transitions. Where some tails were found, more may be missed.
EXCURSIONS_WITH_TAILS = 0.2
# Beyond this discrepancy a line through one draw says less of the whole, so only a larger share is reported.
FAITHFUL, GLARING_SHARE = 1.0, 0.2
REHEARSAL = 400  # Transitions in all, to see that the jumps reach every mode.
NEGLECT = 10  # A mode is out of reach if it had this many times too few of them.
_ADVICE = (
    "If the modes mirror one another, as a mixture's labels or a factor's signs do, add an ordering or a "
    "bound that leaves one. Otherwise run more chains."
)
FREE_THE_DYNAMICS = "Leave out the options of the dynamics, so that warm-up can add jumps between the modes."


def with_modes(kernel: Kernel, modes: Modes, leader: int) -> Kernel:
    """`kernel` was tuned in the mode `leader`, which becomes the first."""
    order = _order(modes, leader)
    paced = kernel.surrogate == "target"
    others = tuple(
        Mode(
            mode.landmark.whitening,
            *((mode.step_size, mode.travel_time) if paced else (kernel.step_size, kernel.travel_time)),
        )
        for mode in (modes.found[i] for i in order[1:])
    )
    weights = np.maximum(modes.shares[order], LEAST_WEIGHT)
    cores = (
        Component.core(i, float(weight), len(kernel.blocks))
        for i, weight in enumerate(weights / weights.sum())
    )
    return replace(
        kernel, other_modes=others, components=tuple(cores), hops=NO_HOPS if others else kernel.hops
    )


def _order(modes: Modes, leader: int) -> list[int]:
    return [leader, *(i for i in range(len(modes.found)) if i != leader)]


def with_tails(
    kernel: Kernel, modes: Modes, leader: int, chain: Chain, target: Target, run_jobs: RunJobs
) -> tuple[Kernel, list[str]]:
    """`chain` pays for the search."""
    notes = []
    for number, i in enumerate(_order(modes, leader)):
        if modes.shares[i] < SEARCHED_SHARE:
            continue
        draws, landmark = modes.found[i].draws, modes.found[i].landmark
        (seen,) = run_jobs(
            [
                LookOut(
                    chain.state,
                    kernel.whitenings,
                    kernel.components,
                    number,
                    draws,
                    landmark.log_mass,
                    landmark.discrepancy,
                )
            ]
        )
        chain.state, kernel = seen.state, replace(kernel, components=seen.components)
        if seen.missed > (REPORTED_SHARE if landmark.discrepancy < FAITHFUL else GLARING_SHARE):
            coordinate = np.nan_to_num(np.abs(seen.move) / (draws.std(0) + 1e-300)).argmax()
            notes += [_uncovered(named(target, [int(coordinate)]), seen.missed)]
    if kernel.excursion_share and len(kernel.components) > len(kernel.whitenings):
        kernel = replace(kernel, excursion_share=EXCURSIONS_WITH_TAILS)
    return kernel, list(dict.fromkeys(notes))


def _uncovered(name: str, share: float) -> str:
    return (
        f"Warm-up found roughly {share:.0%} of the probability far out in {name}, where its fit does not "
        "reach. The draws may leave it out, and understate the tails. Reparameterise so that the tail is "
        f"shorter: sample asinh({name}), say, with its Jacobian."
    )


def rehearse(kernel: Kernel, modes: Modes, leader: int, chains: list[Chain], run_jobs: RunJobs) -> list[str]:
    """Let the chains spread over the modes. There is a note if they do not."""
    pilot = Pilot([chain.state for chain in chains], run_jobs)
    length = -(-REHEARSAL // len(chains))
    thin = thinning_for(length * len(chains), len(kernel.blocks))
    seen = pilot.run(replace(kernel, transitions_per_draw=1), max(1, length // thin), Steering(), thin)
    for chain, state in zip(chains, pilot.states, strict=True):
        chain.state = state
    views = [locate(whitening, np.concatenate(seen.points)) for whitening in kernel.whitenings]
    nearest = np.array([c.mode for c in kernel.components])[log_densities(kernel.components, views).argmax(0)]
    visits, shares = (
        np.bincount(nearest, minlength=len(views)) / len(nearest),
        modes.shares[_order(modes, leader)],
    )
    return unreached(shares[visits < shares / NEGLECT])


def unreached(shares: np.ndarray, advice: str = _ADVICE) -> list[str]:
    if not shares.max(initial=0.0) > 2 * REPORTED_SHARE:
        return []
    return [
        f"Warm-up found another mode, with roughly {shares.max():.0%} of the probability, which the chains "
        f"hardly visited. The draws may leave it out. {advice}"
    ]


def too_many(modes: Modes) -> list[str]:
    if modes.complete:
        return []
    return [
        f"Warm-up found {len(modes.found)} modes, and there may well be more, which the draws leave out. "
        f"{_ADVICE}"
    ]
