"""Dynamics that the user tunes, and applies one transition at a time."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from stanbounce.compilation.decorators import Floats, Integers
from stanbounce.dynamics.chain import ACCEPT_STAT, DIVERGENT, ENERGY_ERROR, LP, N_BOUNCES
from stanbounce.dynamics.kernel import Kernel
from stanbounce.dynamics.one_transition import one_transition, trace
from stanbounce.dynamics.potential import new_phase
from stanbounce.dynamics.settings import check_exact, exact_kernel, with_rule, with_times
from stanbounce.errors import DataError, InitializationError, OptionError
from stanbounce.geometry.whitening import Whitening
from stanbounce.run.options import read_request
from stanbounce.stan.model import Model
from stanbounce.targets.base import Handle, Target
from stanbounce.targets.builtin import checked_point, per_coordinate
from stanbounce.targets.stan import StanTarget


class Transition(NamedTuple):
    """The new position, and the statistics of `Fit.stats`."""

    position: Floats
    lp: float
    accept_stat: float
    n_evaluations: int
    n_bounces: int
    energy_error: float
    divergent: bool


class Motion(NamedTuple):
    """A state of the dynamics. Its energy is `-lp + velocity @ velocity / 2 + inertia.sum()`."""

    position: Floats
    velocity: Floats  # In units of `scale`.
    inertia: Floats


class BouncyKernel:
    """Transitions on a target that may change between calls, as in a Gibbs sampler. There is no warm-up.

    The options mean what they do for `sample`, but the defaults are the paper's: exact HBPS. `inertia` may
    also be an integer for each coordinate, which names its block.

    A target is a built-in one, or a `Model`, whose positions are on Stan's unconstrained scale. Times are in
    units of `scale`, a diagonal metric; the Gaussian surrogate is `normal(centre, scale)`. A kernel holds the
    last target open, so one thread may use it at a time.
    """

    def __init__(
        self,
        travel_time: float | str,
        *,
        surrogate: str = "flat",
        integrator: str = "exact",
        inertia: str | Sequence[int] = "single",
        step_size: float | None = None,
        refresh_interval: float | None = None,
        refresh_rate: float | None = None,
    ) -> None:
        self._labels = None if isinstance(inertia, str) else _as_labels(inertia)
        self._request = request = read_request(
            surrogate or "",
            integrator=integrator or "",
            # Blocks can go wherever coordinates can.
            inertia=inertia if isinstance(inertia, str) else "coordinate",
            travel_time="" if travel_time is None else travel_time,
            step_size=step_size,
            refresh_interval=refresh_interval,
            refresh_rate=refresh_rate,
        )
        if request.surrogate_program:
            raise OptionError("A Stan program can be the surrogate only in sample.")
        if not (request.is_exact or step_size):
            raise OptionError(f"integrator={integrator!r} needs a step_size, since there is no warm-up.")
        self._opened: tuple[Any, Target, Handle] | None = None

    def transition(
        self, target: Any, position: Any, rng: np.random.Generator, *, scale: Any = 1.0, centre: Any = 0.0
    ) -> Transition:
        """The next state of a chain that leaves `target` invariant."""
        _check_generator(rng)
        target, handle, kernel = self._prepare(target, scale, centre)
        position = kernel.whitening.to_positions(checked_point(target, position, "position"))
        point, stats, evaluations = one_transition(handle, kernel, position, rng)
        return Transition(
            _inside(target, point),
            float(stats[LP]),
            float(stats[ACCEPT_STAT]),
            evaluations,
            int(stats[N_BOUNCES]),
            float(stats[ENERGY_ERROR]),
            bool(stats[DIVERGENT]),
        )

    def launch(self, target: Any, position: Any, rng: np.random.Generator) -> Motion:
        """The position, with a velocity and inertia drawn as at the start of a transition."""
        _check_generator(rng)
        target, handle, kernel = self._prepare(target, 1.0, 0.0)
        system, velocity = kernel.system(handle), rng.standard_normal(target.dimension)
        return Motion(
            checked_point(target, position, "position"),
            np.copysign(1.0, velocity) if system.traits.unit_speed else velocity,
            system.traits.bounces * rng.standard_exponential(len(system.inertia.level)),
        )

    def simulate(
        self,
        target: Any,
        motion: Motion,
        time: float,
        rng: np.random.Generator | None = None,
        *,
        scale: Any = 1.0,
        centre: Any = 0.0,
    ) -> Motion:
        """Follow the dynamics for `time`, with no Metropolis test, as one part of a splitting scheme.

        Without refreshment, which needs `rng`, the map preserves volume and is undone by a negative time.
        """
        return self._trace(target, motion, time, rng, scale, centre, 1)[0]

    def _trace(
        self, target: Any, motion: Motion, time: float, rng: Any, scale: Any, centre: Any, pieces: int
    ) -> tuple[Motion, Floats]:
        """The end, and the point after each step. Exact dynamics are cut into at least `pieces` steps."""
        if not (isinstance(time, Real) and math.isfinite(time)):
            raise OptionError(f"time must be a finite number, not {time!r}.")
        if rng is None and self._request.refresh_interval is None:
            rng = _UNUSED_GENERATOR
        _check_generator(rng)
        target, handle, kernel = self._prepare(target, scale, centre)
        system, phase, sign = kernel.system(handle), new_phase(target.dimension), math.copysign(1.0, time)
        phase.position[:] = kernel.whitening.to_positions(checked_point(target, motion[0], "position"))
        phase.velocity[:] = sign * _read_velocity(motion[1], target.dimension, system.traits.unit_speed)
        system.inertia.level[:] = _read_inertia(motion[2], len(system.inertia.level))
        steps = max(1, math.ceil(abs(time) / kernel.step_size - 1e-6))
        cuts = math.ceil(pieces / steps) if system.traits.exact else 1
        if system.traits.exact and not kernel.refresh_steps:
            steps, cuts = pieces, 1
        positions = np.empty((steps * cuts if pieces > 1 else 0, target.dimension))
        trace(
            handle, system, phase, abs(float(time)), steps * cuts, kernel.refresh_steps * cuts, rng, positions
        )
        end = _inside(target, kernel.whitening.to_points(phase.position))
        inertia = np.maximum(system.inertia.level, 0.0)
        return Motion(end, sign * phase.velocity, inertia), kernel.whitening.to_points(positions)

    def _prepare(self, given: Any, scale: Any, centre: Any) -> tuple[Target, Handle, Kernel]:
        if self._opened is None or self._opened[0] is not given or self._opened[2].fatal_error:
            target = StanTarget(given) if isinstance(given, Model) else given
            if not isinstance(target, Target) or target.dimension == 0:
                raise OptionError(
                    f"target must be a built-in target or a Model with parameters, not {given!r}."
                )
            if self._request.is_exact or target.walls is not None:
                check_exact(target, self._request)
            self._opened = given, target, target.open()
        _, target, handle = self._opened
        return target, handle, self._kernel(target, _read_whitening(centre, scale, target.dimension))

    def _kernel(self, target: Target, whitening: Whitening) -> Kernel:
        request, dimension = self._request, target.dimension
        kind = str(request.inertia) if self._labels is None else "blocks"
        blocks = np.arange(dimension) * (kind == "coordinate") if self._labels is None else self._labels
        if len(blocks) != dimension:
            raise OptionError(
                f"inertia has {len(blocks)} labels, but the target has {dimension} coordinates."
            )
        if request.is_exact:
            return with_times(
                exact_kernel(target, request, kind, blocks, whitening, "diagonal"), request, 1.0, 1.0
            )
        step_size, time = request.step_size or 0.0, request.fixed_time or 0.0
        # Plain leapfrog, since nothing says that `scale` is the target's own.
        kernel = Kernel(
            request.surrogate, str(request.integrator), kind, blocks, "unit", whitening, step_size, time
        )
        return with_rule(kernel, request)


_UNUSED_GENERATOR = np.random.default_rng(0)


def _check_generator(rng: Any) -> None:
    if not isinstance(rng, np.random.Generator):
        raise OptionError(f"rng must be a NumPy Generator, such as numpy.random.default_rng(1), not {rng!r}.")


def _as_labels(inertia: Any) -> Integers:
    try:
        labels = np.asarray(inertia)
    except ValueError:
        labels = np.empty(0)
    if labels.ndim != 1 or labels.dtype.kind not in "iu":
        raise OptionError(f"inertia must be a name, or an integer for each coordinate, not {inertia!r}.")
    return np.unique(labels, return_inverse=True)[1]


def _read_whitening(centre: Any, scale: Any, dimension: int) -> Whitening:
    centre, scale = per_coordinate(centre, "centre", dimension), per_coordinate(scale, "scale", dimension)
    if not (np.isfinite(centre + scale).all() and scale.min() > 0):
        raise DataError("centre must be finite, and scale must be positive and finite.")
    return Whitening.diagonal(centre, scale)


def _read_velocity(value: Any, dimension: int, unit_speed: bool) -> Floats:
    velocity = per_coordinate(value, "velocity", dimension)
    if not np.isfinite(velocity).all() or (unit_speed and not velocity.all()):
        raise InitializationError("velocity must be finite, and for a zigzag, nowhere zero.")
    return velocity


def _read_inertia(value: Any, blocks: int) -> Floats:
    inertia = per_coordinate(value, "inertia", blocks)
    if not (np.isfinite(inertia).all() and inertia.min() >= 0):
        raise InitializationError("inertia must be finite, and not negative.")
    return inertia


def _inside(target: Target, point: Floats) -> Floats:
    return point if target.walls is None else np.clip(point, *target.walls)
