"""Reasons to doubt a run, in plain words, each with what to try."""

import math
from collections.abc import Iterator

import numpy as np

from stanbounce.results import diagnostics
from stanbounce.results.advice import smaller_steps, unfixing
from stanbounce.results.density_warnings import blind_spot, overflow, undefined
from stanbounce.results.draws import Draws
from stanbounce.results.info import RunInfo
from stanbounce.results.mixing_warnings import CHANCE, mixing_warnings
from stanbounce.results.monitor import Monitor
from stanbounce.results.summary import counted

IMPROPER = "The posterior is improper"  # How warm-up's note begins.
STUCK = 0.02  # A chain that moves in a smaller share of its draws.
FEWEST_REPEATS = 20  # A shorter stay at one point is never reported.

_EARLY_STOPS = {
    "unfinished": "The run has not finished: it has {draws} a chain so far. If it is no longer running, "
    "continue it with resume.",
    "interrupted": "The run was interrupted after {draws} a chain. If it was saved, resume continues it.",
    "max_time": "The run reached max_time after {draws} a chain. Allow more time; if it was saved, resume "
    "continues it.",
    "memory": "The run stopped after {draws} a chain because more would not fit in memory. Use keep to "
    "store fewer variables, or output to stream them to disk.",
    "target_missed": "The run gave up after {draws} a chain without reaching target_ess with a good R-hat. "
    "The other warnings say what to try.",
    "damaged": "The stored draws are damaged, and only the first {draws} of each chain passed their "
    "checksums. Restore the folder from a copy, or sample again with seed {seed}.",
}


def find_warnings(info: RunInfo, draws: Draws, monitor: Monitor | None, cores: int) -> list[str]:
    """Causes come first, and what only follows from one is left out."""
    stopped, notes = early_stop(info, draws.count), [n for n in info.notes if not n.startswith(IMPROPER)]
    if "approximation" in info.dynamics:  # Its draws are no chain.
        return [*notes, *_failed_outputs(info, draws)]
    if hopeless := [n for n in info.notes if n.startswith(IMPROPER)] or [*overflow(info, draws, monitor)]:
        return [*hopeless, *notes]
    moved = _moves(info, draws)
    causes = [*stopped, *notes, *undefined(info, draws)]
    if stuck := [*_stuck(info, moved)]:
        return [*causes, *stuck, *_failed_outputs(info, draws)]
    # A chain stays too long at a point if its steps diverge there, or if the fit is too thin there.
    steps = [*_divergences(info, draws), *blind_spot(info, draws)] or [*_long_stay(info, moved)]
    return [*causes, *steps, *mixing_warnings(info, draws, monitor, cores), *_failed_outputs(info, draws)]


def early_stop(info: RunInfo, count: int) -> list[str]:
    if info.status == "finished":
        return []
    sentence = _EARLY_STOPS.get(info.status, _EARLY_STOPS["unfinished"])
    return [sentence.format(draws=counted(count, "draw"), seed=info.seed)]


def _failed_outputs(info: RunInfo, draws: Draws) -> Iterator[str]:
    if info.failed_draws:
        message = " ".join(next(filter(None, info.failures), "no message").split()).rstrip(".")
        yield (
            f"Transformed parameters or generated quantities failed in {info.failed_draws} of "
            f"{draws.chains * draws.count} draws and are NaN there, so integers among them are stored as "
            "floats. The parameters are unaffected. Guard the statement that fails, or loosen the bound. "
            f"The first failure was: {message}."
        )


def _divergences(info: RunInfo, draws: Draws) -> Iterator[str]:
    divergent = draws.read(info.stat_column("divergent"))
    count = np.count_nonzero(divergent)
    if count and info.dynamics.get("integrator") == "exact":
        yield (
            f"The program looked like a truncated Gaussian, but its density departed from that in {count:,} "
            f"of {divergent.size:,} draws, which are marked as divergent. A Metropolis test against the "
            "program's own density kept them valid, but they may explore the region of disagreement slowly. "
            "Use integrator='midpoint', which assumes nothing."
        )
    elif count:
        yield (
            f"{count:,} of {divergent.size:,} draws followed a divergence: the dynamics met curvature too "
            f"sharp for their step, so part of the posterior may be missing. {smaller_steps(info)}"
        )


def _stuck(info: RunInfo, moved: np.ndarray | None) -> Iterator[str]:
    if moved is not None and (stuck := moved.mean(axis=1) < STUCK).any():
        numbers = ", ".join(str(chain + 1) for chain in np.flatnonzero(stuck))
        yield (
            f"{'Chains' if stuck.sum() > 1 else 'Chain'} {numbers} {'are' if stuck.sum() > 1 else 'is'} "
            f"stuck, having moved in {moved[stuck].mean():.1%} of draws. Do not use these results. "
            f"{unfixing(info)}Give plausible values as inits, or reparameterise the model."
        )


def _long_stay(info: RunInfo, moved: np.ndarray | None) -> Iterator[str]:
    """A chain that moves well, but stays far too long at one point."""
    if moved is None:
        return
    stays = [_longest_stay(own) for own in moved]
    chain = max(range(len(stays)), key=stays.__getitem__)
    length, start = stays[chain]
    if length > _longest_harmless_stay(1 - moved.mean(), moved.size):
        yield (
            f"Chain {chain + 1} stuck at one point for {length:,} draws, from draw {start + 1:,}, far longer "
            "than its usual rate of repeats explains, which makes tail quantiles and variances unreliable. "
            f"{unfixing(info)}If the density jumps at that draw, name the parameter in discontinuous. "
            "If the draw is in a tail, set surrogate='target'."
        )


def _moves(info: RunInfo, draws: Draws) -> np.ndarray | None:
    """(chain, draw - 1): whether each draw differs from the last. None if what was kept cannot tell."""
    if info.dimension == 0 or draws.count < diagnostics.FEWEST_DRAWS:
        return None
    parameters = info.columns_of(v for v in info.variables if v.block == "parameters")
    # A few parameters stand witness beside lp, which a flat density holds constant.
    witnesses = np.concatenate([info.stat_column("lp"), parameters[:2], parameters[2:][-2:]])
    moved = np.zeros((draws.chains, draws.count - 1), bool)
    for column in witnesses:
        values = draws.read(np.array([column]))[:, :, 0]
        moved |= values[:, 1:] != values[:, :-1]
    return None if len(parameters) == 0 and np.ptp(values) == 0 else moved


def _longest_stay(moved: np.ndarray) -> tuple[int, int]:
    """The length and the first draw of the longest run of equal draws."""
    starts = np.flatnonzero(np.append(True, moved))
    lengths = np.diff(starts, append=len(moved) + 1)
    return int(lengths.max()), int(starts[lengths.argmax()])


def _longest_harmless_stay(repeat_rate: float, total: int) -> float:
    """The longest stay that is either explained by chance or too short to matter.

    Were every draw as likely to repeat as any other, stays would be geometric. The factor 2 allows for the
    rate varying somewhat over a healthy posterior. A stay of `sqrt(total) / 2` draws, two standard deviations
    out, moves a mean by the Monte Carlo error of `total` independent draws.
    """
    by_chance = math.log(CHANCE / total) / math.log(repeat_rate) if repeat_rate > 0 else 0
    return max(2 * by_chance, math.sqrt(total) / 2, FEWEST_REPEATS)
