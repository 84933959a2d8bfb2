"""What the recent draws of a group of agreeing chains show: a new fit, and how well the old one held up."""

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stanbounce.compiled import Floats
from stanbounce.dynamics.whitening import Whitened, Whitening
from stanbounce.warmup.chains import Chain, cloud_of
from stanbounce.warmup.gaussian import Cloud, centred, fit_gaussian
from stanbounce.warmup.hubs import Layout, choose_layout
from stanbounce.warmup.mixing import slowest_time, watched_series
from stanbounce.warmup.tuning import LONGEST_STEP, K, travel_time_for
from stanbounce.warmup.warping import fit_warped

FEWEST_FOR_WARP = 60  # Points.
NEGLIGIBLE_MISFIT = 0.02


class _Fit(NamedTuple):
    whitening: Whitening
    misfit: float
    layout: Layout | None


@dataclass
class Region:
    chains: list[Chain]
    whitening: Whitening
    misfit: float
    discrepancy: float  # The standard deviation of `U_dif` under the Gaussian surrogate.
    slowest_time: float  # In transitions.
    settled: bool


def assess(chains: list[Chain], fresh: int, thin: int) -> Region:
    """Refit, and give the chains their next tuning. Each chain's last `fresh` draws are new."""
    previous, cloud = chains[0].whitening, cloud_of(chains)
    with np.errstate(all="ignore"):
        held_out = previous.whiten(*cloud_of(chains, fresh))
        previous_loss = np.nan_to_num((held_out.positions - held_out.gradients).var(0).sum(), nan=np.inf)
        previous_discrepancy = discrepancy(held_out, np.concatenate([chain.lp[-fresh:] for chain in chains]))
    whitening, loss, layout = _best_fit(cloud, _Fit(previous, previous_loss, chains[0].layout))

    whitened, lp = whitening.whiten(*cloud), np.array([chain.lp for chain in chains])
    positions = whitened.positions.reshape(*lp.shape, -1)
    time = thin * slowest_time(watched_series(positions[:, -fresh:], lp[:, -fresh:]))
    step_size = float(np.exp(np.mean([np.log(chain.step_size) for chain in chains])))
    if previous_loss > 2 * loss:
        step_size = min(LONGEST_STEP, step_size * min(16.0, (previous_loss + 1) / (loss + 1)) ** K["boost"])
    travel_time = travel_time_for(whitening, positions)
    for chain in chains:
        chain.whitening, chain.step_size, chain.travel_time = whitening, step_size, travel_time
        chain.layout = layout

    # The further from Gaussian, the more there is to learn from the tails.
    needed = min(K["ess"], K["ess0"] + K["essm"] * loss) * math.sqrt(len(chains) / 4)
    steady = previous_loss < K["steady"] * loss + K["steady0"]
    if K["verbose"]:
        print(f"w{lp.shape[1]} n{len(chains)} ev {sum(c.state.evaluations for c in chains)} lp {[round(c.lp.mean()) for c in chains]} loss {previous_loss:.3g}->{loss:.3g} {layout and tuple(layout)} r{whitening.rank} h {step_size:.3g} T {travel_time:.3g} tau {time:.3g} disc {previous_discrepancy:.2f} {discrepancy(whitened, lp.ravel()):.2f}")
    spread = discrepancy(whitened, lp.ravel())
    spread = max(spread, 0.5 * (spread + min(previous_discrepancy, 3 * spread)))
    return Region(chains, whitening, loss, spread, time, steady and thin * lp.size / time >= needed)


def discrepancy(whitened: Whitened, lp: Floats) -> float:
    return float(np.std(lp + whitened.log_jacobian + 0.5 * (whitened.positions**2).sum(1)))


def _best_fit(cloud: Cloud, previous: _Fit) -> _Fit:
    """The least misfit among a linear fit, some warped ones, and the previous fit on points that it never saw."""
    stride = math.ceil(len(cloud.points) / K["fit"])  # Neighbouring draws add more time than information.
    cloud = Cloud(cloud.points[::stride], cloud.gradients[::stride])
    fits = []
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        linear, linear_loss = fit_gaussian(cloud, previous.whitening)
        fits.append(_Fit(linear, linear_loss, None))
        if K["warp"] and len(cloud.points) >= FEWEST_FOR_WARP and linear_loss > NEGLIGIBLE_MISFIT:
            layout = choose_layout(cloud, linear)
            fits.append(_Fit(*fit_warped(cloud, linear, layout), layout))
            if layout.funnel and linear.rank and fits[-1].misfit > K["both"] * linear_loss:
                fits.append(_Fit(*fit_warped(cloud, linear, Layout(layout.hubs)), Layout(layout.hubs)))
            if previous.layout and min(fit.misfit for fit in fits) > K["ext"] * previous.misfit:
                # One strong effect hides weaker ones, until a warp has removed it.
                layout = previous.layout.extended(choose_layout(cloud, previous.whitening))
                if layout not in [fit.layout for fit in fits]:
                    fits.append(_Fit(*fit_warped(cloud, linear, layout), layout))
    best = min(fits, key=_preference, default=previous)
    if best is not previous and best.misfit * K["keep"] < previous.misfit:
        return best
    return previous if previous.layout else previous._replace(whitening=centred(previous.whitening, cloud))


def _preference(fit: _Fit) -> float:
    """A warp costs time and may extrapolate badly, except that a funnel's reaches further than it was seen."""
    handicap = 1.0 if fit.layout is None else 0.9 if fit.layout.funnel else 1.25
    return handicap * fit.misfit if np.isfinite(fit.misfit) else np.inf
