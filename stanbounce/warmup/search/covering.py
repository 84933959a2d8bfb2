"""Giving a kernel its mixture proposal, over modes and tails alike, and saying what that may still miss."""

import math
from dataclasses import replace

import numpy as np

from stanbounce.dynamics.kernel import Kernel, Mode
from stanbounce.dynamics.request import Request
from stanbounce.geometry.mixture import Component
from stanbounce.warmup.candidates.trajectories import EXCURSION_SHARE, NEARLY_GAUSSIAN
from stanbounce.warmup.chains import NEGLIGIBLE, Chain, Tuning, capacity
from stanbounce.warmup.impropriety import named
from stanbounce.warmup.pilot import PILOT, Pilot
from stanbounce.warmup.search.summits import LEAST_SHARE, MAX_MODES, POOR_SPREAD, FindSummits, FittedMode
from stanbounce.warmup.search.tails import FindTails
from stanbounce.warmup.task import Task
from stanbounce.warmup.windows import MATURE, Windows

SEARCH_BUDGET = 6000  # Evaluations for each search, and half of those that warm-up has made.
REPORTED_SHARE = 0.02  # Of the probability, for a mode that the chains cannot reach to be reported.
# Of the probability, for a mode's tails to be searched. It is also the least weight of a mode, so that an
# error in its mass does no harm.
MAJOR_SHARE = 0.05
_ADVICE = (
    "If the modes mirror one another, as a mixture's labels or a factor's signs do, add an ordering or a "
    "bound that leaves one. Otherwise run more chains."
)


