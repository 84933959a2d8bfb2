"""What the user fixed about the dynamics. Warm-up chooses the rest."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from stanbounce.errors import OptionError

SURROGATES = ("flat", "gaussian", "target")
INTEGRATORS = ("midpoint", "delayed", "exact")
INERTIAS = ("single", "coordinate", "factor")
METRICS = ("unit", "diagonal", "low-rank", "dense")
NO_U_TURN = "no-u-turn"


@dataclass(frozen=True)
class Request:
    surrogate: Any = None  # A name, or a Stan program, which is kept as a dict so that it can be stored.
    integrator: str | None = None
    inertia: str | Sequence[Sequence[str]] | None = None
    travel_time: Any = None  # A number, or NO_U_TURN.
    step_size: float | None = None
    metric: str | None = None
    warmup: int | None = None
    refresh_interval: float | None = None
    refresh_rate: float | None = None
    target_accept: float | None = None
    discontinuous: Any = None  # The names of parameters. An empty tuple of them turns detection off.

    def __post_init__(self) -> None:
        object.__setattr__(self, "surrogate", _as_surrogate(self.surrogate))
        _check_choice("integrator", self.integrator, INTEGRATORS)
        _check_choice("metric", self.metric, METRICS)
        if self.inertia is None or isinstance(self.inertia, str):
            _check_choice("inertia", self.inertia, INERTIAS, ", or blocks of variable names")
        else:
            object.__setattr__(self, "inertia", _as_blocks(self.inertia))
        if not self.no_u_turn:
            _check_positive("travel_time", self.travel_time, f" or {NO_U_TURN!r}")
        for option in ("refresh_interval", "refresh_rate"):
            if not (_is(value := getattr(self, option), Real) and value == 0):
                _check_positive(option, value, " or 0")
        _check_positive("step_size", self.step_size)
        if self.warmup is not None and not (_is(self.warmup, Integral) and self.warmup >= 0):
            raise OptionError(f"warmup must be a whole number of iterations, 0 or more, not {self.warmup!r}.")
        self._check_combination()
        self._check_exact()
        self._check_refreshment()
        self._check_acceptance()
        self._check_discontinuous()

    @property
    def may_sweep(self) -> bool:
        """Whether warm-up is free to give discontinuous coordinates their own dynamics."""
        return self.discontinuous != () and self.warmup != 0 and not self.fixed_dynamics

    @property
    def may_jump(self) -> bool:
        """Whether the kernel may have a mixture proposal, whose core must be the metric."""
        is_whole = self.step_size and self.travel_time  # Whoever fixes both has specified the trajectory.
        return not (self.metric or is_whole or self.refresh_interval is not None or self.surrogate_program)

    @property
    def fixed_dynamics(self) -> list[str]:
        free = "warmup", "target_accept", "discontinuous"
        return [name for name, value in vars(self).items() if value is not None and name not in free]

    @property
    def inertia_kind(self) -> str | None:
        return self.inertia if self.inertia is None or isinstance(self.inertia, str) else "blocks"

    @property
    def surrogate_program(self) -> dict[str, Any] | None:
        """Its `name`, `code` and `data`. Data of None stand for the target's."""
        return self.surrogate if isinstance(self.surrogate, dict) else None

    @property
    def no_u_turn(self) -> bool:
        return isinstance(self.travel_time, str) and self.travel_time == NO_U_TURN

    @property
    def fixed_time(self) -> float | None:
        return None if self.no_u_turn else self.travel_time

    @property
    def is_exact(self) -> bool:
        """Whether only exact events can do what is asked."""
        return self.integrator == "exact" or self.inertia == "factor" or bool(self.refresh_rate)

    @property
    def suits_walls(self) -> bool:
        """Whether straight lines with exact events, under a diagonal metric, can do what is asked."""
        return (
            not self.discontinuous
            and self.integrator in (None, "exact")
            and self.surrogate in (None, "flat")
            and self.metric in (None, "unit", "diagonal")
            and (self.step_size is None or self.no_u_turn)
        )

    def _check_exact(self) -> None:
        if not self.is_exact:
            return
        if self.integrator not in (None, "exact"):
            option = "inertia='factor'" if self.inertia == "factor" else "refresh_rate"
            raise OptionError(f"{option} needs integrator='exact', not {self.integrator!r}.")
        if self.surrogate not in (None, "flat", "gaussian"):
            raise OptionError(
                "Exact events need a surrogate whose flow is exact: 'flat' or 'gaussian'. "
                "For any other, use integrator='midpoint'."
            )
        if self.step_size and not self.no_u_turn:
            raise OptionError(
                f"Exact events take no steps, so step_size has a meaning only with travel_time={NO_U_TURN!r}."
            )
        if self.inertia_kind not in (None, "single") and not self.suits_walls:
            raise OptionError(
                "Exact events with more than one inertia need surrogate='flat' and a unit or diagonal metric."
            )

    def _check_refreshment(self) -> None:
        interval = self.refresh_interval
        if self.refresh_rate and interval != 0:
            raise OptionError(
                "refresh_rate refreshes the velocity of a Markov process, such as the bouncy particle "
                "sampler. Ask for one with refresh_interval=0."
            )
        if interval is None:
            return
        if self.no_u_turn:
            raise OptionError(
                f"travel_time={NO_U_TURN!r} needs deterministic dynamics: drop refresh_interval."
            )
        if self.surrogate == "target":
            raise OptionError("surrogate='target' never bounces, so it has no inertia to refresh.")
        if self.travel_time and interval > self.travel_time:
            raise OptionError(
                f"refresh_interval ({interval}) is longer than travel_time ({self.travel_time})."
            )
        if self.step_size and not math.isclose(interval / self.step_size, round(interval / self.step_size)):
            raise OptionError(
                f"refresh_interval ({interval}) must be a multiple of step_size ({self.step_size})."
            )

    def _check_acceptance(self) -> None:
        if (aim := self.target_accept) is None:
            return
        if not (_is(aim, Real) and 0 < aim < 1):
            raise OptionError(f"target_accept must be a number between 0 and 1, such as 0.99, not {aim!r}.")
        if self.is_exact:
            raise OptionError("Exact events take no steps and refuse none, so target_accept has no meaning.")
        if self.step_size or self.warmup == 0:
            other = "step_size" if self.step_size else "warmup=0"
            raise OptionError(f"target_accept has warm-up choose the step, so it cannot go with {other}.")

    def _check_discontinuous(self) -> None:
        if (given := self.discontinuous) is None:
            return
        names = () if given is False else (given,) if isinstance(given, str) else given
        if not (isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)):
            raise OptionError(f"discontinuous must be a list of parameter names, or False, not {given!r}.")
        object.__setattr__(self, "discontinuous", tuple(names))
        if names and not self.may_sweep:
            other = next(iter(self.fixed_dynamics), "warmup=0")
            raise OptionError(
                f"discontinuous parameters have warm-up choose the dynamics. Leave out {other}."
            )

    def _check_combination(self) -> None:
        if self.integrator == "delayed" and (self.surrogate == "target" or self.surrogate_program):
            raise OptionError(
                "integrator='delayed' needs a surrogate whose flow is exact, and a Stan program's is not. "
                "Use surrogate='gaussian' or 'flat', or integrator='midpoint'."
            )
        if self.integrator == "delayed" and self.inertia_kind not in (None, "single"):
            raise OptionError(
                "integrator='delayed' charges the change in the whole log density, which cannot be shared "
                "among coordinates. Use inertia='single', or integrator='midpoint'."
            )
        if self.step_size and self.fixed_time and self.step_size > self.fixed_time:
            raise OptionError(
                f"step_size ({self.step_size}) is longer than travel_time ({self.travel_time})."
            )
        rotates = self.surrogate != "flat" and self.metric != "unit" and not self.is_exact
        if (self.step_size or 0) >= math.pi and rotates:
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


