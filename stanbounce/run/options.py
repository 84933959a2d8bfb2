"""The options of a run, with their defaults and their checks. Those of the dynamics are in `Request`."""

import math
import os
import secrets
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

import numpy as np

from stanbounce.dynamics.request import Request
from stanbounce.errors import OptionError
from stanbounce.results.info import suggestion
from stanbounce.stan.file_text import absolute
from stanbounce.stan.source import Source
from stanbounce.stan.upgrading import upgraded

MOST_CHAINS = 10_000
MOST_THREADS = 256  # Of one chain.
MOST_DRAWS = 10**12  # Times `thin`.
LARGEST_SEED = 2**63 - 1

_OTHER_SAMPLERS_WORDS = {
    "iter_sampling": "draws",
    "num_samples": "draws",
    "iter_warmup": "warmup",
    "tune": "warmup",
    "parallel_chains": "cores",
    "random_seed": "seed",
    "output_dir": "output",
    "show_progress": "progress",
    "adapt_delta": "target_accept",
    "init": "inits",
    "init_radius": "inits",
}
_NUTS_WORDS = ("max_treedepth", "maxdepth")


@dataclass(frozen=True)
class Options:
    """docs/options.md says what each one means."""

    chains: int = 4
    draws: int = 1000
    thin: int = 1
    seed: int | None = None
    cores: int | None = None
    inits: Any = None
    tuning: Any = None
    backend: str = "auto"
    keep: tuple[str, ...] | None = None
    output: str | os.PathLike[str] | None = None
    overwrite: bool = False
    progress: bool | None = None
    target_ess: float | None = None
    max_time: float | None = None
    executor: Any = None
    fast_math: bool = True
    threads_per_chain: int = 1
    save_warmup: bool = False

    def __post_init__(self) -> None:
        self._whole("chains", 1, MOST_CHAINS)
        self._whole("draws", 1, MOST_DRAWS)
        self._whole("thin", 1, MOST_DRAWS)
        if self.draws * self.thin > MOST_DRAWS:
            raise OptionError(
                f"draws times thin must be at most {MOST_DRAWS:,}, not {self.draws * self.thin:,}."
            )
        if self.seed is not None:
            self._whole("seed", 0, LARGEST_SEED)
        if self.cores is not None:
            self._whole("cores", 1, MOST_CHAINS)
        self._whole("threads_per_chain", 1, MOST_THREADS)
        self._positive("target_ess", MOST_DRAWS)
        self._positive("max_time", math.inf)
        for name in ("overwrite", "progress", "fast_math", "save_warmup"):
            if not isinstance(getattr(self, name), bool | np.bool_ | None):
                raise OptionError(f"{name} must be True or False, not {getattr(self, name)!r}.")
        if self.executor is not None and not hasattr(self.executor, "get_executor"):
            raise OptionError(f"executor must be a Dask client (distributed.Client), not {self.executor!r}.")
        if self.executor is not None and getattr(self.executor, "asynchronous", False):
            raise OptionError(
                "executor must be a Dask client made without asynchronous=True, as a run blocks."
            )
        if self.keep is not None:
            object.__setattr__(self, "keep", _names(self.keep))

    def _whole(self, name: str, least: int, most: int) -> None:
        value = getattr(self, name)
        if not isinstance(value, Integral) or isinstance(value, bool):
            raise OptionError(f"{name} must be a whole number, not {value!r}.")
        if not least <= int(value) <= most:
            limit = f"at least {least}" if int(value) < least else f"at most {most:,}"
            raise OptionError(f"{name} must be {limit}, not {value}.")
        object.__setattr__(self, name, int(value))

    def _positive(self, name: str, most: float) -> None:
        value = getattr(self, name)
        if value is None:
            return
        if not isinstance(value, Real) or isinstance(value, bool) or not float(value) > 0:
            raise OptionError(f"{name} must be a positive number, not {value!r}.")
        if float(value) > most:
            raise OptionError(f"{name} must be at most {most:,}, not {value}.")
        object.__setattr__(self, name, float(value))


def parse(given: Mapping[str, Any]) -> tuple[Options, Request]:
    """Keyword arguments, parted between the run and the dynamics. None stands for the default."""
    of_run, of_dynamics = [f.name for f in fields(Options)], [f.name for f in fields(Request)]
    for name in given:
        if name in _NUTS_WORDS:
            raise OptionError(
                f"There is no option {name!r}. It tunes NUTS, and has no counterpart here: leave it out. "
                "fit.warnings says what to try."
            )
        if name not in of_run + of_dynamics:
            hint = suggestion(_OTHER_SAMPLERS_WORDS.get(name, name), of_run + of_dynamics)
            raise OptionError(f"There is no option {name!r}. {hint}")
    chosen = {name: value for name, value in given.items() if value is not None}
    return (
        Options(**{name: value for name, value in chosen.items() if name in of_run}),
        read_request(**{name: value for name, value in chosen.items() if name in of_dynamics}),
    )


def read_request(surrogate: Any = None, **options: Any) -> Request:
    """A surrogate that is a path is read now, so that the request can be stored."""
    if isinstance(surrogate, os.PathLike) or (isinstance(surrogate, str) and surrogate.endswith(".stan")):
        path = absolute(surrogate)
        surrogate = {"name": path.stem, "code": upgraded(Source.from_file(path)).code, "data": None}
    return Request(surrogate, **options)


def seed_or_random(seed: int | None) -> int:
    return secrets.randbits(31) if seed is None else seed


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _names(keep: Any) -> tuple[str, ...]:
    names = tuple(keep) if isinstance(keep, Iterable) and not isinstance(keep, str) else (keep,)
    if not all(isinstance(name, str) for name in names):
        raise OptionError(f"keep must be a list of variable names, not {keep!r}.")
    return tuple(map(str, names))
