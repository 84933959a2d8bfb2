"""A model's log density as CmdStan's methods define it, with or without the Jacobian."""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from stanbounce.errors import InitializationError, ModelError, SamplingError
from stanbounce.results.draws import Floats
from stanbounce.stan.backends import stanc
from stanbounce.stan.backends.bridgestan import Instance, StanError
from stanbounce.stan.data.inits import INIT_RADIUS, initial_point
from stanbounce.stan.model import Model
from stanbounce.stan.program.editor import Editor
from stanbounce.stan.program.passes import apply
from stanbounce.stan.program.truncation import restore_constants
from stanbounce.targets.base import Init

NOT_FINITE = "The log density or its gradient is not finite."
_TRIES = 100


class Value(NamedTuple):
    point: Floats
    lp: float  # Minus infinity where there is no density, or no gradient.
    gradient: Floats


class Density:
    def __init__(self, model: Model, jacobian: bool = True) -> None:
        self.model, self.evaluations, self.last_rejection = model, 0, ""
        self._loaded = loaded = model._loaded
        self._instance, self._constants = loaded.pool.lease(self), 0.0
        # stanli always counts the Jacobian, so there it is computed apart and taken off.
        self._flag = jacobian or loaded.backend == "stanli"
        self._jacobian = self._jacobian_alone() if self._flag and not jacobian else None

    def __call__(self, point: Floats) -> Value:
        self.evaluations += 1
        try:
            lp, gradient = self._instance.density(point, jacobian=self._flag)
            if self._jacobian:
                log_jacobian, its_gradient = self._jacobian.density(point, quiet=True)
                lp, gradient = lp - log_jacobian, gradient - its_gradient
            if math.isfinite(lp) and np.isfinite(gradient).all():
                return Value(point, lp + self._constants, gradient)
            self.last_rejection = NOT_FINITE
        except StanError as cause:
            self.last_rejection = self._loaded.classifier.tidy(str(cause))
            if self._loaded.classifier.is_fatal(str(cause)):
                raise SamplingError(
                    f"The Stan program stopped with an error: {self.last_rejection}"
                ) from None
        return Value(point, -math.inf, np.full(len(point), np.nan))

    def at_rows(self, points: Floats) -> Floats:
        return np.array([self(point).lp for point in points])

    def start(self, rng: np.random.Generator, init: Init | None, radius: float) -> Value:
        for _ in range(_TRIES):
            point = initial_point(self._loaded, rng, init, shrink=radius / INIT_RADIUS)
            if math.isfinite((value := self(point)).lp):
                return value
        raise InitializationError(f"No starting point has a density. {self.last_rejection}")

    def keep_constants(self, point: Floats) -> None:
        """From now on, count those that `~` drops, if they can be had. `point` must have a density."""
        loaded, instance = self._loaded, self._instance
        with suppress(ModelError, StanError):
            dropped = instance.density(point, quiet=True)[0]
            if loaded.backend == "cpp":
                self._constants = instance.density(point, quiet=True, propto=False)[0] - dropped
            elif loaded.outline and (
                whole := loaded.variant(
                    apply([restore_constants], loaded.outline.through("model"), stanc.SETTING)
                )
            ):
                self._constants = whole.lease(self).density(point, quiet=True)[0] - dropped

    def _jacobian_alone(self) -> Instance:
        outline = self._loaded.outline
        if outline is None:
            raise ModelError("The Jacobian cannot be left out without the program. Pass the .stan file.")
        code = outline.through("transformed parameters")
        if not any(word.endswith("jacobian") for word in outline.words):
            code = outline.through("parameters")
        editor = Editor(code)
        for statement in editor.statements:
            if statement.kind == "~" or editor[statement.span.start] == "target":
                editor.cut(statement.span[:-1])
        reads_target = any(
            outline[i] == "target" and outline[i + 1] == "("
            for statement in outline.statements
            if outline[statement.span.start] not in ("print", "reject", "fatal_error")
            for i in statement.own
        )
        if reads_target or (pool := self._loaded.variant(editor.edited())) is None:
            raise ModelError(
                f"stanli cannot leave the Jacobian out of {self.model.name}"
                f"{', which reads target()' * reads_target}. Keep it, or use the backend 'cpp'."
            )
        return pool.lease(self)
