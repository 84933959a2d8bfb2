"""The limited-memory BFGS ascent, with Stan's tests of convergence."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from stanbounce.approximations import ITERATIONS
from stanbounce.approximations.density import Density, Value
from stanbounce.results.draws import Floats

_EPSILON = float(np.finfo(float).eps)
_SUFFICIENT_RISE, _FLATTENING = 1e-4, 0.9  # Wolfe's conditions.
_TRIALS = 100
_SETTLED = 0.01  # A rise in the log density.

Pair = tuple[Floats, Floats]  # A step, and the fall in the gradient over it.


class Settings(NamedTuple):
    """Under Stan's names."""

    iter: int = ITERATIONS
    init_alpha: float = 1e-3
    tol_obj: float = 1e-12
    tol_rel_obj: float = 1e4
    tol_grad: float = 1e-8
    tol_rel_grad: float = 1e7
    tol_param: float = 1e-8
    history_size: int = 5


class Ending(IntEnum):
    """Under Stan's codes."""

    LINE_SEARCH_FAILED = -1
    NOT_YET = 0
    PARAMETER_CHANGE = 10
    OBJECTIVE_CHANGE = 20
    RELATIVE_OBJECTIVE_CHANGE = 21
    GRADIENT_NORM = 30
    RELATIVE_GRADIENT_NORM = 31
    OUT_OF_ITERATIONS = 40

    @property
    def trouble(self) -> str:
        return {
            -1: "Line search failed to find a higher point, so this may not be a mode.",
            40: "The iterations ran out, so this may not be a mode.",
        }.get(self, "")


class Iterate(NamedTuple):
    value: Value
    history: Sequence[Pair]
    ending: Ending


def ascend(density: Density, here: Value, settings: Settings) -> Iterator[Iterate]:
    """Each iterate after the start. The last is the first to have an ending."""
    history: deque[Pair] = deque(maxlen=settings.history_size)
    direction = here.gradient
    if norm(direction) < settings.tol_grad:
        yield Iterate(here, (), Ending.GRADIENT_NORM)
        return
    for count in range(1, settings.iter + 1):
        there, is_cut_short = _line_search(density, here, direction, 1.0) if history else (None, False)
        if there is None:
            history.clear()
            there, is_cut_short = _line_search(density, here, here.gradient, settings.init_alpha)
        if there is None:
            yield Iterate(here, (), Ending.LINE_SEARCH_FAILED)
            return
        step, fall = there.point - here.point, here.gradient - there.gradient
        if 0 < step @ fall < math.inf and 0 < fall @ fall < math.inf:
            history.append((step, fall))
        direction = _times_inverse_hessian(history, there.gradient)
        ending = _ending(here, there, direction, settings)
        if ending and is_cut_short:  # The step was small because of a wall, and not of a mode.
            ending = Ending.LINE_SEARCH_FAILED
        elif not ending and count == settings.iter:
            ending = Ending.OUT_OF_ITERATIONS
        yield Iterate(here := there, tuple(history), ending)
        if ending:
            return


def _ending(old: Value, new: Value, direction: Floats, settings: Settings) -> Ending:
    rise, unit = new.lp - old.lp, max(abs(new.lp), 1.0) * _EPSILON
    tests = {
        Ending.OBJECTIVE_CHANGE: rise < settings.tol_obj,
        Ending.GRADIENT_NORM: norm(new.gradient) < settings.tol_grad,
        Ending.PARAMETER_CHANGE: norm(new.point - old.point) < settings.tol_param,
        Ending.RELATIVE_OBJECTIVE_CHANGE: rise < settings.tol_rel_obj * unit,
        # This one trusts the last step's curvature, which after a steep climb is that of somewhere else.
        Ending.RELATIVE_GRADIENT_NORM: direction @ new.gradient < settings.tol_rel_grad * unit
        and rise < _SETTLED,
    }
    return next((ending for ending, passed in tests.items() if passed), Ending.NOT_YET)


def _times_inverse_hessian(history: Sequence[Pair], gradient: Floats) -> Floats:
    """The two-loop recursion."""
    direction, weights = gradient.copy(), []
    for step, fall in reversed(history):
        weights.append(step @ direction / (step @ fall))
        direction -= weights[-1] * fall
    if history:
        step, fall = history[-1]
        direction *= step @ fall / (fall @ fall)
    for (step, fall), weight in zip(history, reversed(weights), strict=True):
        direction += (weight - fall @ direction / (step @ fall)) * step
    return direction


def _line_search(
    density: Density, here: Value, direction: Floats, length: float
) -> tuple[Value | None, bool]:
    """A point that meets Wolfe's conditions or else is higher, and whether a wall cut the rise short."""
    # A leap can land where a bounded parameter has stopped moving, which would pass for a mode.
    length, is_cut_short = (
        min(length, (np.maximum(1, np.abs(here.point) / 2) / np.abs(direction)).min()),
        True,
    )
    slope, short, long, best = here.gradient @ direction, 0.0, math.inf, None
    for _ in range(_TRIALS):
        if np.array_equal(point := here.point + length * direction, here.point) and long < math.inf:
            break
        trial = density(point)
        if not trial.lp >= here.lp + _SUFFICIENT_RISE * length * slope:
            long, is_cut_short = length, trial.lp == -math.inf
        elif trial.gradient @ direction > _FLATTENING * slope:
            short, best = length, trial
        else:
            return trial, False
        if long == math.inf:
            length *= 10
        elif short:
            length = (short + long) / 2
        else:  # To the top of the parabola through what is known.
            share = float(slope * length / (2 * (slope * length - (trial.lp - here.lp))))
            length *= min(share, 0.5) if share > 0.1 else 0.1
    return best if best and best.lp > here.lp else None, is_cut_short