def _check_positive(option: str, value: Any, more: str = "") -> None:
    if value is not None and not (_is(value, Real) and 0 < value < math.inf):
        raise OptionError(f"{option} must be a positive number{more}, not {value!r}.")


def _as_surrogate(value: Any) -> Any:
    if isinstance(value, dict) and value.keys() == {"name", "code", "data"}:
        return value
    if getattr(value, "code", None) and hasattr(value, "data_json"):
        return {"name": value.name, "code": value.code, "data": value.data_json}
    _check_choice("surrogate", value, SURROGATES, ", a .stan file, or a Model loaded from one")
    return value


def _as_blocks(value: Any) -> tuple[tuple[str, ...], ...]:
    """Blocks as tuples. A bare name is a block of its own."""
    try:
        blocks = tuple((block,) if isinstance(block, str) else tuple(block) for block in value)
    except TypeError:
        blocks = ()
    names = [name for block in blocks for name in block]
    if not (blocks and all(blocks) and all(isinstance(name, str) for name in names)):
        raise OptionError(
            "Blocks of inertia are lists of parameter names, such as [['mu', 'tau'], ['theta']], "
            f"not {value!r}."
        )
    for name in names:
        if names.count(name) > 1:
            raise OptionError(f"The parameter {name!r} is in more than one block of inertia.")
    return blocks
