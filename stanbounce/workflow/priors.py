"""Doubts that a program's priors integrate to one.

A copy of the program prints the variate of each density. At two draws, the printed numbers show which
elements of which parameter it is applied to, whatever loops, indices, branches and functions lie between.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from stanbounce.errors import StanBounceError
from stanbounce.results.draws import Floats
from stanbounce.results.info import column_numbers
from stanbounce.stan.backends.rows import log_densities
from stanbounce.stan.model import Model
from stanbounce.stan.program.editor import Editor
from stanbounce.stan.program.reader import Declaration, Density, Outline
from stanbounce.workflow.stored_draws import parameters_of, points_at

_MARK = "stanbounce variate"
_NUMBER = re.compile(r"-?[\d.]+(?:e[-+]?\d+)?")
_POSITIVE = re.compile(
    r"lognormal|.*chi_square|exponential|(inv_)?gamma|weibull|frechet|rayleigh|loglogistic"
)
_OWN_TYPES = {  # The types that distributions other than those on plain numbers are normalised over.
    "simplex": ("dirichlet",),
    "corr_matrix": ("lkj_corr",),
    "cholesky_factor_corr": ("lkj_corr_cholesky",),
    "cov_matrix": ("wishart", "inv_wishart"),
    "cholesky_factor_cov": ("wishart_cholesky", "inv_wishart_cholesky"),
}
_PLAIN_TYPES = re.compile(r"real|complex|(complex_)?(vector|row_vector|matrix)|tuple")


def doubts_about_priors(model: Model, outline: Outline, draws: Floats) -> Iterator[str]:
    """`draws` are two rows of the parameters' columns that differ."""
    editor = Editor(outline.code)
    data = {d.name for block in ("data", "transformed data") for d in outline.declarations[block]}
    watched = [
        density
        for density in editor.densities
        if not density.discrete
        and (density.scope.endswith("_lp") or density.scope in ("model", "transformed parameters"))
        and (density.scope.endswith("_lp") or editor.names_in(density.variate) - data)
    ]
    try:
        variates = _variates(model, outline.code, watched, draws)
    except StanBounceError as error:
        yield f"The priors could not be checked, so make sure that each integrates to one. {error}"
        return
    varying = [(_rounded(a), _rounded(b)) if a != b else None for a, b in draws.T.tolist()]
    columns = column_numbers(parameters_of(model))
    for declared in outline.declarations["parameters"]:
        elements = {varying[column] for column in columns[declared.name]} - {None}
        priors = [density for density, seen in zip(watched, variates, strict=True) if seen & elements]
        if (bare := len(elements.difference(*variates))) and _bounds(declared) != ("0", "1"):
            which = "" if bare == len(elements) else f"{bare:,} of the elements of "
            yield (
                f"No prior was found for {which}{declared.name}. A flat prior counts as a density of 1: on "
                "an unbounded range the marginal likelihood then has no meaning, and on a bounded one it is "
                "too high by the range's volume. Add a proper prior, unless the program has one written by "
                "hand."
            )
        for prior in priors:
            if _cuts(declared, prior, editor):
                yield (
                    f"The constraint on {declared.name} cuts off part of its prior, "
                    f"`{editor.text(prior.statement)}`, and the marginal likelihood is too low by the "
                    "factor that is left: a half, for each half-normal. Truncate the prior with T[ , ], "
                    "unless the program adds that constant itself."
                )
    for density, seen in zip(watched, variates, strict=True):
        if any(a != b for a, b in seen.difference(varying)):
            yield (
                f"`{editor.text(density.statement)}` is a density of a function of parameters. The marginal "
                "likelihood is right only if, with any Jacobian that the program adds, it integrates to one."
            )


def _variates(model: Model, code: str, watched: list[Density], draws: Floats) -> list[set[tuple[str, str]]]:
    """For each density, the values that each element of its variate takes at the two draws."""
    editor = Editor(code)
    prints: dict[range, str] = defaultdict(str)
    for number, density in enumerate(watched):
        prints[density.statement] += f'print("{_MARK} {number}: ", {editor.text(density.variate)}); '
    for statement, added in prints.items():
        editor.surround(statement, before=added)
    copy = Model.from_source(
        editor.edited(), model.data_json, model.name, model.backend, seed=model._loaded.seed
    )
    seen: list[list[list[str]]] = [[[], []] for _ in watched]
    for draw, point in enumerate(points_at(model, draws)):
        printed = log_densities(copy._loaded.instance, point[None]).printed
        for number, values in re.findall(
            rf"^{_MARK} (\d+): (.*?)(?=^{_MARK}|^[a-zA-Z]|\Z)", printed, re.M | re.S
        ):
            seen[int(number)][draw] += [_rounded(float(value)) for value in _NUMBER.findall(values)]
    return [set(zip(*both, strict=False)) for both in seen]


def _rounded(value: float) -> str:
    return f"{value:.6g}"  # As Stan prints it.


def _bounds(declared: Declaration) -> tuple[str, ...]:
    """The lower and the upper, as expressions. A missing one is empty."""
    parts = re.split(r"(?:^|,)\s*(lower|upper)\s*=", declared.constraint)
    found = dict(zip(parts[1::2], parts[2::2], strict=True))
    return tuple(_plain(found.get(side, "")) for side in ("lower", "upper"))


def _plain(expression: str) -> str:
    with suppress(ValueError):
        return f"{float(expression):.17g}"
    return "".join(expression.split())


def _cuts(declared: Declaration, prior: Density, editor: Editor) -> bool:
    """Whether a parameter's constraint leaves out some of a built-in prior, with nothing to mend that."""
    nearby = set(editor.words[prior.statement.start : prior.statement.stop])
    following = [
        editor[i] for i in editor.level(prior.statement.stop, editor.next(prior.statement.stop, ";"))
    ]
    if "~" not in following and f"{prior.name}_lpdf" not in following:  # Which would be another prior.
        nearby.update(following)
    if prior.own or nearby & {f"{prior.name}_{suffix}" for suffix in ("cdf", "lcdf", "lccdf")}:
        return False
    if not _PLAIN_TYPES.fullmatch(declared.type):
        return prior.name not in _OWN_TYPES.get(declared.type, ())
    truncation = [_plain(editor.text(span)) for span in prior.truncation] or ["", ""]
    support = _support(prior.name, [_plain(editor.text(span)) for span in prior.arguments])
    sides = zip(_bounds(declared), truncation, support, (1, -1), strict=True)
    return any(bound and not any(_within(end, bound, sign) for end in ends) for bound, *ends, sign in sides)


def _support(name: str, arguments: list[str]) -> tuple[str, str]:
    if name == "uniform":
        return arguments[0], arguments[1]
    if name.startswith("pareto"):
        return arguments[0], ""
    if name == "von_mises":
        return "-pi()", "pi()"
    return ("0", "1") if name.startswith("beta") else ("0" if _POSITIVE.fullmatch(name) else "", "")


def _within(end: str, bound: str, sign: int) -> bool:
    try:
        return bool(np.sign(float(end) - float(bound)) != -sign)
    except ValueError:
        return end == bound
