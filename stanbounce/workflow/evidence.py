"""`marginal_likelihood`: the integral of a program's density, divided by that of its prior."""

import json
import logging
import math
import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from stanbounce.errors import InitializationError, ModelError, OptionError, StanBounceError
from stanbounce.results.advice import CAREFUL
from stanbounce.results.fit import Fit
from stanbounce.results.loading import as_fit
from stanbounce.results.storage.reader import DATA
from stanbounce.results.warnings import IMPROPER
from stanbounce.run.api import sample_quietly
from stanbounce.run.options import Options
from stanbounce.run.stored.checkpoint import KERNELS
from stanbounce.run.stored.origin import ORIGIN, PROGRAM, stored_backend, stored_seed
from stanbounce.stan.backends import stanc
from stanbounce.stan.backends.bridgestan import captured_prints
from stanbounce.stan.backends.rows import log_densities
from stanbounce.stan.model import Model
from stanbounce.stan.program.branches import branching_constants
from stanbounce.stan.program.passes import apply
from stanbounce.stan.program.reader import Outline
from stanbounce.stan.program.truncation import restore_constants
from stanbounce.stan.source import Source
from stanbounce.stan.upgrading import upgraded
from stanbounce.workflow.integral import Integral, integral
from stanbounce.workflow.likelihood import NoValueError, Split, checked_names, split
from stanbounce.workflow.priors import prior_program
from stanbounce.workflow.stored_draws import parameter_columns, parameters_of, points_at

LONGER = 3  # How many times as long a second run of the prior is.
WIDEST = 1e12  # The ratio of a parameter's 95% and 5% quantiles of size, under the prior.
TRIED_DRAWS = 100  # Of each of the prior's chains, at which the likelihood is tried.
LEAST_UNDEFINED = 0.02  # A smaller share of the prior without a likelihood is not reported.


@dataclass(frozen=True)
class MarginalLikelihood:
    """The truth is within a value's error at least 95% of the time."""

    log_value: float  # Of the `observed` variables, given the other data. If NaN, the first warning says why.
    error: float
    evaluations: int
    warnings: list[str]
    log_integral: float = math.nan  # Of the program's density as it is written, with every constant.
    integral_error: float = math.nan
    observed: tuple[str, ...] = ()


def marginal_likelihood(
    fit: Fit | str | os.PathLike[str], observed: str | Iterable[str] | None = None
) -> MarginalLikelihood:
    """Estimate it by bridge sampling, for a fit of a `.stan` program or its folder, and log any warnings.

    The prior is sampled too, and divided by its own integral, so it need not integrate to one. The likelihood
    is the statements that read the `observed` variables, which by default are the data that have a density.
    The difference of two models' `log_value` is the log of their Bayes factor.
    """
    result = estimate(as_fit(fit, "fit"), observed)
    for sentence in result.warnings:
        logging.getLogger("stanbounce").warning("%s", sentence)
    return result


def estimate(fit: Fit, observed: str | Iterable[str] | None = None) -> MarginalLikelihood:
    """`marginal_likelihood`, without its report."""
    files = fit._checkpoint()
    if not {PROGRAM, KERNELS} <= files.keys():
        raise OptionError(
            "A marginal likelihood needs a fit that sample made from a .stan program, with its checkpoint. "
            "This one has no program or no checkpoint."
        )
    code = upgraded(Source.from_code(files[PROGRAM].decode(), fit.name), quiet=True).code
    outline = Outline(Outline(code).through("model"))
    named = checked_names(outline, observed)
    if improper := [note for note in fit._info.notes if note.startswith(IMPROPER)]:
        return MarginalLikelihood(math.nan, math.nan, 0, [f"There is no marginal likelihood. {improper[0]}"])
    model = _with_constants(outline, files, stored_backend(files))
    whole = integral(model, fit, "posterior", bool(branching_constants(outline)))
    doubts = [f"The marginal likelihood rests on draws that are in doubt. {w}" for w in fit.warnings]
    doubts += whole.doubts
    names: tuple[str, ...] = ()
    try:
        parts = split(outline, named)
        names = tuple(sorted(parts.observed))
        prior = _prior_integral(outline, parts, model, fit)
        warnings = [*parts.warnings, *doubts, *prior.doubts]
    except NoValueError as reason:
        prior = Integral(math.nan, math.nan, 0, [])
        warnings = [f"log_value is NaN. {reason}", *doubts]
    value, error = whole.log_value - prior.log_value, math.hypot(whole.error, prior.error)
    evaluations = whole.evaluations + prior.evaluations
    return MarginalLikelihood(value, error, evaluations, warnings, whole.log_value, whole.error, names)


