"""What the user fixed about the dynamics. Warm-up chooses the rest."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from stanbounce.errors import OptionError

SURROGATES = ("flat", "gaussian", "target")
INTEGRATORS = ("midpoint", "delayed")
INERTIAS = ("single", "coordinate")
METRICS = ("unit", "diagonal", "low-rank", "dense")


@dataclass(frozen=True)
class Request:
    surrogate: str | None = None
    integrator: str | None = None
    inertia: str | Sequence[Sequence[str]] | None = None
    travel_time: float | None = None
    step_size: float | None = None
    metric: str | None = None
    warmup: int | None = None

    def __post_init__(self) -> None:
        _check_choice("surrogate", self.surrogate, SURROGATES)
        _check_choice("integrator", self.integrator, INTEGRATORS)
        _check_choice("metric", self.metric, METRICS)
        if self.inertia is None or isinstance(self.inertia, str):
            _check_choice("inertia", self.inertia, INERTIAS, ", or blocks of variable names")
        else:
            object.__setattr__(self, "inertia", _as_blocks(self.inertia))
        _check_positive("travel_time", self.travel_time)
        _check_positive("step_size", self.step_size)
        if self.warmup is not None and not (_is(self.warmup, Integral) and self.warmup >= 0):
            raise OptionError(f"warmup must be a whole number of iterations, 0 or more, not {self.warmup!r}.")
        self._check_combination()

    @property
    def inertia_kind(self) -> str | None:
        return self.inertia if self.inertia is None or isinstance(self.inertia, str) else "blocks"

    def _check_combination(self) -> None:
        if self.integrator == "delayed" and self.surrogate == "target":
            raise OptionError(
                "integrator='delayed' needs a surrogate whose flow is exact, and the target's is not. "
                "Use surrogate='gaussian' or 'flat', or integrator='midpoint'."
            )
        if self.integrator == "delayed" and self.inertia_kind not in (None, "single"):
            raise OptionError(
                "integrator='delayed' charges the change in the whole log density, which cannot be shared "
                "among coordinates. Use inertia='single', or integrator='midpoint'."
            )
        if self.step_size and self.travel_time and self.step_size > self.travel_time:
            raise OptionError(
                f"step_size ({self.step_size}) is longer than travel_time ({self.travel_time})."
            )
        if (self.step_size or 0) >= math.pi and self.surrogate != "flat" and self.metric != "unit":
            raise OptionError(
                f"step_size={self.step_size} is half a turn or more of the fitted Gaussian. Steps are in "
                "units of the posterior's own scale: use one below pi."
            )
        if self.warmup == 0 and self.metric not in (None, "unit"):
            raise OptionError(f"metric={self.metric!r} is fitted in warm-up, so it cannot go with warmup=0.")


def _is(value: Any, kind: type) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)


def _check_choice(option: str, value: Any, choices: Sequence[str], more: str = "") -> None:
    if value is not None and not (isinstance(value, str) and value in choices):
        raise OptionError(f"{option} must be one of {', '.join(map(repr, choices))}{more}, not {value!r}.")


def _check_positive(option: str, value: Any) -> None:
    if value is not None and not (_is(value, Real) and 0 < value < math.inf):
        raise OptionError(f"{option} must be a positive number, not {value!r}.")


def _as_blocks(value: Any) -> tuple[tuple[str, ...], ...]:
    """Blocks as tuples. A bare name is a block of its own."""
    try:
        blocks = tuple((block,) if isinstance(block, str) else tuple(block) for block in value)
    except TypeError:
        blocks = ()
    names = [name for block in blocks for name in block]
    if not (blocks and all(blocks) and all(isinstance(name, str) for name in names)):
        raise OptionError(
            f"Blocks of inertia are lists of parameter names, such as [['mu', 'tau'], ['theta']], not {value!r}."
        )
    for name in names:
        if names.count(name) > 1:
            raise OptionError(f"The parameter {name!r} is in more than one block of inertia.")
    return blocks
