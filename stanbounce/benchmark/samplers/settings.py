"""What every sampler is asked for, and what each hands back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np

from stanbounce.benchmark.samplers.clock import Elapsed
from stanbounce.compilation.decorators import Floats
from stanbounce.errors import ModelError, OptionError
from stanbounce.results.shapes import label
from stanbounce.stan.variables import Variable

LARGEST_SEED = 2**31 - 1  # Every sampler accepts this much.


@dataclass(frozen=True)
class Settings:
    """What all the samplers of a comparison share."""

    chains: int
    draws: int
    seed: int
    cores: int = 1

    def __post_init__(self) -> None:
        # R-hat needs two chains, and an effective sample size a few draws in each half of a chain.
        for name, least in (("chains", 2), ("draws", 10), ("seed", 0), ("cores", 1)):
            value = getattr(self, name)
            if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
                raise OptionError(f"{name} must be an integer of at least {least}, not {value!r}.")
            object.__setattr__(self, name, int(value))
        if self.seed > LARGEST_SEED:
            raise OptionError(f"seed must be at most {LARGEST_SEED}, which every sampler accepts.")


@dataclass
class Draws:
    """One sampler's finished draws, and what they cost."""

    names: list[str]  # As in a Stan CSV header.
    values: Floats  # (chain, draw, column)
    lp: Floats  # (chain, draw)
    elapsed: Elapsed
    evaluations: int | None = None  # None, here and below, where the sampler does not say.
    warmup_counted: bool = True  # Whether `evaluations` includes those of warm-up.
    divergences: int | None = None
    at_max_depth: int = 0
    warmup_share: float | None = None  # The fraction of the time that warm-up took.
    warnings: list[str] | None = None  # From the sampler's own diagnostics, if its call runs any.
    fast_math: bool = False  # Whether its gradients came from stanli's fast mode.
    dynamics: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Loaded:
    """A sampler that holds a model, and is ready for the clock to start."""

    sample: Callable[[Settings, Sequence[Variable]], Draws]  # Draws of these variables.
    load_seconds: float
    gradients: str  # Whose code computes them: "stanli", "cpp" or "cmdstan".
    build_seconds: float | None = None  # CPU seconds of its C++ build, even if that was cached.


def column_names(variables: Sequence[Variable]) -> list[str]:
    """The columns of these variables, named as in a Stan CSV header."""
    return [name for variable in variables for name in variable.column_names()]


def dotted(name: str) -> str:
    """`m[2,1]` as `m.2.1`."""
    return name.replace(" ", "").replace("[", ".").replace(",", ".").replace("]", "")


def pick_columns(names: Sequence[str], values: Floats, wanted: Sequence[str], sampler: str) -> Floats:
    """The wanted columns of a sampler's output, in the order wanted."""
    places = {dotted(name): place for place, name in enumerate(names)}
    for name in wanted:
        if name not in places:
            raise ModelError(f"{sampler} gave no draws of {label(name)}, so it ran another program.")
    return np.asarray(values[..., [places[name] for name in wanted]], dtype=float)


def varies(values: Floats) -> np.ndarray:
    """Which columns change by more than rounding. The diagonal of a correlation matrix does not."""
    largest = np.abs(values).max(axis=(0, 1))
    return ~(np.ptp(values, axis=(0, 1)) <= 64 * np.finfo(float).eps * largest) | np.isinf(largest)
