"""Which view of a model the dynamics get."""

from contextlib import suppress
from typing import Any

import numpy as np

from stanbounce.stan import bounds
from stanbounce.stan.model import Model
from stanbounce.targets.base import Target, Walls
from stanbounce.targets.guided import GuidedTarget
from stanbounce.targets.recognition import NotQuadraticError, Prober
from stanbounce.targets.stan import StanTarget
from stanbounce.targets.walls import WalledTarget


def choose_target(source: Model | Target, request: Any) -> tuple[Target, int]:
    """The target to sample, and the evaluations that were spent in choosing it."""
    target = source if isinstance(source, Target) else StanTarget(source)
    if program := request.surrogate_program:
        data = program["data"] or getattr(source, "data_json", "{}")
        return GuidedTarget(target, StanTarget(Model.from_source(program["code"], data, program["name"]))), 0
    if isinstance(source, Target) or target.dimension == 0 or not (request.is_exact or request.suits_walls):
        return target, 0
    with np.errstate(all="ignore"):
        return _with_walls(source, target, request.is_exact)


def _with_walls(model: Model, target: Target, exact: bool) -> tuple[Target, int]:
    """Walls for a truncated Gaussian, and if the user asked for `exact` dynamics, for any program."""
    loaded, spent = model._loaded, 0
    if not exact:
        declared = bounds.declared_walls(loaded)
        if declared is None:
            return target, 0
        with loaded.pool.borrow() as instance:
            prober = Prober(instance, Walls(declared.lower, declared.upper))
            try:
                prober.check_chord(1.0, declared.certain)
            except NotQuadraticError:
                return target, prober.evaluations
        spent = prober.evaluations
    walls, quadratic = Walls(*bounds.find_walls(loaded)), None
    has_walls = bool(np.isfinite(walls).any())
    if has_walls or exact:
        with loaded.pool.borrow() as instance, suppress(NotQuadraticError):
            prober = Prober(instance, walls)
            quadratic = prober.quadratic()
        spent += prober.evaluations
    return (WalledTarget(target, walls, quadratic) if quadratic or (exact and has_walls) else target), spent
