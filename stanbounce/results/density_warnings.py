"""Signs that the draws miss part of the posterior, or that there is none, which R-hat cannot show."""

from collections.abc import Iterator

import numpy as np

from stanbounce.results.advice import unfixing
from stanbounce.results.draws import Draws
from stanbounce.results.info import RunInfo, column_numbers
from stanbounce.results.monitor import Monitor
from stanbounce.results.shapes import label

HUGE = 1e100  # No quantity is measured in such units: a draw beyond this has run to overflow.
UNDEFINED_RATE, FEWEST_UNDEFINED = 0.004, 5  # Of draws. A rare far-flung step may overflow in any program.
# A draw at which the density is this many times the surrogate's, for each transition in a draw, lies where
# the chain is all but never proposed to go. So many such draws, and a thousandth of all, are reported.
HIGH_RATIO, FEWEST_HIGH = 40.0, 4


def overflow(info: RunInfo, draws: Draws, monitor: Monitor | None) -> Iterator[str]:
    """Warm-up found no proof that the posterior is improper, or did not look for one."""
    last = draws.rows(draws.count - 1, draws.count)
    values = {v.name: last[:, :, info.columns[v.name]] for v in info.variables if v.block == "parameters"}
    if monitor:
        values |= {name: monitor.recent[-1:, :, own] for name, own in column_numbers(info.unkept).items()}
    if names := [name for name, own in values.items() if np.any(np.abs(own) > HUGE)]:
        yield (
            f"The draws of {' and '.join(names)} have run off beyond {HUGE:.0e}, where floating point soon "
            "fails, so they cannot be trusted. A prior is missing, or is too vague to compute with. Give "
            f"{'each' if names[1:] else names[0]} a proper prior on a plausible scale."
        )


def undefined(info: RunInfo, draws: Draws) -> Iterator[str]:
    if "n_undefined" not in info.stats:
        return
    met = draws.read(info.stat_column("n_undefined")) > 0
    if met.sum() >= max(FEWEST_UNDEFINED, UNDEFINED_RATE * met.size):
        yield (
            f"The log density or its gradient was not a number (NaN) at points next to {met.sum():,} of "
            f"{met.size:,} draws. Such points are left out, which cuts off whatever probability lies there. "
            "Look for 0 * log(0), an overflow, or a function called outside its domain. Use Stan's "
            "log-scale functions, and declare any bound that is meant."
        )


def blind_spot(info: RunInfo, draws: Draws) -> Iterator[str]:
    """Only the delayed step leans on the surrogate for where to go."""
    chosen = info.dynamics.get("integrator"), info.dynamics.get("surrogate")
    if "log_ratio" not in info.stats or chosen != ("delayed", "gaussian"):
        return
    ratios = draws.read(info.stat_column("log_ratio"))[:, :, 0]
    if not np.ptp(ratios) > np.log(HIGH_RATIO):
        return
    ratios = ratios - np.median(ratios)
    count = np.count_nonzero(ratios > np.log(HIGH_RATIO * np.max(info.dynamics["transitions_per_draw"])))
    if count < max(FEWEST_HIGH, ratios.size / 1000):
        return
    chain, draw = np.unravel_index(ratios.argmax(), ratios.shape)
    yield (
        f"In {count:,} draws the posterior has far more density than warm-up's fit, up to "
        f"{np.exp(min(ratios.max(), 700)):.2g} times{_where(info, draws, int(chain), int(draw))}. The chains "
        "seldom get to such places, so their probability, the variances and the tail quantiles may be "
        f"wrong. {unfixing(info)}Set surrogate='target', which does not lean on that fit."
    )


def _where(info: RunInfo, draws: Draws, chain: int, draw: int) -> str:
    """The parameter that is furthest out in that draw."""
    parameters = [variable for variable in info.variables if variable.block == "parameters"]
    columns, names = info.columns_of(parameters), [name for v in parameters for name in v.column_names()]
    if not names:
        return ""
    values = draws.rows(0, min(draws.count, 250))[:, :, columns]
    low, middle, high = np.quantile(values, [0.25, 0.5, 0.75], axis=(0, 1))
    extreme = draws.rows(draw, draw + 1)[0, chain, columns]
    furthest = np.argmax(np.abs(extreme - middle) / np.where(high > low, high - low, np.inf))
    return f", where {label(names[furthest])} is {extreme[furthest]:.3g}"
