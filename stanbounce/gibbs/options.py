"""Checks of the options that both Gibbs samplers take."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import fields
from numbers import Real
from typing import Any

import numpy as np

from stanbounce.errors import OptionError
from stanbounce.results.info import suggestion
from stanbounce.run.options import Options, parse

RUN_OPTIONS = (
    *("chains", "draws", "warmup", "thin", "seed", "cores", "keep", "output", "overwrite"),
    *("target_ess", "max_time", "progress", "executor"),
)
WARMUP = 500


def read_options(given: Mapping[str, Any], dynamics: type) -> tuple[list[Any], Options, int]:
    """Those that are fields of `dynamics`, in its order, then the run's, and the number of warm-up scans."""
    of_run = dict(given)
    chosen = [_plain(of_run.pop(field.name, None)) for field in fields(dynamics)]
    for name in of_run:
        if name not in RUN_OPTIONS:
            raise OptionError(f"There is no option {name!r}. {suggestion(name, list(RUN_OPTIONS))}")
    options, request = parse(of_run)
    return chosen, options, WARMUP if request.warmup is None else int(request.warmup)


def check_choice(name: str, value: Any, choices: Sequence[str]) -> None:
    if not (isinstance(value, str) and value in choices):
        raise OptionError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def check_flag(name: str, value: Any) -> None:
    if not isinstance(value, bool | np.bool_):
        raise OptionError(f"{name} must be True or False, not {value!r}.")


def check_positive(name: str, value: Any) -> None:
    if not (isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) < math.inf):
        raise OptionError(f"{name} must be a positive number, not {value!r}.")


def _plain(value: Any) -> Any:
    """A number as the float that a stored run reads back, and anything else as it is."""
    return float(value) if isinstance(value, Real) and not isinstance(value, bool) else value


def refuse_unused(reason: str, **options: Any) -> None:
    """An option that would do nothing is a mistake."""
    for name, value in options.items():
        if value is not None:
            raise OptionError(f"{name} has no meaning {reason}.")
