"""A suite is models by samplers by seeds. It comes from a TOML file, a folder of programs or posteriordb."""

import hashlib
import json
import math
import os
import tomllib
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from stanbounce.benchmark.agreement import Moment
from stanbounce.benchmark.environment import implementation
from stanbounce.benchmark.samplers.cmdstan import cmdstan_is_installed
from stanbounce.benchmark.samplers.names import Sampler, parse_samplers
from stanbounce.benchmark.samplers.settings import Settings, dotted
from stanbounce.benchmark.suite import DEFAULTS, problems
from stanbounce.benchmark.suite.problems import Problem
from stanbounce.errors import OptionError
from stanbounce.stan.file_text import absolute
from stanbounce.stan.model import BACKENDS

_MOST_SEEDS = 10_000


@dataclass(frozen=True)
class Task:
    """One run."""

    problem: Problem
    sampler: Sampler
    settings: Settings
    backend: str
    time_limit: float
    implementation: str
    key: str  # A hash of everything that the result depends on, except the time limit.


@dataclass(frozen=True)
class Suite:
    problems: Sequence[Problem]
    samplers: Sequence[Sampler]
    settings: Sequence[Settings]  # One a seed.
    backend: str
    time_limit: float
    developed_on: Collection[str] = ()  # Names of models. Their figures are kept apart from the others'.

    def tasks(self) -> list[Task]:
        """Samplers take turns, so that a machine whose speed drifts treats them alike."""
        tasks = []
        for problem in self.problems:
            digest = problem.digest()
            executable = problem.cmdstan_exe and hashlib.sha256(problem.cmdstan_exe.read_bytes()).hexdigest()
            for settings in self.settings:
                for sampler in self.samplers:
                    code = implementation(sampler.kind)
                    built = executable if sampler.kind == "cmdstan" else None
                    # Format 1 had plain gradients only, and no word for them.
                    options = sampler.dynamics | ({"fast_math": True} if sampler.fast_math else {})
                    inputs = [digest, sampler.kind, options, vars(settings), self.backend, code, built]
                    key = hashlib.sha256(json.dumps(inputs, sort_keys=True).encode()).hexdigest()[:24]
                    tasks.append(Task(problem, sampler, settings, self.backend, self.time_limit, code, key))
        return tasks


def load_suite(source: Path, names: Sequence[str] = (), **overrides: Any) -> Suite:
    """Read and check a whole suite. `names` picks models, and `overrides` replace the file's settings."""
    names = list(dict.fromkeys(names))
    written: dict[str, Any] = {}
    if problems.find_posteriordb(source):
        found = problems.from_posteriordb(source, names)
    elif source.is_dir():
        found = problems.from_folder(source, names)
    elif source.suffix.lower() == ".stan":
        problems.check_names(names, [source.stem], source)
        found = [problems.from_program(source)]
    else:
        written = _read_toml(source)
        found = _problems_of_file(written, source, names)
    options = DEFAULTS | written | {name: value for name, value in overrides.items() if value is not None}
    if options["samplers"] is None:
        options["samplers"] = ["stanbounce", "cmdstan" if cmdstan_is_installed() else "stan"]
    if options["backend"] not in BACKENDS:
        raise OptionError(f"backend must be one of {', '.join(BACKENDS)}, not {options['backend']!r}.")
    return Suite(
        found,
        parse_samplers(_listed(options["samplers"], "samplers"), options["fast_math"]),
        [Settings(options["chains"], options["draws"], seed) for seed in _seeds(options["seeds"])],
        options["backend"],
        _number(options["time_limit"], "time_limit", positive=True),
        _names(options["developed_on"], "developed_on", source) if options["developed_on"] != [] else (),
    )


def _read_toml(path: Path) -> dict[str, Any]:
    text = problems.read_unicode(path)
    try:
        written = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        hint = " Write a path that has backslashes in 'single quotes'." if "\\" in text else ""
        raise OptionError(f"{path} is not a suite in valid TOML: {error}.{hint}") from None
    return _table(written, [*DEFAULTS, "models", "posteriordb"], str(path))


