"""Everything that is known about a run, except its draws."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from difflib import get_close_matches
from functools import cached_property
from typing import Any, Literal

import numpy as np

from stanbounce.errors import OptionError
from stanbounce.results.draws import Indices
from stanbounce.stan.variables import Variable

Status = Literal["finished", "unfinished", "interrupted", "max_time", "memory", "target_missed", "damaged"]
TIMINGS = ("warmup_wall", "warmup_cpu", "sampling_wall", "sampling_cpu")
_MOST_LISTED = 30  # Enough for all of the options.


class UnknownVariableError(OptionError, KeyError):
    """A name that the run does not have."""

    __str__ = Exception.__str__  # KeyError would put the message in quotes.


@dataclass(frozen=True)
class RunInfo:
    """Stored as JSON under these field names, so a field may be added but never renamed."""

    name: str
    variables: tuple[Variable, ...]  # Those that were kept.
    stats: dict[str, str]  # Name to NumPy type, in column order.
    dimension: int
    chains: int
    thin: int
    seed: int
    status: Status = "unfinished"
    evaluations: int = 0
    warmup_iterations: int = 0
    dynamics: dict[str, Any] = field(default_factory=dict)
    timing: dict[str, float] = field(default_factory=lambda: dict.fromkeys(TIMINGS, 0.0))
    notes: tuple[str, ...] = ()  # Warnings from the model and from warm-up.
    failed_draws: int = 0  # Draws whose transformed parameters or generated quantities failed.
    failures: tuple[str, ...] = ()  # The first of their messages in each chain, or "".
    unkept: tuple[Variable, ...] = ()  # Parameters that were not kept, which a `Monitor` watched.
    fixed: tuple[str, ...] = ()  # The options that the user set and warm-up would otherwise have chosen.
    warmup_draws: int = 0  # Those that were saved, in each chain.

    @cached_property
    def width(self) -> int:
        """Columns in the table of draws."""
        return len(self.stats) + sum(variable.n_columns for variable in self.variables)

    @cached_property
    def columns(self) -> dict[str, Indices]:
        """Each variable's columns in the table of draws."""
        return column_numbers(self.variables, first=len(self.stats))

    def columns_of(self, variables: Iterable[Variable]) -> Indices:
        return joined_columns(self.columns, variables)

    def stat_column(self, name: str) -> Indices:
        return np.array([list(self.stats).index(name)])

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "RunInfo":
        values = {f.name: stored[f.name] for f in fields(cls) if f.name in stored}
        values["variables"] = tuple(map(_variable_from_json, stored["variables"]))
        values["unkept"] = tuple(map(_variable_from_json, stored.get("unkept", ())))
        values["fixed"] = tuple(stored.get("fixed", ()))
        values["notes"], values["failures"] = tuple(stored["notes"]), tuple(stored["failures"])
        return cls(**values)


def _variable_from_json(stored: Mapping[str, Any]) -> Variable:
    parts = tuple(map(_variable_from_json, stored["fields"]))
    shape = tuple(stored["shape"])
    return Variable(stored["name"], stored["block"], stored["kind"], shape, stored["n_columns"], parts)


def column_numbers(variables: Iterable[Variable], first: int = 0) -> dict[str, Indices]:
    """Where each variable lies when they are put side by side."""
    numbers = {}
    for variable in variables:
        numbers[variable.name] = np.arange(first, first + variable.n_columns, dtype=np.int64)
        first += variable.n_columns
    return numbers


def joined_columns(numbers: Mapping[str, Indices], variables: Iterable[Variable]) -> Indices:
    return np.concatenate([np.empty(0, np.int64), *(numbers[variable.name] for variable in variables)])


def select(variables: tuple[Variable, ...], names: str | Iterable[str]) -> tuple[Variable, ...]:
    """The named variables, in the order of their declarations."""
    wanted = [names] if isinstance(names, str) else list(names)
    known = [variable.name for variable in variables]
    for name in wanted:
        if name not in known:
            raise UnknownVariableError(f"There is no variable {name!r}. {suggestion(name, known)}")
    return tuple(variable for variable in variables if variable.name in wanted)


def suggestion(name: object, known: list[str]) -> str:
    """A sentence to follow the news that `name` is not among `known`."""
    if close := get_close_matches(str(name), known, n=1):
        return f"Did you mean {close[0]!r}?"
    if not known:
        return "There are none at all."
    return f"Choose from: {', '.join(known[:_MOST_LISTED])}{', ...' if len(known) > _MOST_LISTED else '.'}"
