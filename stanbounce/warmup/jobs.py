"""The pieces of warm-up that call the model. Each is a pure function of its fields, for one chain."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from stanbounce.compiled import Floats
from stanbounce.dynamics.chain import STATS, ChainState, Segment, Steering, advance, open_stream, save_stream
from stanbounce.dynamics.kernel import Kernel
from stanbounce.dynamics.potential import Tally, evaluate_at, new_phase, new_potential, raise_if_stopped
from stanbounce.dynamics.whitening import Whitening
from stanbounce.errors import InitializationError
from stanbounce.records import to_arrays
from stanbounce.targets.base import Handle, Init
from stanbounce.warmup.climb import climb

MAX_STARTS = 100
MAX_HESSIAN = 128  # The most dimensions in which the curvature is probed along each coordinate.
RANDOM_PROBES = 6
PROBE_LENGTH = 1e-3  # In units of a coordinate's rough scale.


class Job(ABC):
    @abstractmethod
    def __call__(self, handle: Handle) -> Segment: ...

    def digest(self) -> str:
        """Identifies the job within one run, whose program, data and inits are fixed."""
        digest = hashlib.sha256(type(self).__name__.encode())
        for name, array in to_arrays(self).items():
            if array.dtype != object:
                digest.update(name.encode() + array.tobytes())
        return digest.hexdigest()


RunJobs = Callable[[Sequence[Job]], list[Segment]]


@dataclass(frozen=True)
class Approach(Job):
    """Find a point with a density, climb towards the bulk, and probe the curvature there.

    The segment's points are the probes. Their gradients are NaN where there is no density.
    """

    chain: int
    stream: NDArray[np.uint64]
    climbs: bool
    init: Init | None = field(repr=False)

    def __call__(self, handle: Handle) -> Segment:
        rng = open_stream(self.stream)
        point = handle.initial_point(rng, self.init)
        dimension = len(point)
        potential, phase = new_potential(handle, Whitening.unit(dimension)), new_phase(dimension)
        handle.last_rejection = ""
        tries = 1
        while not evaluate_at(potential, phase, point):
            raise_if_stopped(potential, handle)
            previous, point = point, handle.initial_point(rng, self.init)
            if tries == MAX_STARTS or np.array_equal(previous, point):
                raise self._failure(tries, handle.last_rejection)
            tries += 1

        def gradients_at(points: Floats) -> Floats:
            probe = new_phase(dimension)
            nowhere = np.full(dimension, np.nan)
            return np.array(
                [probe.point_gradient.copy() if evaluate_at(potential, probe, p) else nowhere for p in points]
            )

        points = gradients = np.empty((0, dimension))
        if self.climbs and dimension:
            scale = climb(potential, phase)
            if dimension <= MAX_HESSIAN:
                points = phase.point + np.diag(PROBE_LENGTH * scale)
                gradients = gradients_at(points)
            else:
                points, gradients = _random_probes(
                    phase.point, phase.point_gradient, scale, gradients_at, rng
                )
        raise_if_stopped(potential, handle)
        empty = ChainState(point, point, point, 0.0, self.stream, 0)
        state = empty.moved_to(phase, rng, potential.tally[Tally.EVALUATIONS])
        return Segment(state, points, gradients, np.empty((0, len(STATS))))

    def _failure(self, tries: int, rejection: str) -> InitializationError:
        reason = rejection.strip() or "the log density or its gradient is not finite"
        where = "at its inits" if tries == 1 and self.init else f"at any of {tries} starting points"
        return InitializationError(
            f"Chain {self.chain + 1} found no density {where}. The last reason: {reason}\n"
            "Give inits inside the support, or declare the parameters' bounds so that they match it."
        )


def _random_probes(
    point: Floats,
    gradient: Floats,
    scale: Floats,
    gradients_at: Callable[[Floats], Floats],
    rng: np.random.Generator,
) -> tuple[Floats, Floats]:
    """Probes along random signs, with the scales balanced against the curvature that earlier probes met."""
    for _ in range(3):
        signs = np.where(rng.random((RANDOM_PROBES, len(point))) < 0.5, -1.0, 1.0)
        points = point + PROBE_LENGTH * scale * signs
        gradients = gradients_at(points)
        with np.errstate(all="ignore"):
            balanced = (np.mean((points - point) ** 2, 0) / np.mean((gradients - gradient) ** 2, 0)) ** 0.25
        scale = np.where(np.isfinite(balanced) & (balanced > 0), balanced, scale)
    return points, gradients


@dataclass(frozen=True)
class Explore(Job):
    """Run a kernel while steering its step size."""

    kernel: Kernel
    state: ChainState
    draws: int
    thin: int
    steering: Steering

    def __call__(self, handle: Handle) -> Segment:
        state = self.state.under(self.kernel.whitening)
        return advance(handle, self.kernel, state, self.draws, self.thin, self.steering)


def first_stream(seed: np.random.SeedSequence) -> NDArray[np.uint64]:
    return save_stream(np.random.Generator(np.random.PCG64(seed)))