def mode_of(chains: list[Chain]) -> FittedMode:
    tuning, last = chains[0].tuning, min(PILOT, capacity(chains[0].points.shape[1]) // 2)
    lp, points = (
        np.concatenate(own) for own in zip(*((c.lp[-last:], c.points[-last:]) for c in chains), strict=True)
    )
    return FittedMode.of(tuning.whitening, points, lp, tuning.step_size, tuning.travel_time, tuning.time)


def shares_of(modes: list[FittedMode]) -> np.ndarray:
    masses = np.array([mode.log_mass for mode in modes])
    return np.exp(masses - np.logaddexp.reduce(masses))


def _budget(pilot: Pilot) -> int:
    return SEARCH_BUDGET + sum(int(state.evaluations) for state in pilot.states) // 2


def more_modes(
    task: Task, pilot: Pilot, known: list[FittedMode], effort: int = 2, thorough: bool = True
) -> tuple[list[FittedMode], list[str]]:
    """The known modes, then any others, and a note if there may be more still.

    Once there is a second mode there may be many, so a `thorough` search then makes four times the effort.
    """
    ordered = tuple(sorted(known, key=lambda mode: -mode.log_mass))
    summits, modes = (
        pilot.ask(FindSummits, ordered, _budget(pilot), effort, effort * (4 if thorough else 0), task.shrink),
        list(known),
    )
    for summit in sorted(summits.found, key=lambda mode: -mode.log_mass):
        matters = summit.log_mass > max(mode.log_mass for mode in modes) + math.log(LEAST_SHARE)
        if matters and not any(mode.explains(summit.draws[0], summit.lp[0]) for mode in modes[len(known) :]):
            modes += [summit] if summit.spread < NEARLY_GAUSSIAN else _scouted(task, pilot, summit, modes)
    complete, modes = summits.complete and len(modes) <= MAX_MODES, modes[: max(MAX_MODES, len(known))]
    note = (
        f"Warm-up found {len(modes)} modes, and there may well be more, which the draws leave out. {_ADVICE}"
    )
    return modes, [note] * (len(modes) > 1 and not complete)


def _scouted(task: Task, pilot: Pilot, summit: FittedMode, known: list[FittedMode]) -> list[FittedMode]:
    """Two more chains adapt to a summit. It is no mode if they come home, as from the neck of a funnel."""

    def explained(scout: Chain) -> float:
        return np.any(
            [mode.explains(scout.points[-PILOT:], scout.lp[-PILOT:]) for mode in known], axis=0
        ).mean()

    payer = pilot.chains[0]
    streams = (payer.state.stream + np.uint64(offset) for offset in (4, 6))
    scouts = [
        Chain(replace(payer.state, stream=stream, evaluations=0), Tuning(summit.whitening))
        for stream in streams
    ]
    windows = Windows(
        Pilot(scouts, pilot.run_jobs, pilot.outline), task.request.metric is None, scouting=True
    )
    windows.pilot.relocate([summit.draws[0]] * len(scouts))
    windows.run(MATURE, until=lambda: min(map(explained, scouts)) == 1)
    payer.state = replace(payer.state, evaluations=sum(chain.state.evaluations for chain in [payer, *scouts]))
    first = max(known, key=lambda mode: mode.log_mass)
    least, doubt = first.log_mass + math.log(LEAST_SHARE), min(first.spread, NEGLIGIBLE)
    found = (mode_of(group) for group in windows.groups if explained(group[0]) < 0.5)
    return [mode for mode in found if mode.log_mass > least - doubt * mode.is_far(known)][:1]


def cores(modes: list[FittedMode]) -> tuple[Component, ...]:
    weights = np.maximum(shares_of(modes), MAJOR_SHARE)
    return tuple(
        Component.core(i, float(w), modes[0].draws.shape[1]) for i, w in enumerate(weights / weights.sum())
    )


def tails(
    task: Task, pilot: Pilot, modes: list[FittedMode], components: tuple[Component, ...]
) -> tuple[tuple[Component, ...], list[str]]:
    """The components, then those that cover each major mode's tails, and a note on any that is left."""
    notes, budget, whitenings = list[str](), _budget(pilot), tuple(mode.whitening for mode in modes)
    for number in np.flatnonzero(shares_of(modes) > MAJOR_SHARE).tolist():
        tails = pilot.ask(FindTails, whitenings, components, number, mode := modes[number], budget)
        components = tails.components
        if not (tails.complete or notes):
            distances = np.abs(tails.place - mode.draws.mean(0)) / (mode.draws.std(0) + 1e-300)
            name = named(task.target, [int(np.nan_to_num(distances).argmax())])
            notes.append(
                f"Warm-up found more probability far out in {name} than its fit can reach. The draws may "
                "leave it out, and understate the tails. Reparameterise: non-centre a funnel, straighten a "
                "ridge, or put a heavy tail on a log scale."
            )
    return components, notes


def with_mixture(
    kernel: Kernel, modes: list[FittedMode], components: tuple[Component, ...], request: Request
) -> Kernel:
    """The kernel was tuned in the first mode. Under leapfrog each other has its own step and travel time."""
    paced = kernel.surrogate == "target" and not (request.step_size or request.travel_time)
    paces = [(mode if paced else kernel, mode.whitening) for mode in modes[1:]]
    others = tuple(Mode(whitening, pace.step_size, pace.travel_time) for pace, whitening in paces)
    # Where some tails were found, more may be missed.
    more = bool(kernel.excursion_share) * EXCURSION_SHARE * min(len(components) - len(modes), 4) / 2.5
    return replace(
        kernel, other_modes=others, components=components, excursion_share=kernel.excursion_share + more
    )


def spread_out(pilot: Pilot, kernel: Kernel, modes: list[FittedMode]) -> tuple[Kernel, list[str]]:
    """Let the chains spread over the modes. There is a note if they neglect one.

    If they cannot jump, R-hat will say so, and long draws would be a waste.
    """
    unlimited = replace(pilot, limit=None)
    points = np.concatenate(
        unlimited.run(replace(kernel, transitions_per_draw=1), unlimited.length(2 * PILOT)).points
    )
    # By moments, since one mode's tails may cover another, and a poor fit need not cover its own.
    moments = [(mode.draws.mean(0), mode.draws.std(0) + 1e-300) for mode in modes]
    nearest = np.argmin([(((points - mean) / sd) ** 2 / 2 + np.log(sd)).sum(1) for mean, sd in moments], 0)
    visits, shares = np.bincount(nearest, minlength=len(modes)) / len(nearest), shares_of(modes)
    jumped = np.count_nonzero(np.ptp(nearest.reshape(len(pilot.chains), -1), axis=1))
    if shares.max() < 1 - REPORTED_SHARE and jumped < len(pilot.chains) / 2:
        kernel = replace(kernel, transitions_per_draw=1)
    # The visits of chains that come and go are a better estimate than the fits give.
    return kernel, unreached(modes, visits < np.minimum(shares / 10, REPORTED_SHARE / 2))


def unreached(modes: list[FittedMode], missed: np.ndarray, advice: str = _ADVICE) -> list[str]:
    """A poor fit cannot show that a far mode is negligible, unless that is its own mirror image."""
    shares = shares_of(modes)
    first, most = modes[int(shares.argmax())], shares[missed].max(initial=0)
    far = [not own.is_mirror and own.is_far(modes[:number]) for number, own in enumerate(modes)]
    size = f"roughly {most:.0%}" if most > REPORTED_SHARE else "an unknown share"
    note = (
        f"Warm-up found another mode, with {size} of the probability, which the chains hardly visited. The "
        f"draws may leave it out. {advice}"
    )
    return [note] * bool(most > REPORTED_SHARE or (first.spread > POOR_SPREAD and (missed & far).any()))
