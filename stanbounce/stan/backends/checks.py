"""The steps of a trial, which run in the sandbox. Each keeps what it made for the next."""

from contextlib import AbstractContextManager
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from stanbounce.stan.backends import embedded, sandbox, stanc
from stanbounce.stan.backends.bridgestan import Build, Floats, Instance, StanError
from stanbounce.stan.backends.direct import DirectModel, Mode
from stanbounce.stan.backends.embedded import Form
from stanbounce.stan.backends.reference import Reference, evaluator, interpreted
from stanbounce.stan.backends.sandbox import RefusedError
from stanbounce.stan.backends.switches import EVERYTHING
from stanbounce.stan.program.reader import Outline
from stanbounce.stan.program.truncation import restore_constants

SAFE = Form("unoptimised", False, EVERYTHING)
LOAD_SECONDS = 600  # For a step, where there is no other backend to turn to.
DIFFERS = "it miscalculates it"

Sources = tuple[tuple[str, bool], ...]  # Each part that has a reference, and whether that is interpreted.


class Case(NamedTuple):
    code: str
    data_json: str
    seed: int
    patience: float = LOAD_SECONDS


class Costs(NamedTuple):
    """In seconds."""

    load: float
    density: float = 0.0
    outputs: float = 0.0


@lru_cache(maxsize=4)
def _bound(case: Case, form: Form) -> tuple[Build, Instance]:
    return embedded.bind(case.code, case.data_json, case.seed, form)


@lru_cache(maxsize=4)
def _reference(case: Case, part: str, is_interpreted: bool) -> tuple[Reference, float]:
    """With the seconds that its binding took. The safe form serves where the interpreter cannot."""
    outline = Outline(case.code)
    with sandbox.limit(case.patience):
        if is_interpreted:
            kept = Outline(outline.through("model")) if part == "density" else outline
            instance, evaluate = interpreted(kept, part, case.data_json, case.seed)
            return Reference(kept, instance.dimension - 2, evaluate), instance.bind_seconds
        instance = _bound(case, SAFE)[1]
        return Reference(outline, instance.dimension, evaluator(instance, part)), instance.bind_seconds


def prepare(case: Case, part: str, is_interpreted: bool) -> tuple[bool, list[str]]:
    """Whether a reference has enough values, and what it threw."""
    reference = _reference(case, part, is_interpreted)[0]
    return reference.is_enough, reference.rejections


def _limit(case: Case, sources: Sources) -> AbstractContextManager[None]:
    """Unrolling a loop takes far longer than interpreting it, but not without bound."""
    made = [_reference(case, *source) for source in sources]
    spent = sum(200 * reference.seconds + 10 * binding for reference, binding in made) if made else 60
    return sandbox.limit(min(case.patience, 5 + spent))


def differences(case: Case, form: Form, sources: Sources) -> dict[str, set[str]]:
    """How each part differs from its reference."""
    with _limit(case, sources):
        try:
            instance = _bound(case, form)[1]
        except StanError as cause:  # The reference took the same data.
            raise RefusedError(embedded.reason(str(cause))) if sources else cause from None
        found = {}
        for part, is_interpreted in sources:
            reference, evaluate = _reference(case, part, is_interpreted)[0], evaluator(instance, part)
            compare = reference.density_differences if part == "density" else reference.output_differences
            found[part] = compare(evaluate)
        return found


def check(case: Case, form: Form, sources: Sources) -> tuple[str, str, Costs, int]:
    """The edited code, its translation, costs and dimension, if they are right."""
    seconds = {}
    for (part, found), source in zip(differences(case, form, sources).items(), sources, strict=True):
        reference, evaluate = _reference(case, *source)[0], evaluator(_bound(case, form)[1], part)
        with _limit(case, sources):
            if found and not (source[1] and _is_explained(case, form, part, found)):
                raise RefusedError(DIFFERS)
            seconds[part] = reference.time(evaluate)
    build, instance = _bound(case, form)
    costs = Costs(instance.bind_seconds, **seconds)
    return build.code, embedded.translation(build, False), costs, instance.dimension


def _is_explained(case: Case, form: Form, part: str, found: set[str]) -> bool:
    """Whether the differences come from what the interpreter does otherwise than Stan."""
    reference = _reference(case, part, True)[0]
    if found <= {"gradient", "stream", "argument"} and form.optimised:
        # Stan's own gradient may be rough. The interpreter may use random numbers in another order, and it
        # checks fewer arguments.
        both = [evaluator(_bound(case, each)[1], part) for each in (form, SAFE)]
        return reference.are_alike(*both) and reference.are_alike(*reversed(both))
    if form.optimised or part == "outputs":
        return False
    # Which constants Stan drops can depend on a branch, and shows in `target()`. Then the program is judged
    # with them all, and must be unoptimised, since the optimiser would drop more.
    own = evaluator(_bound(case, form)[1], part)
    whole = evaluator(_bound(case, form._replace(passes=(restore_constants, *form.passes)))[1], part)
    if not Outline(case.code).calls("target") and (
        "gradient" in found or not reference.are_alike(lambda at: own(at)[1:], lambda at: whole(at)[1:])
    ):
        return False  # What was dropped is no constant.
    return not reference.density_differences(whole)


def check_fast_mode(case: Case, form: Form, sources: Sources) -> tuple[str, float]:
    """Its translation and the seconds of its gradient, if it gives what the ordinary mode does."""
    with _limit(case, sources):
        (build, instance), reference = _bound(case, form), _reference(case, *sources[0])[0]
        translated = (
            stanc.translate(build.code, True) if form.optimised else embedded.translation(build, False)
        )
        fast = DirectModel(build._replace(fast=translated), case.data_json, case.seed, Mode(fast_math=True))
        if fast.dimension != instance.dimension or not reference.are_alike(
            fast.density, evaluator(instance, "density")
        ):
            raise RefusedError(DIFFERS)
        return translated, reference.time(fast.density)


def run_once(case: Case) -> tuple[Floats, str]:
    """The outputs of a program without parameters, and what its transformed data print."""
    with sandbox.limit(case.patience):
        instance = _bound(case, SAFE)[1]
        return instance.generate(np.empty(0)), instance.printed.partition("stanli: ")[0]