def _with_constants(outline: Outline, files: Mapping[str, bytes], backend: str) -> Model:
    for declared in outline.declarations["parameters"]:
        if declared.type == "unit_vector":
            raise ModelError(
                f"The marginal likelihood cannot be estimated with the unit_vector {declared.name!r}: Stan "
                "gives it a length that is sampled and not stored. Declare a vector with a normal prior, "
                "and scale it."
            )
    code, name = apply([restore_constants], outline.code, stanc.SETTING), json.loads(files[ORIGIN])["name"]
    try:
        with captured_prints():
            return Model.from_source(code, files[DATA].decode(), name, backend, seed=stored_seed(files))
    except ModelError as error:
        raise ModelError(f"The program's constants cannot be restored. {error}") from None


def _prior_integral(outline: Outline, parts: Split, whole: Model, fit: Fit) -> Integral:
    try:
        model = _with_constants(Outline(prior_program(outline, parts)), fit._checkpoint(), "auto")
        draws, spent = _sample_prior(model, fit, 1), 0
        _check_integrable(draws, parts.flat)
        if draws.warnings:  # The user cannot follow their advice, so it is followed here.
            draws, spent = _sample_prior(model, fit, LONGER, target_accept=CAREFUL), draws.evaluations
            _check_integrable(draws, parts.flat)
        found = integral(model, draws, "prior")
    except StanBounceError as error:
        raise NoValueError(f"The prior could not be integrated. {error}") from None
    doubts = [*_undefined_likelihood(whole, draws), *found.doubts]
    if draws.warnings:
        doubts.append(
            "The prior was hard to sample, so the marginal likelihood may be off by more than its error. "
            f"{draws.warnings[0].partition('. ')[0]}. Give scales priors with lighter tails, or write "
            "effects in the non-centred form."
        )
    return found._replace(evaluations=found.evaluations + draws.evaluations + spent, doubts=doubts)


def _sample_prior(model: Model, fit: Fit, length: int, **options: Any) -> Fit:
    """For `length` times as many draws as the fit has, so that more of those make both errors smaller."""
    options |= {
        "draws": length * max(Options.draws, fit.chains * fit.draws // Options.chains),
        "seed": int(np.random.SeedSequence(fit.seed, spawn_key=(4, length)).generate_state(1)[0]),
        "keep": [variable.name for variable in parameters_of(model)] or None,
        "cores": fit._cores,
        "progress": False,
    }
    try:
        return sample_quietly(model, **options)
    except InitializationError:  # Inits come second, since they keep the chains in one mode.
        return sample_quietly(model, inits=fit, **options)


def _check_integrable(draws: Fit, flat: list[str]) -> None:
    """The parameters that are `flat` have no density of their own, and no end to their range."""
    way_out = (
        "Give that a proper prior, and sample again. Or, between models that share the same flat prior, the "
        "difference in log_integral is the log of the Bayes factor."
    )
    for note in draws._info.notes:
        if note.startswith(IMPROPER):
            raise NoValueError(f"{note.partition(', so')[0].replace('posterior', 'prior', 1)}. {way_out}")
    if flat and draws.warnings:
        raise NoValueError(
            f"The prior seems to be improper: its draws do not settle, and it has no density for "
            f"{' or '.join(flat)}. {way_out}"
        )
    for variable in draws.variables:
        sizes = np.abs(draws._draws.read(draws._info.columns[variable.name]))
        low, high = np.quantile(sizes, [0.05, 0.95], axis=(0, 1), method="lower")
        if np.any(high / WIDEST > low):
            raise NoValueError(
                f"The prior of {variable.name} is too vague to integrate: it spans over 12 orders of "
                "magnitude, and floating point cuts it off. Give it a plausible scale. Or, if each prior as "
                "written integrates to one, use log_integral."
            )


def _undefined_likelihood(whole: Model, draws: Fit) -> Iterator[str]:
    """A solver could take minutes at the prior's draws, and missing data have none."""
    if (
        parameters_of(whole) != list(draws.variables)
        or not whole.dimension
        or Outline(whole.code or "").solves
    ):
        return
    rows = draws._draws.rows(0, TRIED_DRAWS)[:, :, parameter_columns(draws, whole)]
    points = points_at(whole, rows.reshape(-1, rows.shape[2]))
    failures = log_densities(whole._loaded.instance, points).failures
    if (share := len(failures) / len(points)) > LEAST_UNDEFINED:
        reason = whole._loaded.classifier.tidy(next(iter(failures.values()))).rstrip(".")
        yield (
            f"The likelihood cannot be computed on about {share:.0%} of the prior, and counts as zero there. "
            "If the prior is meant to leave those values out, declare bounds that do so. One failure was: "
            f"{reason}."
        )
