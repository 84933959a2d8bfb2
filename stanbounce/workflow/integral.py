"""The integral of a program's density, from a fit of it."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from stanbounce.dynamics.kernel import Kernel
from stanbounce.errors import ModelError, OptionError, SamplingError
from stanbounce.geometry.whitening import Whitening
from stanbounce.results.draws import Floats
from stanbounce.results.fit import Fit
from stanbounce.run.stored.checkpoint import KERNELS, pack, read_plan, unpack
from stanbounce.stan.backends.rows import log_densities
from stanbounce.stan.model import Model
from stanbounce.targets.walls import WalledTarget
from stanbounce.threads.blas import single_threaded_blas
from stanbounce.workflow.bridge import Bridge, bridge
from stanbounce.workflow.proposal import Proposal, best_proposal
from stanbounce.workflow.stored_draws import parameter_columns, points_at

FEWEST_DRAWS = 40  # In each chain.
# Draws that the proposal is fitted to. Those are the first quarter, and are not used again.
MOST_FITTED = 4000
LEAST_OVERLAP = 20  # Draws, below which the error's own estimate is too rough.
MOST_MISSED = 30  # Draws. One is expected.
SUSPECT = 0.01  # Missed mass that one lucky proposal could have made up,
SECOND_LOOK = 9  # so that this many times as many are added.
_ROUNDING = 1e-3  # Log densities that differ by less are the same.
MOST_ROUNDED = 0.1  # The share of draws that may be too near a bound for their density to be found again.
_BATCH = 500


class Integral(NamedTuple):
    log_value: float
    error: float  # A 95% bound.
    evaluations: int
    doubts: list[str]


def integral(model: Model, fit: Fit, subject: str, branching: bool = False) -> Integral:
    """`model` has every constant, and the `subject` is its posterior or prior.

    With `branching`, a parameter may decide which constants the sampled density dropped.
    """
    if model.dimension == 0:
        return Integral(float(_log_densities(model, np.empty((1, 0)))[0]), 0.0, 1, [])
    if fit.draws < FEWEST_DRAWS:
        raise OptionError(
            f"A marginal likelihood needs {FEWEST_DRAWS} draws a chain, and the fit has {fit.draws}."
        )
    columns, first = parameter_columns(fit, model), fit.draws // 4
    early = np.unique(np.linspace(0, first - 1, max(2, MOST_FITTED // fit.chains), dtype=int))
    fitted = np.concatenate([fit._draws.rows(draw, draw + 1)[0][:, columns] for draw in early])
    with single_threaded_blas(), np.errstate(all="ignore"):
        points = points_at(model, fitted)
        proposal = best_proposal(_whitenings(fit._checkpoint()), points[np.isfinite(points).all(axis=1)])
        whole, proposed = _at_draws(model, proposal, fit, first)
        rounded = _rounded(whole, fit.stats["lp"][:, first:], branching)
        at_draws = np.where(rounded, np.median((whole - proposed)[~rounded]), whole - proposed)
        rng = np.random.default_rng(np.random.SeedSequence(fit.seed, spawn_key=(2,)))
        at_proposals, weights = _at_proposals(model, proposal, at_draws, rng)
        found = bridge(at_draws, at_proposals)
        if _missed(weights, found) > SUSPECT:
            more = [_at_proposals(model, proposal, at_draws, rng)[1] for _ in range(SECOND_LOOK)]
            weights = np.concatenate([weights, *more])
    missed = _missed(weights, found)
    # Mass that the chains missed is a bias, so it adds to the noise and not in quadrature. So is the mass
    # beyond the draws that were rounded, which floating point could not hold at all.
    error = 1.96 * (found.standard_error + max(missed, 1 / at_draws.size) + float(rounded.mean()))
    return Integral(found.log_value, error, at_draws.size + len(weights), _doubts(found, missed, subject))


def _whitenings(files: Mapping[str, bytes]) -> list[Whitening]:
    """Those of the chains that differ. A map between walls is of other coordinates, and of little use."""
    if read_plan(files).view == WalledTarget.__name__:
        return []
    kernels = unpack(Kernel, files[KERNELS])
    return list({pack([kernel]): kernel.whitening for kernel in kernels}.values())


def _at_draws(model: Model, proposal: Proposal, fit: Fit, first: int) -> tuple[Floats, Floats]:
    """The model's and the proposal's log densities (chain, draw), from draw `first` on."""
    columns, step = parameter_columns(fit, model), max(1, _BATCH // fit.chains)
    densities, proposals = [], []
    for start in range(first, fit.draws, step):
        rows = fit._draws.rows(start, min(start + step, fit.draws))
        points = points_at(model, rows[:, :, columns].reshape(-1, len(columns)))
        densities.append(_log_densities(model, points))
        proposals.append(proposal.log_density(points))
    whole, proposed = (np.concatenate(parts).reshape(-1, fit.chains).T for parts in (densities, proposals))
    return whole, proposed


def _at_proposals(
    model: Model, proposal: Proposal, at_draws: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """As many log ratios, and the log importance weights of the region whose ratios exceed every draw's."""
    ratios, weights = [], []
    for start in range(0, at_draws.size, _BATCH):
        count = min(_BATCH, at_draws.size - start)
        points, log_proposal, log_mixture = proposal.draw(count, rng)
        scouted = log_densities(model._loaded.instance, points[count:]).values  # No failure there is fatal.
        densities = np.append(_log_densities(model, points[:count]), scouted)
        ratio = np.nan_to_num(densities - log_proposal, nan=-np.inf, posinf=-np.inf, neginf=-np.inf)
        ratios.append(ratio[:count])
        weights.append(np.where(ratio > at_draws.max() + _ROUNDING, densities - log_mixture, -np.inf))
    if not any(np.isfinite(batch).any() for batch in ratios):
        raise SamplingError(
            "The marginal likelihood cannot be estimated: the program rejects every proposal."
        )
    return np.concatenate(ratios), np.concatenate(weights)


