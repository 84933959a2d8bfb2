"""The warning about R-hat and ESS."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from stanbounce.results import diagnostics
from stanbounce.results.advice import unfixing
from stanbounce.results.draws import Draws, Floats, Indices
from stanbounce.results.info import RunInfo
from stanbounce.results.monitor import Monitor
from stanbounce.results.shapes import label
from stanbounce.results.summary import counted, fair_shares
from stanbounce.stan.variables import Variable

GOOD_RHAT = 1.01
BAD_RHAT = 1.05  # Never put down to chance, however many columns there are.
APART_RHAT = 1.5  # Chains this far apart hardly overlap.
ESS_PER_CHAIN = 100
CHANCE = 0.005  # How often one check may cry wolf over a whole healthy run.
MOST_DERIVED_COLUMNS = 2000  # Transformed parameters and generated quantities that are checked.
FEWEST_SCREENED = 40  # Columns. For fewer, the time saved would not repay loading more compiled code.
_LP = Variable("lp__", "parameters", "real", (), 1)


def checked_columns(info: RunInfo) -> Indices:
    """`lp`, every kept parameter, and the leading columns of every other variable."""
    return np.concatenate([info.stat_column("lp"), *(info.columns[v.name][:n] for v, n in _checked(info))])


def _checked(info: RunInfo) -> list[tuple[Variable, int]]:
    derived = [variable for variable in info.variables if variable.block != "parameters"]
    shares = fair_shares([variable.n_columns for variable in derived], MOST_DERIVED_COLUMNS)
    parameters = [(v, v.n_columns) for v in info.variables if v.block == "parameters"]
    return [*parameters, *zip(derived, shares, strict=True)]


def with_unkept(mixing: diagnostics.Mixing, monitor: Monitor | None) -> diagnostics.Mixing:
    return mixing if monitor is None else diagnostics.Mixing(*np.hstack([mixing, monitor.mixing()]))


def mixing_warnings(info: RunInfo, draws: Draws, monitor: Monitor | None, cores: int) -> Iterator[str]:
    """A high R-hat and a low ESS have one cause, and so make one warning."""
    if draws.count < diagnostics.FEWEST_DRAWS:
        yield f"With {counted(draws.count, 'draw')} a chain, convergence cannot be checked. Take more draws."
        return
    columns, wanted = checked_columns(info), ESS_PER_CHAIN * draws.chains
    mixing = diagnostics.mixing_of_columns(draws, columns, cores, _measure(len(columns), wanted))
    mixing, findings = with_unkept(mixing, monitor), []
    owners = [(_LP, 1), *_checked(info), *((v, v.n_columns) for v in info.unkept if monitor)]
    if (mixing.rhat > GOOD_RHAT).any() and (high := mixing.rhat > _rhat_limits(mixing, draws.chains)).any():
        findings.append(f"R-hat is {_worst(owners, high, mixing.rhat, np.argmax, '.3f')}, above {GOOD_RHAT}.")
    for kind, ess in (("Bulk", mixing.ess_bulk), ("Tail", mixing.ess_tail)):
        if (low := ess < wanted).any():
            findings.append(f"{kind} ESS is {_worst(owners, low, ess, np.argmin, '.0f')}, below {wanted}.")
    if findings:
        yield " ".join([*findings, _advice(info, draws.count, mixing, wanted)])
    if info.unkept and monitor is None:
        names = ", ".join(variable.name for variable in info.unkept)
        yield (
            f"Convergence cannot be checked for {names}, which keep left out, because the run's checkpoint "
            "is missing or damaged. Restore it from a copy."
        )


def _advice(info: RunInfo, count: int, mixing: diagnostics.Mixing, wanted: int) -> str:
    if count >= ESS_PER_CHAIN and (mixing.rhat > APART_RHAT).any():
        return (
            "The chains are in different places, and more draws may not bring them together. "
            f"{unfixing(info, 'inits')}Look for several modes, such as a mixture's labels or a factor's "
            "sign, and add an ordering, a bound or a prior that leaves one."
        )
    more = f"Take more draws: target_ess={wanted} takes enough."
    return (
        "The chains have not mixed enough for their means and intervals to be trusted. "
        f"{unfixing(info) if count >= ESS_PER_CHAIN else ''}"
        f"{'Reparameterise the model.' if info.status == 'target_missed' else more}"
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


def _worst(
    owners: list[tuple[Variable, int]],
    failed: np.ndarray,
    figures: Floats,
    pick: Callable[[Floats], np.intp],
    style: str,
) -> str:
    """Such as `1.080 for tau (the worst of 9, in mu, tau, theta)`. `owners` have so many figures each."""
    numbers = np.repeat(np.arange(len(owners)), [count for _, count in owners])
    place = np.flatnonzero(failed)[pick(figures[failed])]
    element = place - np.searchsorted(numbers, numbers[place])
    text = f"{figures[place]:{style}} for {label(owners[numbers[place]][0].column_names()[element])}"
    if failed.sum() == 1:
        return text
    names = [owners[number][0].name for number in np.unique(numbers[failed])]
    return f"{text} (the worst of {failed.sum():,}, in {', '.join(names[:5] + ['...'] * (len(names) > 5))})"
