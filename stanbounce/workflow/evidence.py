"""`marginal_likelihood`."""

import json
import logging
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from stanbounce.blas import single_threaded_blas
from stanbounce.dynamics.kernel import Kernel
from stanbounce.errors import ModelError, OptionError, SamplingError
from stanbounce.geometry.whitening import Whitening
from stanbounce.results.draws import Floats
from stanbounce.results.fit import Fit
from stanbounce.results.loading import as_fit
from stanbounce.results.storage.reader import DATA
from stanbounce.run.checkpoint import KERNELS, pack, read_plan, unpack
from stanbounce.run.origin import ORIGIN, PROGRAM, stored_seed
from stanbounce.stan.backends import stanc
from stanbounce.stan.backends.bridgestan import captured_prints
from stanbounce.stan.backends.rows import log_densities
from stanbounce.stan.model import Model
from stanbounce.stan.program.passes import apply
from stanbounce.stan.program.reader import Outline
from stanbounce.stan.program.truncation import restore_constants
from stanbounce.stan.source import Source
from stanbounce.stan.upgrading import upgraded
from stanbounce.targets.walls import WalledTarget
from stanbounce.workflow.bridge import Bridge, bridge
from stanbounce.workflow.priors import doubts_about_priors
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
_BATCH = 500


@dataclass(frozen=True)
class MarginalLikelihood:
    """The log of the integral of a program's density, with every constant, over its parameters."""

    log_value: float
    error: float  # The truth is within this of `log_value` 95% of the time: 1.96 standard errors.
    evaluations: int
    warnings: list[str]


def marginal_likelihood(fit: Fit | str | os.PathLike[str]) -> MarginalLikelihood:
    """Estimate it by bridge sampling, for a fit of a `.stan` program or its folder, and log any warnings.

    The constants that `~` drops are restored. The difference of two models' `log_value` is the log of their
    Bayes factor, if each prior integrates to one: `warnings` names those that seem not to.
    """
    result = estimate(as_fit(fit, "fit"))
    for sentence in result.warnings:
        logging.getLogger("stanbounce").warning("%s", sentence)
    return result


def estimate(fit: Fit) -> MarginalLikelihood:
    """`marginal_likelihood`, without its report."""
    files = fit._checkpoint()
    if not {PROGRAM, KERNELS} <= files.keys():
        raise OptionError(
            "A marginal likelihood needs a fit that sample made from a .stan program, with its checkpoint. "
            "This one has no program or no checkpoint."
        )
    outline = Outline(upgraded(Source.from_code(files[PROGRAM].decode(), fit.name), quiet=True).code)
    model = _whole_model(outline, files)
    if model.dimension == 0:
        return MarginalLikelihood(float(_log_densities(model, np.empty((1, 0)))[0]), 0.0, 1, [])
    if fit.draws < FEWEST_DRAWS:
        raise OptionError(
            f"A marginal likelihood needs {FEWEST_DRAWS} draws a chain, and the fit has {fit.draws}."
        )
    columns, first = parameter_columns(fit, model), fit.draws // 4
    early = np.unique(np.linspace(0, first - 1, max(2, MOST_FITTED // fit.chains), dtype=int))
    fitted = np.concatenate([fit._draws.rows(draw, draw + 1)[0][:, columns] for draw in early])
    with single_threaded_blas(), np.errstate(all="ignore"):
        proposal = best_proposal(_whitenings(files), points_at(model, fitted))
        at_draws = _at_draws(model, proposal, fit, first)
        rng = np.random.default_rng(np.random.SeedSequence(fit.seed, spawn_key=(2,)))
        at_proposals, weights = _at_proposals(model, proposal, at_draws, rng)
        found = bridge(at_draws, at_proposals)
        if _missed(weights, found) > SUSPECT:
            more = [_at_proposals(model, proposal, at_draws, rng)[1] for _ in range(SECOND_LOOK)]
            weights = np.concatenate([weights, *more])
    missed = _missed(weights, found)
    error = 1.96 * math.hypot(found.standard_error, max(missed, 1 / at_draws.size))
    unlike = fitted[np.argmax((fitted != fitted[0]).sum(axis=1))]
    doubts = [
        *doubts_about_priors(model, outline, np.array([fitted[0], unlike])),
        *_doubts(found, missed, fit),
    ]
    return MarginalLikelihood(found.log_value, error, at_draws.size + len(weights), doubts)


def _whole_model(outline: Outline, files: Mapping[str, bytes]) -> Model:
    for declared in outline.declarations["parameters"]:
        if declared.type == "unit_vector":
            raise ModelError(
                f"The marginal likelihood cannot be estimated with the unit_vector {declared.name!r}: Stan "
                "gives it a length that is sampled and not stored. Declare a vector with a normal prior, "
                "and scale it."
            )
    origin, code = (
        json.loads(files[ORIGIN]),
        apply([restore_constants], outline.through("model"), stanc.SETTING),
    )
    try:
        with captured_prints():
            data = files[DATA].decode()
            return Model.from_source(code, data, origin["name"], origin["backend"], seed=stored_seed(files))
    except ModelError as error:
        raise ModelError(f"The program's constants cannot be restored. {error}") from None


def _whitenings(files: Mapping[str, bytes]) -> list[Whitening]:
    """Those of the chains that differ. A map between walls is of other coordinates, and of little use."""
    if read_plan(files).view == WalledTarget.__name__:
        return []
    kernels = unpack(Kernel, files[KERNELS])
    return list({pack([kernel]): kernel.whitening for kernel in kernels}.values())


def _at_draws(model: Model, proposal: Proposal, fit: Fit, first: int) -> Floats:
    """The log ratios of the two densities (chain, draw), from draw `first` on."""
    columns, step = parameter_columns(fit, model), max(1, _BATCH // fit.chains)
    densities, proposals = [], []
    for start in range(first, fit.draws, step):
        rows = fit._draws.rows(start, min(start + step, fit.draws))
        points = points_at(model, rows[:, :, columns].reshape(-1, len(columns)))
        densities.append(_log_densities(model, points))
        proposals.append(proposal.log_density(points))
    whole, proposed = (np.concatenate(parts).reshape(-1, fit.chains).T for parts in (densities, proposals))
    _check_constant(whole, fit.stats["lp"][:, first:])
    return whole - proposed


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


def _check_constant(whole: Floats, sampled: Floats) -> None:
    if not np.ptp(whole - sampled) < _ROUNDING + 1e-10 * np.abs(whole).max():
        raise ModelError(
            "With its constants the program is not the density that was sampled: the two differ by "
            f"{np.nanmin(whole - sampled):.6g} at one draw and {np.nanmax(whole - sampled):.6g} at another. "
            "That happens when a parameter decides whether a ~ statement runs: write those with target +=, "
            "and sample again. It also happens when draws are so near a bound that they were rounded to it."
        )


def _doubts(found: Bridge, missed: float, fit: Fit) -> list[str]:
    doubts = [f"The marginal likelihood rests on draws that are in doubt. {w}" for w in fit.warnings]
    if found.overlap < LEAST_OVERLAP:
        doubts.append(
            f"The posterior and its approximation have only about {found.overlap:.0f} draws in common, so "
            "the marginal likelihood may be off by more than its error. Take more draws, or reparameterise "
            "the model."
        )
    if missed * found.effective > MOST_MISSED:
        doubts.append(
            "Proposals found posterior mass that the chains did not visit, such as another mode or a heavy "
            "tail, so the marginal likelihood may be too low by more than its error. Run more chains, or "
            "longer ones."
        )
    return doubts
