"""What every target offers to the dynamics, to warm-up and to a run."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from stanbounce.compilation.decorators import Floats, Integers
from stanbounce.stan.variables import Variable

Init = Mapping[str, Any]


class Failure(IntEnum):
    """What a failed evaluation means."""

    REJECTED = 0  # The point has no density.
    FATAL = 1  # The run must stop.
    UNDEFINED = 2  # The point has no density because something was not a number, which is seldom meant.


class NativeDensity(NamedTuple):
    """A log density that compiled code can call, as addresses.

    `function` has the signature of BridgeStan's `bs_log_density_gradient`:
    `int (void *model, bool propto, bool jacobian, double *point, double *log_density, double *gradient,
    char **message)`. When it returns anything but 0, `int on_failure(char *message)` is called once. It
    frees the message and returns a `Failure`.
    """

    function: int
    model: int
    on_failure: int


class Outputs(NamedTuple):
    """Draws on the user's scale."""

    values: Floats  # (draw, column), NaN where transformed parameters or generated quantities failed
    n_failed: int  # Draws in which they did.
    failure: str  # The first of their messages, or "".


class Walls(NamedTuple):
    """The bounds of each coordinate, infinite where it has none."""

    lower: Floats
    upper: Floats


Part = Callable[[slice, "Handle"], Any]


class Handle(ABC):
    """An open target. One thread uses it at a time."""

    native: NativeDensity
    spares_gradient = False  # Whether `native` takes a null gradient, and then finds the density alone.
    may_stall = False  # Whether a solver or an open-ended loop could take minutes at a far-off point.
    last_rejection: str = ""  # The model's latest reason for giving a point no density.
    fatal_error: BaseException | None = None  # Set when `on_failure` returns `Failure.FATAL`.
    walls: Walls | None = None
    structure: Any = None  # A record from which exact events are found more quickly than from the density.
    structure_is_inferred: bool = False  # Whether it was found by probing, and so has to be checked.
    surrogate: "Handle | None" = None  # One that the user supplied.
    log_jacobian: Callable[[Floats], Floats] | None = None  # Turns the log density at points into `lp`.
    # While its job runs alone, this is `pool.in_parts` for work that needs the handle of the thread doing it.
    spread: Callable[[Part, int], list[Any]] | None = None

    def __init__(self) -> None:
        # Another thread sets this to 1 to abandon the work in hand at the next evaluation.
        self.halt = np.zeros(1, np.int64)

    def directly(self) -> AbstractContextManager[object]:
        """Within this, on this thread, `native` takes a quicker way that has to be checked, if it has one."""
        return nullcontext()

    @abstractmethod
    def initial_point(self, rng: np.random.Generator, init: Init | None, shrink: float = 1.0) -> Floats:
        """A point that takes what `init` gives and draws the rest, within `shrink` times the usual radius.

        It does not evaluate the density.
        """

    def suspect_data(self) -> str:
        """What in the data may be why no point has a density, or "" if nothing stands out."""
        return ""

    @abstractmethod
    def outputs(
        self, points: Floats, columns: Integers, seed: int, first_draw: int, room: Floats | None = None
    ) -> Outputs:
        """The chosen columns of the outputs at each row of `points`.

        Row `i` is draw number `first_draw + i` of the chain with this `seed`. Its random generated quantities
        depend on those two numbers and the point alone, however the chain is cut into calls. Memory beyond
        the result is one full row. `room` has the result's shape, and may be filled and returned as it.
        """


class Target(ABC):
    """A distribution on `dimension` real coordinates. It can be pickled, to reach another process."""

    name: str
    dimension: int
    variables: tuple[Variable, ...]
    concurrent: bool = True  # Whether two handles may be used at once.
    walls: Walls | None = None
    quadratic: Any = None  # The potential as a `Quadratic`, if it is one.
    # Multiplies by a matrix that bounds the potential's Hessian above, where that is known to be convex.
    hessian_bound: Callable[[Floats], Floats] | None = None

    @property
    def work(self) -> int:
        """Roughly the numbers that an evaluation reads. It stands for time, on which no draw may depend."""
        return self.dimension

    @property
    def may_be_discontinuous(self) -> bool:
        """Whether the density may jump. A wall needs no notice, since trajectories meet it."""
        return False

    @abstractmethod
    def open(self) -> Handle:
        """A new handle."""

    @abstractmethod
    def read_init(self, source: Any) -> Init:
        """One chain's inits, from a mapping or a path, checked against the parameters."""

    @abstractmethod
    def coordinates(self, name: str) -> Integers:
        """The coordinates that belong to a parameter."""


class HaltedError(Exception):
    """Work was abandoned because `Handle.halt` was set. The state that it started from is still good."""
