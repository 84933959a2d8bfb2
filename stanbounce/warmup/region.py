"""What the recent draws of a group of agreeing chains show: a new fit, and how well the old one held up."""

import math
from dataclasses import dataclass

import numpy as np

from stanbounce.compiled import Floats
from stanbounce.dynamics.whitening import Whitened, Whitening
from stanbounce.warmup.chains import Chain, cloud_of
from stanbounce.warmup.gaussian import Cloud, centred, fit_gaussian
from stanbounce.warmup.mixing import slowest_time, watched_series
from stanbounce.warmup.tuning import LONGEST_STEP, K, travel_time_for
from stanbounce.warmup.warping import fit_warped

FEWEST_FOR_WARP = 60  # Points.
NEGLIGIBLE_MISFIT = 0.02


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
    whitening, loss = _best_fit(cloud, previous)
    if previous_loss < K["keep"] * loss and len(cloud.points) < 20 * len(previous.scale):
        whitening, loss = previous if previous.warp else centred(previous, cloud), previous_loss

    whitened, lp = whitening.whiten(*cloud), np.array([chain.lp for chain in chains])
    positions = whitened.positions.reshape(*lp.shape, -1)
    time = thin * slowest_time(watched_series(positions[:, -fresh:], lp[:, -fresh:]))
    step_size = float(np.exp(np.mean([np.log(chain.step_size) for chain in chains])))
    if previous_loss > 2 * loss:
        step_size = min(LONGEST_STEP, step_size * min(16.0, (previous_loss + 1) / (loss + 1)) ** K["boost"])
    travel_time = travel_time_for(whitening, positions)
    for chain in chains:
        chain.whitening, chain.step_size, chain.travel_time = whitening, step_size, travel_time

    # The further from Gaussian, the more there is to learn from the tails.
    needed = min(K["ess"], K["ess0"] + K["essm"] * loss) * math.sqrt(len(chains) / 4)
    steady = previous_loss < K["steady"] * loss + K["steady0"]
    if K["verbose"]:
        print(f"w{lp.shape[1]} n{len(chains)} ev {sum(c.state.evaluations for c in chains)} lp {[round(c.lp.mean()) for c in chains]} loss {previous_loss:.3g}->{loss:.3g} hubs {whitening.warp.hubs if whitening.warp else None} r{whitening.rank} h {step_size:.3g} T {travel_time:.3g} tau {time:.3g} disc {previous_discrepancy:.2f} {discrepancy(whitened, lp.ravel()):.2f}")
    spread = discrepancy(whitened, lp.ravel())
    spread = max(spread, 0.5 * (spread + min(previous_discrepancy, 3 * spread)))
    return Region(chains, whitening, loss, spread, time, steady and thin * lp.size / time >= needed)


def discrepancy(whitened: Whitened, lp: Floats) -> float:
    return float(np.std(lp + whitened.log_jacobian + 0.5 * (whitened.positions**2).sum(1)))


def _best_fit(cloud: Cloud, previous: Whitening) -> tuple[Whitening, float]:
    stride = math.ceil(len(cloud.points) / K["fit"])  # Neighbouring draws add more time than information.
    cloud = Cloud(cloud.points[::stride], cloud.gradients[::stride])
    linear, loss = fit_gaussian(cloud, previous)
    if K["warp"] and len(cloud.points) >= FEWEST_FOR_WARP and loss > NEGLIGIBLE_MISFIT:
        warped, warped_loss = fit_warped(cloud, linear)
        if warped_loss < 0.8 * loss:
            return warped, warped_loss
    return linear, loss
