"""Whether a stored run was spoiled by a fault of stanli's. Runs of formats 1 and 5 had no reference."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from stanbounce.compilation.decorators import Floats
from stanbounce.dynamics.chain import ChainState
from stanbounce.results.draws import Draws
from stanbounce.results.info import RunInfo, column_numbers, joined_columns
from stanbounce.stan.backends import checks, sandbox, trial
from stanbounce.stan.backends.bridgestan import StanError
from stanbounce.stan.backends.embedded import Form
from stanbounce.stan.backends.rows import log_densities, unconstrained
from stanbounce.stan.backends.switches import FUSING
from stanbounce.stan.model import Model
from stanbounce.stan.program import inlining
from stanbounce.stan.program.passes import PASSES
from stanbounce.targets.native import call_density
from stanbounce.targets.stan import StanTarget

SPOILED = (
    "The release that began this run computed this program wrongly, through a fault in stanli. Do not trust "
    "these draws: sample again."
)
_LACKED = (inlining.give_void_functions_a_value, inlining.make_returns_leave, inlining.keep_unused_calls)
_AS_RELEASED = Form("as released", True, FUSING, tuple(edit for edit in PASSES if edit not in _LACKED))
_ROWS = 100  # Of each chain.
_ERROR = 1e-3  # In the log density, and as a share of an output.
_BY_CHANCE = 0.2  # The share of a random output's values that may differ, where two other seeds agree.


def is_spoiled(model: Model, info: RunInfo, draws: Draws, states: Sequence[ChainState]) -> bool:
    """The stored values show most faults, but not one that only kept the chains out of some region.

    `states` are in Stan's own coordinates.
    """
    loaded = model._loaded
    if model.code and _was_mistranslated(checks.Case(model.code, model.data_json, loaded.seed)):
        return True
    points, stored = np.array([s.point for s in states]), np.array([s.log_density for s in states])
    if states and _differ(log_densities(loaded.instance, points).values, stored):
        return True
    parameters = [variable for variable in model.variables if variable.block == "parameters"]
    # A unit vector's length is not stored.
    if not set(parameters) <= set(info.variables) or "unit_vector" in (model.code or ""):
        return False
    numbers = np.unique(np.linspace(0, draws.count - 1, _ROWS, dtype=int))
    rows = np.concatenate([draws.rows(number, number + 1)[0] for number in numbers])
    points = unconstrained(loaded.instance, rows[:, info.columns_of(parameters)]).values
    # Near a bound, the way back to a point loses too many digits.
    nudged = unconstrained(loaded.instance, rows[:, info.columns_of(parameters)] * (1 - 1e-15)).values
    if not (usable := np.isclose(points, nudged, 1e-12, 1e-9).all(axis=1)).any():
        return False
    rows, points = rows[usable], points[usable]
    found = log_densities(loaded.instance, points).values
    return _differ(found, rows[:, info.stat_column("lp")[0]]) or _outputs_differ(model, info, rows, points)


def _was_mistranslated(case: checks.Case) -> bool:
    """The constants that Stan drops may be behind a difference in the density, so that proves nothing."""
    with suppress(sandbox.RefusedError, StanError):
        found = sandbox.call(checks.differences, case, _AS_RELEASED, trial.references(case)[0])
        return "support" in found.get("density", ()) or "value" in found.get("outputs", ())
    return False


def _differ(found: Floats, stored: Floats) -> bool:
    return not np.ptp(found - stored) < _ERROR + 1e-9 * np.abs(stored).max()


def _outputs_differ(model: Model, info: RunInfo, rows: Floats, points: Floats) -> bool:
    handle = StanTarget(model).open()
    columns = joined_columns(column_numbers(model.variables), info.variables)
    found, again = (handle.outputs(points, columns, seed, 0).values for seed in (1, 2))
    is_fixed = np.isclose(found, again, equal_nan=True).all(axis=0)
    wrong = ~np.isclose(found, rows[:, info.columns_of(info.variables)], _ERROR, 1e-6, equal_nan=True)
    return bool((wrong.mean(axis=0)[is_fixed] > _BY_CHANCE * model._loaded.random_outputs).any())


def revalued(model: Model, states: Sequence[ChainState]) -> list[ChainState]:
    """With today's density where that differs, if only by a constant, or a chain might never move again."""
    handle = StanTarget(model).open()
    values = [call_density(handle, state.point) for state in states]
    return [
        replace(state, log_density=float(value[0]), point_gradient=value[1:])
        if _ERROR < abs(value[0] - state.log_density) < np.inf
        else state
        for state, value in zip(states, values, strict=True)
    ]
