"""The first job of a chain: find a point with a density, and get near the bulk with a first metric."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import count

import numpy as np
from numpy.typing import NDArray

from stanbounce.compilation.decorators import Floats
from stanbounce.dynamics.chain import STATS, ChainState, Segment, open_stream, save_stream
from stanbounce.dynamics.potential import (
    Phase,
    Tally,
    evaluate_at,
    evaluate_rows,
    new_phase,
    new_potential,
    raise_if_stopped,
)
from stanbounce.errors import InitializationError
from stanbounce.geometry.gaussian import laplace
from stanbounce.geometry.map import Cloud
from stanbounce.geometry.whitening import Whitening
from stanbounce.targets.base import Handle, Init
from stanbounce.warmup.jobs import Job
from stanbounce.warmup.probing import unit_whitening
from stanbounce.warmup.stages.lbfgs import Climber

MAX_STARTS = 100  # At the full radius.
SHRINK = 0.7  # Of the radius, for each start after those.
LEAST_SHRINK = 1e-15
HOPELESS = 1e15  # A potential this large has lost its units to rounding.
MAX_CLIMB = 300  # Iterations.
MAX_HESSIAN = 128  # The most dimensions in which the curvature is probed along each coordinate.
RANDOM_PROBES = 6
PROBE_LENGTH = 1e-3  # In units of a coordinate's rough scale.
BALANCINGS = 3  # Rounds of those probes.
# A climb ends when a few iterations gain less than this for each dimension: on the way to the bulk, whose own
# spread in log density is smaller, and on the way to a mode.
BULK_GAIN, MODE_GAIN = 4.0, 0.01
MODE_CHECKS = 3  # Draws from a mode's Gaussian. A funnel's neck fails nearly every one.
# The error allowed in their log density, and more for each dimension.
FALL_SLACK, FALL_SLACK_EACH = 5.0, 0.125
SAME_MODE = 1.0  # Climbs that end this close, in standard deviations, have found one mode.
SLOPE = 1e4  # The gain that a Newton step promises on a coordinate that is all slope and no curvature.
# A shrink outweighs two growths, so steps converge.
FIRST_SIGN_STEP, SIGN_GROWTH, SIGN_SHRINK = 0.1, 1.5, 0.4
SIGN_GAIN = 1e-6  # Below this gain in every coordinate, they have.


def first_stream(seed: np.random.SeedSequence) -> NDArray[np.uint64]:
    return save_stream(np.random.Generator(np.random.PCG64(seed)))


@dataclass(frozen=True)
class Arrival(Segment):
    """Its points are probes of the curvature. Their gradients are NaN where there is no density."""

    fit: Whitening = field(default_factory=lambda: Whitening(()))  # With no maps if none was needed yet.


def common_mode(arrivals: Sequence[Segment]) -> Whitening | None:
    """Its fit, if every chain reached the same mode, and found the posterior nearly Gaussian around it."""
    fits = [arrival.fit for arrival in arrivals if isinstance(arrival, Arrival) and arrival.fit.maps]
    if len(fits) < len(arrivals):
        return None
    positions = fits[0].to_positions(np.array([arrival.state.point for arrival in arrivals]))
    return fits[0] if np.abs(positions).max() < SAME_MODE else None


def first_whitening(arrival: Segment) -> Whitening:
    if isinstance(arrival, Arrival) and arrival.fit.maps:
        return arrival.fit
    state = arrival.state
    return laplace(state.point, state.point_gradient, Cloud(arrival.points, arrival.point_gradients))


@dataclass(frozen=True)
class Approach(Job):
    chain: int
    stream: NDArray[np.uint64]
    climbs: bool
    init: Init | None = field(repr=False)
    shrink: float = 1.0

    result = Arrival

    def __call__(self, handle: Handle) -> Arrival:
        rng = open_stream(self.stream)
        scout, phase = self._start(handle, rng)
        point = phase.point.copy()
        probes = Cloud(*np.empty((2, 0, len(point))))
        if self.climbs:
            phase, probes = scout.approach(phase)
        raise_if_stopped(scout.potential, handle)
        evaluations = int(scout.potential.tally[Tally.EVALUATIONS])
        state = ChainState(point, point, point, 0.0, self.stream, 0).moved_to(phase, rng, evaluations)
        return Arrival(state, *probes, np.empty((0, len(STATS))), scout.fit)

    def _start(self, handle: Handle, rng: np.random.Generator) -> tuple["Scout", Phase]:
        """Stan's random starts, and then ones ever nearer to zero, where nothing overflows.

        A start on the brink of overflow is hard to climb from, so one is taken only if all are as bad.
        """
        point = handle.initial_point(rng, self.init, self.shrink)
        scout, best = Scout(handle, len(point), rng), None
        handle.last_rejection = ""
        for tries in count(1):
            phase = new_phase(len(point))
            found = evaluate_at(scout.potential, phase, point)
            raise_if_stopped(scout.potential, handle)
            if found and phase.potential[0] < HOPELESS:
                return scout, phase
            if found and (best is None or phase.potential[0] < best.potential[0]):
                best = phase
            shrink = SHRINK ** max(0, tries + 1 - MAX_STARTS)
            previous, point = point, handle.initial_point(rng, self.init, shrink * self.shrink)
            if shrink < LEAST_SHRINK or np.array_equal(previous, point):
                break
        if best is None:
            raise self._failure(tries, handle)
        return scout, best

    def _failure(self, tries: int, handle: Handle) -> InitializationError:
        reason = handle.last_rejection.strip() or "the log density or its gradient is not finite"
        where = "at its inits" if tries == 1 else f"at any of {tries} starting points"
        advice = "Give inits inside the support, or declare the parameters' bounds so that they match it."
        return InitializationError(
            f"Chain {self.chain + 1} found no density {where}. The last reason: {reason}\n"
            + (handle.suspect_data() or advice)
        )


class Scout:
    def __init__(self, handle: Handle, dimension: int, rng: np.random.Generator) -> None:
        self.dimension, self.rng = dimension, rng
        self.potential = new_potential(handle, unit_whitening(dimension))
        self.probe, self.climber = new_phase(dimension), Climber(self.potential, dimension)
        self.fit = Whitening(())  # At a mode, once one has proved nearly Gaussian.

    def approach(self, phase: Phase) -> tuple[Phase, Cloud]:
        """Go to a mode if the posterior is nearly Gaussian around it, and otherwise stop well short.

        Once an iteration gains less than about `dimension`, the density that it gains may cost as much
        volume: in a hierarchical model the climb goes on down the neck of a funnel.
        """
        scale = np.ones(self.dimension)
        self.climber.climb(phase, scale, BULK_GAIN * self.dimension, MAX_CLIMB)
        mode, mode_scale = Phase(*(array.copy() for array in phase)), scale.copy()
        if probes := self.finish(mode, mode_scale):
            return mode, probes
        probes = self._probes(phase, scale)
        if self._on_a_slope(phase, probes):
            mode_scale = self._follow_signs(mode)
            if at_mode := self.finish(mode, mode_scale):
                return mode, at_mode
        return phase, probes

    def finish(self, phase: Phase, scale: Floats) -> Cloud | None:
        """Climb to a mode. Its probes are returned only if the posterior is nearly Gaussian around it."""
        if not self.climber.climb(phase, scale, MODE_GAIN * self.dimension, MAX_CLIMB // 2):
            return None
        probes = self._probes(phase, scale)
        fit = laplace(phase.point.copy(), phase.point_gradient, probes)
        if not self._nearly_gaussian(phase, fit):
            return None
        self.fit = fit
        return probes

    def _on_a_slope(self, phase: Phase, probes: Cloud) -> bool:
        """Whether a coordinate has far more gradient than curvature, which defeats quasi-Newton steps."""
        moves, changes = (
            np.abs(after - before).max(0)
            for after, before in zip(probes, (phase.point, phase.point_gradient), strict=True)
        )
        with np.errstate(all="ignore"):
            return bool(np.any(phase.point_gradient**2 * moves > SLOPE * changes))

    def _follow_signs(self, phase: Phase) -> Floats:
        """Resilient propagation: each coordinate's step grows until its gradient changes sign."""
        steps, signs = np.full(self.dimension, FIRST_SIGN_STEP), np.sign(phase.gradient)
        for _ in range(MAX_CLIMB):
            if not evaluate_at(self.potential, self.probe, phase.position - signs * steps):
                steps *= 0.5
                continue
            for mine, found in zip(phase, self.probe, strict=True):
                mine[:] = found
            turned = signs * phase.gradient < 0
            steps *= np.where(turned, SIGN_SHRINK, np.where(signs == 0, 1.0, SIGN_GROWTH))
            signs = np.where(turned, 0.0, np.sign(phase.gradient))
            if np.all(np.abs(phase.gradient) * steps < SIGN_GAIN):
                break
        return laplace(phase.point, phase.point_gradient, self._probes(phase, steps / PROBE_LENGTH)).scale

    def _nearly_gaussian(self, mode: Phase, whitening: Whitening) -> bool:
        """Whether the density falls by about half the squared distance, at draws from the approximation."""
        positions = self.rng.standard_normal((MODE_CHECKS, self.dimension))
        log_densities, points = np.full(MODE_CHECKS, np.nan), whitening.to_points(positions)
        evaluate_rows(self.potential, self.probe, points, log_densities, np.empty(points.shape))
        errors = mode.log_density - log_densities - 0.5 * np.vecdot(positions, positions)
        return bool(np.abs(errors).max() <= FALL_SLACK + FALL_SLACK_EACH * self.dimension)

    def _probes(self, phase: Phase, scale: Floats) -> Cloud:
        if self.dimension <= MAX_HESSIAN:
            return self._cloud(phase.point + np.diag(PROBE_LENGTH * scale))
        # Along random signs, with the scales balanced against the curvature that earlier probes met.
        for _ in range(BALANCINGS):
            signs = np.where(self.rng.random((RANDOM_PROBES, self.dimension)) < 0.5, -1.0, 1.0)
            probes = self._cloud(phase.point + PROBE_LENGTH * scale * signs)
            scale = laplace(phase.point, phase.point_gradient, probes).scale
        return probes

    def _cloud(self, points: Floats) -> Cloud:
        gradients = np.full(points.shape, np.nan)
        evaluate_rows(self.potential, self.probe, points, np.empty(len(points)), gradients)
        return Cloud(points, gradients)
