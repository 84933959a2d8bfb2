"""Reasons to doubt a run, in plain words, each with what to try."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from stanbounce.results import diagnostics
from stanbounce.results.density_warnings import density_warnings
from stanbounce.results.draws import Draws, Floats, Indices
from stanbounce.results.info import RunInfo
from stanbounce.results.shapes import label
from stanbounce.results.summary import counted, fair_shares

GOOD_RHAT = 1.01
BAD_RHAT = 1.05  # Never put down to chance, however many columns there are.
ESS_PER_CHAIN = 100
CHANCE = 0.005  # How often one check may cry wolf over a whole healthy run.
MOST_DERIVED_COLUMNS = 2000  # Transformed parameters and generated quantities that are checked.
FEWEST_SCREENED = 40  # Columns. For fewer, the time saved would not repay loading more compiled code.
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
    "The other warnings, or the summary, show which variables mix slowly.",
    "damaged": "The stored draws are damaged, and only the first {draws} of each chain passed their "
    "checksums. Restore the folder from a copy, or sample again with seed {seed}.",
}


def find_warnings(info: RunInfo, draws: Draws, cores: int = 1) -> list[str]:
    return [
        *early_stop(info, draws.count),
        *info.notes,
        *density_warnings(info, draws),
        *_failed_outputs(info, draws),
        *_divergences(info, draws),
        *_repeats(info, draws),
        *_poor_mixing(info, draws, cores),
    ]


def early_stop(info: RunInfo, count: int) -> list[str]:
    if info.status == "finished":
        return []
    sentence = _EARLY_STOPS.get(info.status, _EARLY_STOPS["unfinished"])
    return [sentence.format(draws=counted(count, "draw"), seed=info.seed)]


def checked_columns(info: RunInfo) -> Indices:
    """`lp`, every parameter, and the leading columns of every other variable."""
    parameters = [variable for variable in info.variables if variable.block == "parameters"]
    derived = [variable for variable in info.variables if variable.block != "parameters"]
    shares = fair_shares([variable.n_columns for variable in derived], MOST_DERIVED_COLUMNS)
    leading = [info.columns[variable.name][:share] for variable, share in zip(derived, shares, strict=True)]
    return np.concatenate([info.stat_column("lp"), info.columns_of(parameters), *leading])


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
            "sharp for their step, so part of the posterior may be missing. Reparameterise the model (for a "
            "hierarchical one, try the non-centred form), or set a smaller step_size."
        )


def _repeats(info: RunInfo, draws: Draws) -> Iterator[str]:
    """Chains that hardly move at all, and chains that move well but stay far too long at one point."""
    if info.dimension == 0 or draws.count < diagnostics.FEWEST_DRAWS:
        return
    moved = _moves(info, draws)
    if moved is None:
        return
    stuck = moved.mean(axis=1) < 0.02
    if stuck.any():
        numbers = ", ".join(str(chain + 1) for chain in np.flatnonzero(stuck))
        yield (
            f"{'Chains' if stuck.sum() > 1 else 'Chain'} {numbers} {'are' if stuck.sum() > 1 else 'is'} "
            f"stuck, having moved in {moved[stuck].mean():.1%} of draws. Do not use these results. Try other "
            "inits, a longer warmup or a smaller step_size."
        )
    if stuck.all():
        return
    stays = {int(chain): _longest_stay(moved[chain]) for chain in np.flatnonzero(~stuck)}
    chain = max(stays, key=stays.__getitem__)
    length, start = stays[chain]
    if length > _longest_harmless_stay(1 - moved[~stuck].mean(), moved.size):
        yield (
            f"Chain {chain + 1} stuck at one point for {length:,} draws, from draw {start + 1:,}, far longer "
            "than its usual rate of repeats explains. This happens in a tail that is heavier than the fitted "
            "Gaussian's, and makes tail quantiles and variances unreliable. Try surrogate='target' or a "
            "smaller step_size, or reparameterise the model."
        )


def _moves(info: RunInfo, draws: Draws) -> np.ndarray | None:
    """(chain, draw - 1): whether each draw differs from the last. None if what was kept cannot tell."""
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


def _poor_mixing(info: RunInfo, draws: Draws, cores: int) -> Iterator[str]:
    if draws.count < diagnostics.FEWEST_DRAWS:
        yield f"With {counted(draws.count, 'draw')} a chain, convergence cannot be checked. Take more draws."
        return
    columns = checked_columns(info)
    wanted = ESS_PER_CHAIN * draws.chains
    mixing = diagnostics.mixing_of_columns(draws, columns, cores, _measure(len(columns), wanted))
    suspects = _Suspects(info, columns)
    if (mixing.rhat > GOOD_RHAT).any() and (high := mixing.rhat > _rhat_limits(mixing, draws.chains)).any():
        yield (
            f"R-hat is {suspects.worst(high, mixing.rhat, np.argmax, '.3f')}, above {GOOD_RHAT}: the "
            "chains disagree, so they may not have converged. Take more draws or a longer warmup. If that "
            "does not help, look for several modes or parameters that the data do not identify."
        )
    if (low := mixing.ess_bulk < wanted).any():
        yield (
            f"Bulk ESS is {suspects.worst(low, mixing.ess_bulk, np.argmin, '.0f')}, below "
            f"{wanted}: means and medians may be unreliable. Take more draws, or set target_ess."
        )
    if (low := mixing.ess_tail < wanted).any():
        yield (
            f"Tail ESS is {suspects.worst(low, mixing.ess_tail, np.argmin, '.0f')}, below "
            f"{wanted}: variances and intervals may be unreliable. Take more draws, or set target_ess."
        )


def _measure(columns: int, wanted_ess: float) -> Callable[[Floats], diagnostics.Mixing]:
    if columns < FEWEST_SCREENED:
        return diagnostics.mixing
    from stanbounce.results.screening import is_worthwhile, screened_mixing  # It imports Numba.

    if not is_worthwhile(columns):
        return diagnostics.mixing
    return partial(screened_mixing, good_ess=wanted_ess, good_rhat=GOOD_RHAT)


def _rhat_limits(mixing: diagnostics.Mixing, chains: int) -> Floats:
    """The R-hat that each column must pass to be reported.

    For `m` half chains that have converged, `R-hat^2 - 1` is about `m / ESS` times a chi-squared variable
    over its `m - 1` degrees of freedom, so some of many healthy columns pass 1.01. The limit is the quantile
    that allows for their number. Chains that disagree also lower the ESS, and must not excuse themselves by
    that: it counts as no less than the ESS that has its own warning.
    """
    from scipy.special import chdtri

    halves = 2 * max(chains, 2)
    tests = 2 * max(1, int(np.count_nonzero(~np.isnan(mixing.rhat))))  # Bulk and folded.
    ess = np.fmin(mixing.ess_bulk, mixing.ess_folded)
    spread = chdtri(halves - 1, CHANCE / tests) / (halves - 1)
    limits = np.sqrt(1 + halves * spread / np.fmax(ess, ESS_PER_CHAIN * chains))
    # Where the ESS is too low the run is in doubt anyway, and the usual limit tells the user more.
    return np.where(mixing.ess_bulk < ESS_PER_CHAIN * chains, GOOD_RHAT, np.clip(limits, GOOD_RHAT, BAD_RHAT))


@dataclass(frozen=True)
class _Suspects:
    info: RunInfo
    columns: Indices

    def worst(
        self, failed: np.ndarray, figures: Floats, pick: Callable[[Floats], np.intp], style: str
    ) -> str:
        """Such as `1.080 for tau (the worst of 9, in mu, tau, theta)`."""
        place = np.flatnonzero(failed)[pick(figures[failed])]
        text = f"{figures[place]:{style}} for {self._label(self.columns[place])}"
        if failed.sum() == 1:
            return text
        places = {"lp__": self.info.stat_column("lp"), **self.info.columns}
        names = [name for name, own in places.items() if np.isin(self.columns[failed], own).any()]
        return (
            f"{text} (the worst of {failed.sum():,}, in {', '.join(names[:5] + ['...'] * (len(names) > 5))})"
        )

    def _label(self, column: int) -> str:
        for variable in self.info.variables:
            if column in (own := self.info.columns[variable.name]):
                return label(variable.column_names()[column - own[0]])
        return "lp__"
