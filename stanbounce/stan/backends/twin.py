"""Checking a model on stanli against its twin, which is bound without the passes that fuse loops.

Those passes give some valid programs a wrong density or wrong outputs, as they do for a loop over
`y[n] ~ normal(mu, sigma)` with vectors `mu` and `sigma`. The twin runs the statements as they were written.
"""

import re
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from stanbounce.compilation.decorators import Floats
from stanbounce.stan.backends.bridgestan import Build, Instance, StanError
from stanbounce.stan.program.declarations import Outline

FUSING = ("PARTITION", "REROLL")
POINTS = 2  # At which each of the density and the outputs must be compared.
RADII = np.tile([1.0, 0.3, 0.1, 0.01, 2.0], 4)  # Of the points that are tried in turn.
# Fusing only reorders sums. The errors are shares of a value itself, and of the largest beside it.
OWN_ERROR, SHARED_ERROR = 1e-8, 1e-12

_Evaluate = Callable[[Instance, Floats], list[Floats]]


class _Truth(NamedTuple):
    evaluate: _Evaluate
    point: Floats
    values: list[Floats]


def checked(build: Build, instance: Instance, data_json: str, seed: int) -> tuple[Build, Instance]:
    """With as many passes as leave it equal to its twin, and with neither if that cannot be told."""
    plain = build._replace(passes_off=FUSING)
    try:
        twin = plain.bind(data_json, seed)
    except StanError:
        return build, instance
    if _may_never_end(build.code) or (truths := _truths(twin, outputs=bool(build.code))) is None:
        return plain, twin
    if _agrees(instance, truths):
        return build, instance
    for name in FUSING:
        partly = build._replace(passes_off=(name,), mended=True)
        with suppress(StanError):
            if _agrees(instance := partly.bind(data_json, seed), truths):
                return partly, instance
    return plain._replace(mended=True), twin


def _may_never_end(code: str) -> bool:
    """Whether the outputs may draw until some condition holds, which at an arbitrary point it never might."""
    if not re.search(r"\bwhile\b", code):
        return False
    outline = Outline(code)
    functions, generated = outline.words("functions"), outline.words("generated quantities")
    draws = any(word.endswith("_rng") and word in functions for word in generated)
    return "while" in generated or (draws and "while" in functions)


def _truths(twin: Instance, outputs: bool) -> list[_Truth] | None:
    truths: list[_Truth] = []
    for evaluate in (_density, _outputs) if outputs else (_density,):
        rng, wanted = np.random.default_rng(0), len(truths) + POINTS
        for radius in RADII:
            point = rng.uniform(-radius, radius, twin.dimension)
            if len(truths) < wanted and (values := evaluate(twin, point)):
                truths.append(_Truth(evaluate, point, values))
        if len(truths) < wanted:
            return None
    return truths


def _density(instance: Instance, point: Floats) -> list[Floats]:
    with suppress(StanError):
        log_density, gradient = instance.density(point, quiet=True)
        if np.isfinite(log_density):
            return [np.array([log_density]), gradient]
    return []


def _outputs(instance: Instance, point: Floats) -> list[Floats]:
    with suppress(StanError):
        return [instance.generate(point)]
    return []


def _agrees(instance: Instance, truths: list[_Truth]) -> bool:
    for evaluate, point, values in truths:
        found = evaluate(instance, point)
        if len(found) != len(values) or not all(map(_equal, found, values)):
            return False
    return True


def _equal(found: Floats, expected: Floats) -> bool:
    largest = np.abs(expected[np.isfinite(expected)]).max(initial=1.0)
    return found.shape == expected.shape and np.allclose(
        found, expected, OWN_ERROR, SHARED_ERROR * largest, equal_nan=True
    )
