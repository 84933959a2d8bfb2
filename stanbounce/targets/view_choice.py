"""Which view of a model the dynamics get."""

from contextlib import suppress
from typing import Any

import numpy as np

from stanbounce.stan import bounds
from stanbounce.stan.backends.direct import PLAIN, Mode
from stanbounce.stan.model import Model
from stanbounce.stan.program.operations import is_algebraic
from stanbounce.targets.base import Target, Walls
from stanbounce.targets.guided import GuidedTarget
from stanbounce.targets.recognition import NotQuadraticError, Prober
from stanbounce.targets.stan import StanTarget
from stanbounce.targets.walls import WalledTarget


def choose_mode(source: Model | Target, wanted: Mode) -> tuple[Mode, list[str]]:
    """The part of `wanted` that can be had, and a warning if threads cannot."""
    loaded = source._loaded if isinstance(source, Model) and source.dimension else None
    copies = loaded.direct(wanted) if loaded and wanted != PLAIN else None
    if wanted.threads_per_chain == 1:
        return wanted if copies else PLAIN, []
    if copies:
        with copies.borrow() as copy:
            if not (reason := copy.why_serial()):
                return wanted, []
    else:
        reason = (loaded and loaded.why_not_direct()) or "there is no reduce_sum to share out"
    serial, _ = choose_mode(source, wanted._replace(threads_per_chain=1))
    return serial, [f"threads_per_chain had no effect: {reason}."]


def choose_target(source: Model | Target, request: Any, mode: Mode = PLAIN) -> tuple[Target, int]:
    """The target to sample, and the evaluations that were spent in choosing it."""
    target = source if isinstance(source, Target) else StanTarget(source, mode)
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
        if loaded.outline and not is_algebraic(loaded.outline):
            return target, spent
    walls, quadratic = Walls(*bounds.find_walls(loaded)), None
    has_walls = bool(np.isfinite(walls).any())
    if has_walls or exact:
        with loaded.pool.borrow() as instance, suppress(NotQuadraticError):
            prober = Prober(instance, walls)
            quadratic = prober.quadratic()
        spent += prober.evaluations
    return (WalledTarget(target, walls, quadratic) if quadratic or (exact and has_walls) else target), spent