def _missed(weights: Floats, found: Bridge) -> float:
    """What the mass where the chains never went would add to the log value. The bridge cannot see it."""
    return float(np.logaddexp(0, logsumexp(weights) - math.log(len(weights)) - found.log_value))


def _log_densities(model: Model, points: Floats) -> Floats:
    """NaN where the program rejects a point."""
    values, failures, _ = log_densities(model._loaded.instance, points)
    classifier = model._loaded.classifier
    for row, message in failures.items():
        if np.isfinite(points[row]).all() and classifier.is_fatal(message):
            raise SamplingError(f"The Stan program stopped with an error: {classifier.tidy(message)}")
    return values


def _rounded(whole: Floats, sampled: Floats, branching: bool) -> np.ndarray:
    """The draws at which the two differ by more than a constant, as they do within rounding of a bound."""
    gaps = np.where(np.isfinite(whole), whole - sampled, np.nan)
    apart = ~(np.abs(gaps - np.nanmedian(gaps)) < _ROUNDING + 1e-10 * np.abs(sampled).max())
    if apart.mean() > (0 if branching else MOST_ROUNDED):
        cause = (
            "a parameter decides whether a ~ statement runs: write those with target +=, and sample again"
            if branching
            else "draws are so near a bound that they were rounded to it"
        )
        raise ModelError(
            "With its constants the program is not the density that was sampled: the two differ by "
            f"{np.nanmin(gaps):.6g} at one draw and {np.nanmax(gaps):.6g} at another. That happens when "
            f"{cause}."
        )
    return apart


def _doubts(found: Bridge, missed: float, subject: str) -> list[str]:
    doubts = []
    if found.overlap < LEAST_OVERLAP:
        doubts.append(
            f"The {subject} and its approximation have only about {found.overlap:.0f} draws in common, so "
            "the marginal likelihood may be off by more than its error. Take more draws, or reparameterise "
            "the model."
        )
    if missed * found.effective > MOST_MISSED:
        doubts.append(
            f"Proposals found {subject} mass that the chains did not visit, such as another mode or a heavy "
            "tail, so the marginal likelihood may be off by more than its error. Take more draws."
        )
    return doubts