def _problems_of_file(written: dict[str, Any], path: Path, names: Sequence[str]) -> list[Problem]:
    entries = _listed(written["models"], "models") if "models" in written else []
    found = [_model(entry, path) for entry in entries]
    if "posteriordb" in written:
        table = _table(written["posteriordb"], ["path", "names"], f"[posteriordb] in {path}", required=2)
        found += problems.from_posteriordb(_path(table["path"], path), _names(table["names"], "names", path))
    if not found:
        raise OptionError(f"{path} names no models. It needs a [[models]] or a [posteriordb] table.")
    for name, count in Counter(problem.name for problem in found).items():
        if count > 1:
            raise OptionError(f"{path} has {count} models called {name!r}. Give each a name of its own.")
    problems.check_names(names, [problem.name for problem in found], path)
    return [problem for problem in found if not names or problem.name in names]


def _model(entry: Any, path: Path) -> Problem:
    if isinstance(entry, str):
        return problems.from_program(_path(entry, path))
    keys = ["program", "data", "name", "reference", "cmdstan_exe"]
    entry = _table(entry, keys, f"A model in {path}", required=1)
    data, executable = (_path(entry[key], path) if key in entry else None for key in ("data", "cmdstan_exe"))
    if executable and not (executable.is_file() and os.access(executable, os.R_OK | os.X_OK)):
        raise OptionError(f"The cmdstan_exe {executable}, named in {path}, is no executable.")
    reference = _reference(entry.get("reference", {}))
    problem = problems.from_files(_path(entry["program"], path), data, str(entry.get("name", "")))
    return replace(problem, reference=tuple(reference), cmdstan_exe=executable)


def _reference(table: Any) -> list[Moment]:
    if not isinstance(table, dict):
        raise OptionError('A reference is a table, as in reference = { "beta[1]" = { mean = 0, sd = 1 } }.')
    moments = []
    for name, entry in table.items():
        keys, place = ["mean", "sd", "mean_error", "sd_error"], f"The reference for {name}"
        entry = _table(entry, keys, place, required=1)
        mean, sd, mean_error, sd_error = (_number(entry.get(key, 0), f"{key} of {name}") for key in keys)
        moments.append(Moment(dotted(name), 1, 0.0, mean, mean_error, sd))
        if "sd" in entry:
            moments.append(Moment(dotted(name), 2, mean, sd**2, 2 * sd * sd_error))
    return moments


def _table(value: Any, keys: Sequence[str], place: str, required: int = 0) -> dict[str, Any]:
    """A table that has the first `required` of these keys, and no others than these."""
    if not isinstance(value, dict):
        raise OptionError(f"{place} must be a table with the keys {', '.join(keys)}, not {value!r}.")
    for key in value:
        if key not in keys:
            raise OptionError(f"{place} has the unknown key {key!r}. Its keys are {', '.join(keys)}.")
    for key in keys[:required]:
        if key not in value:
            raise OptionError(f"{place} needs the key {key!r}.")
    return value


def _listed(value: Any, name: str) -> Collection[Any]:
    if not isinstance(value, list | tuple) or not value:
        raise OptionError(f"{name} must be a list with something in it, not {value!r}.")
    return value


def _names(value: Any, name: str, suite: Path) -> list[str]:
    """From a list, or the path of one."""
    if isinstance(value, str):
        return problems.read_names(_path(value, suite))
    return list(map(str, _listed(value, name)))


def _path(value: Any, suite: Path) -> Path:
    """Paths in a suite start from its folder."""
    if not isinstance(value, str) or not value:
        raise OptionError(f"{suite} has {value!r} where a path in quotes belongs.")
    return absolute(value if value.startswith("~") else suite.parent / value.replace("\\", "/"))


def _number(value: Any, name: str, positive: bool = False) -> float:
    is_number = isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)
    if not is_number or (positive and value <= 0):
        raise OptionError(f"{name} must be a {'positive' if positive else 'finite'} number, not {value!r}.")
    return float(value)


def _seeds(value: Any) -> list[int]:
    """A count `n` stands for the seeds 1 to n."""
    if type(value) is int and 1 <= value <= _MOST_SEEDS:
        return list(range(1, value + 1))
    if isinstance(value, list | tuple) and value and all(type(seed) is int for seed in value):
        return list(dict.fromkeys(value))
    raise OptionError(f"seeds must be a count from 1 to {_MOST_SEEDS}, or a list of integers, not {value!r}.")
