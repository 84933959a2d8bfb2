"""Finding a point with a density for each chain, and climbing from it to the bulk."""

from dataclasses import dataclass, field, replace
from itertools import count

import numpy as np
from numpy.typing import NDArray

from stanbounce.dynamics.chain import ChainState, open_stream, save_stream
from stanbounce.dynamics.potential import Phase, evaluate_at, new_phase, raise_if_stopped
from stanbounce.errors import InitializationError
from stanbounce.geometry.whitening import Whitening
from stanbounce.targets.base import Handle, Init
from stanbounce.warmup.chains import Chain, Tuning
from stanbounce.warmup.jobs import Job
from stanbounce.warmup.laplace import falls_as_fitted, fit_at
from stanbounce.warmup.lbfgs import Climber
from stanbounce.warmup.pilot import Pilot
from stanbounce.warmup.probing import Outline, Prober, unit_whitening
from stanbounce.warmup.task import Task

MAX_STARTS = 100  # At the full radius, as in Stan. Each later one is 0.7 times as far from zero.
HOPELESS = 1e15  # A potential this large has lost its units to rounding.
MAX_CLIMB = 300  # Iterations of L-BFGS.
# A climb ends when a few iterations gain less log density than this for each dimension: on the way to the
# bulk, and on the way to a mode. Beyond the first, what it gains may cost as much volume, as in a funnel.
BULK_GAIN, MODE_GAIN = 4.0, 0.01
ROUGH_GAIN = 0.3  # The same in all, for a climb that need only show where it leads.


def first_stream(seed: np.random.SeedSequence) -> NDArray[np.uint64]:
    return save_stream(np.random.Generator(np.random.PCG64(seed)))


@dataclass(frozen=True)
class Arrival:
    state: ChainState
    fit: Whitening = field(default_factory=lambda: Whitening(()))  # With no maps if the chain did not climb.
    at_mode: bool = False  # Around which the posterior is nearly Gaussian.


def start_chains(task: Task, climbs: bool) -> Pilot:
    """Chains that all reach one nearly Gaussian mode share its fit, and count it as good."""
    pilot = Pilot(list(task.chains), task.run_jobs, Outline.of(task.target), limit=task.request.warmup)
    if not task.chains:
        pairs = enumerate(zip(task.seeds, task.inits, strict=True))
        found = task.run_jobs(
            [Start(i, first_stream(seed), climbs, init, task.shrink) for i, (seed, init) in pairs]
        )
        pilot.chains = [Chain(arrival.state, Tuning(arrival.fit)) for arrival in found]
        points = np.array([state.point for state in pilot.states])
        if all(arrival.at_mode for arrival in found) and np.abs(found[0].fit.to_positions(points)).max() < 1:
            pilot.retune(spread=0.0)
    return pilot


@dataclass(frozen=True)
class Start(Job):
    chain: int
    stream: NDArray[np.uint64]
    climbs: bool
    init: Init | None = field(repr=False)
    shrink: float = 1.0

    result = Arrival

    def __call__(self, handle: Handle) -> Arrival:
        rng = open_stream(self.stream)
        prober, phase = self._first_point(handle, rng)
        arrival = Arrival(ChainState(phase.point, phase.point, phase.point, 0.0, self.stream, 0))
        if self.climbs:
            with np.errstate(all="ignore"):
                phase, fit, at_mode = _climbed(prober, phase, rng)
            arrival = replace(arrival, fit=fit, at_mode=at_mode)
        return replace(arrival, state=arrival.state.moved_to(phase, rng, prober.evaluations))

    def _first_point(self, handle: Handle, rng: np.random.Generator) -> tuple[Prober, Phase]:
        """Stan's random starts, and then ones ever nearer to zero, where nothing overflows.

        A start on the brink of overflow is taken only if all are as bad. One at which the model would stall
        is drawn in towards zero.
        """
        point = handle.initial_point(rng, self.init, self.shrink)
        prober, best = Prober(handle, len(point)), None
        handle.last_rejection = ""
        for tries in count(1):
            phase = new_phase(len(point))
            if handle.may_stall and self.init is None and tries <= MAX_STARTS:
                (scout := Prober(handle, len(point))).limit(np.inf, 0 * point[None])
                point = scout.approach(point)
            found = evaluate_at(prober.potential, phase, point)
            raise_if_stopped(prober.potential, handle)
            if found and phase.potential[0] < HOPELESS:
                return prober, phase
            if found and (best is None or phase.potential[0] < best.potential[0]):
                best = phase
            shrink = 0.7 ** max(0, tries + 1 - MAX_STARTS)
            previous, point = point, handle.initial_point(rng, self.init, shrink * self.shrink)
            if shrink < 1 / HOPELESS or np.array_equal(previous, point):
                break
        if best is not None:
            return prober, best
        reason = handle.last_rejection.strip() or "the log density or its gradient is not finite"
        where = "at its inits" if tries == 1 else f"at any of {tries} starting points"
        advice = "Give inits inside the support, or declare the parameters' bounds so that they match it."
        raise InitializationError(
            f"Chain {self.chain + 1} found no density {where}. The last reason: {reason}\n"
            + (handle.suspect_data() or advice)
        )


def _climbed(prober: Prober, bulk: Phase, rng: np.random.Generator) -> tuple[Phase, Whitening, bool]:
    """To a mode if the posterior is nearly Gaussian around it, and otherwise to the bulk."""
    dimension, climber = len(bulk.point), Climber(prober, prober.potential)
    scale, frame = np.ones(dimension), unit_whitening(dimension)
    climber.climb(bulk, scale, BULK_GAIN * dimension, MAX_CLIMB)
    mode, mode_scale = Phase(*(array.copy() for array in bulk)), scale.copy()
    if climber.climb(mode, mode_scale, MODE_GAIN * dimension, MAX_CLIMB // 2) and not _has_overshot(
        prober, bulk, mode
    ):
        fit = fit_at(prober, frame, mode, mode_scale, rng)
        if falls_as_fitted(prober, fit, mode.log_density[0], rng):
            return mode, fit, True
    return bulk, fit_at(prober, frame, bulk, scale, rng), False


def _has_overshot(prober: Prober, start: Phase, end: Phase) -> bool:
    """Whether a log scale was driven far down, and left on a slope with no curvature that leads back."""
    signs = np.sign(end.gradient) * ((end.point - start.point) * np.sign(end.gradient) > 10)
    if not signs.any():
        return False
    return bool(np.any((np.abs(prober(end.point - signs)[1] / end.point_gradient - 1) < 0.01)[signs != 0]))
