"""The bridge prior, proportional to `exp(-|beta / tau|^exponent) / tau`, as a scale mixture of Gaussians.

If `S` is positive stable of index `exponent / 2`, then `E exp(-t^2 S) = exp(-|t|^exponent)`. So given `S`, a
coefficient is Gaussian with variance `tau^2 / (2 S)`, and given the coefficient, `S` is that stable law
tilted by `exp(-(beta / tau)^2 S)`. Scales are kept as logarithms: a small exponent takes them beyond floats.
"""

import math

import numpy as np

from stanbounce.compilation.decorators import Floats
from stanbounce.errors import SamplingError

# The log-normal prior of the coefficients' typical size, `E(|beta|^exponent)^(1 / exponent)`. Unlike `tau`,
# it means about the same at every exponent.
TYPICAL_SIZE = 0.1
TYPICAL_SIZE_LOG_SD = 2.0
MOST_PIECES = 10**8
_LOG_SCALE_LIMIT = 230.0  # Keeps a scale's square and its inverse finite.


def log_scale_for(typical_size: float, exponent: float) -> float:
    return math.log(typical_size) + math.log(exponent) / exponent


def log_hyperprior(log_scale: float, exponent: float) -> float:
    """The log density of `log tau`."""
    return -0.5 * ((log_scale - log_scale_for(TYPICAL_SIZE, exponent)) / TYPICAL_SIZE_LOG_SD) ** 2


def penalties(beta: Floats, log_scale: float, exponent: float) -> Floats:
    """`|beta / tau|^exponent`."""
    return np.abs(beta) ** exponent * math.exp(-exponent * log_scale)


def draw_log_global_scale(beta: Floats, log_scale: float, exponent: float, rng: np.random.Generator) -> float:
    """A Metropolis step with the local scales integrated out.

    Were `log tau` uniform, `tau^-exponent` would be gamma. That is the proposal, so only the prior is tested.
    """
    rate = float(np.sum(np.abs(beta) ** exponent))
    proposal = -math.log(rng.standard_gamma(len(beta) / exponent) / rate) / exponent
    loss = log_hyperprior(log_scale, exponent) - log_hyperprior(proposal, exponent)
    return proposal if loss < rng.standard_exponential() else log_scale


def draw_prior_scales(beta: Floats, log_scale: float, exponent: float, rng: np.random.Generator) -> Floats:
    """The global scale times each local one: the standard deviation of each coefficient's Gaussian prior."""
    log_stable = log_tilted_stable(exponent / 2, penalties(beta, log_scale, exponent), rng)
    log_scales = log_scale - 0.5 * (math.log(2) + log_stable)
    return np.exp(np.clip(log_scales, -_LOG_SCALE_LIMIT, _LOG_SCALE_LIMIT))


def log_tilted_stable(index: float, penalty: Floats, rng: np.random.Generator) -> Floats:
    """Logarithms of positive stable draws, tilted by `exp(-penalty^(1 / index) S)`.

    Rejection accepts with probability `exp(-penalty)`. But the law is that of a sum of `m` pieces, each with
    an `m`th of the penalty, and with `m` above the penalty a piece takes fewer than `e` tries on average.
    """
    if not penalty.sum() < MOST_PIECES:
        raise SamplingError(
            "The coefficients are too far into their prior's tail. Raise exponent or global_scale."
        )
    pieces = 1 + penalty.astype(np.int64)
    with np.errstate(divide="ignore"):
        log_tilt = np.repeat(np.log(penalty / pieces) / index, pieces)
    logs, waiting = np.empty(len(log_tilt)), np.arange(len(log_tilt))
    while len(waiting):
        logs[waiting] = trial = _log_stable(index, len(waiting), rng)
        waiting = waiting[trial + log_tilt[waiting] > -rng.gumbel(size=len(waiting))]
    return np.logaddexp.reduceat(logs, np.cumsum(pieces) - pieces) - np.log(pieces) / index


def _log_stable(index: float, count: int, rng: np.random.Generator) -> Floats:
    """By Kanter's formula. A Gumbel draw is minus the logarithm of an exponential one."""
    angle = math.pi * (1 - rng.random(count))
    power = (1 - index) / index
    return (
        np.log(np.sin(index * angle))
        - np.log(np.sin(angle)) / index
        + power * (np.log(np.sin((1 - index) * angle)) + rng.gumbel(size=count))
    )
