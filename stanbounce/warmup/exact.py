"""Warm-up for exact events. They have no step to tune: only a metric, a travel time and the thinning.

A trajectory with one inertia changes the potential by about 1, so it would take for ever to reach the bulk.
Other dynamics do that: the Hamiltonian zigzag on a Gaussian, and otherwise those of the ordinary warm-up.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from stanbounce.compiled import Floats
from stanbounce.dynamics.chain import STATS, ChainState, Segment, open_stream
from stanbounce.dynamics.kernel import Kernel
from stanbounce.dynamics.potential import Tally, evaluate_at, new_phase, new_potential, raise_if_stopped
from stanbounce.dynamics.whitening import Whitening
from stanbounce.errors import DataError, SamplingError
from stanbounce.targets.base import Handle, Init, Target
from stanbounce.targets.gaussian import Quadratic
from stanbounce.targets.logistic import LogisticRegression
from stanbounce.targets.walls import WalledHandle, WalledTarget, to_walled
from stanbounce.warmup import schedule
from stanbounce.warmup.approach import Approach, first_stream
from stanbounce.warmup.choice import inertia_blocks
from stanbounce.warmup.exact_kernel import check_exact, exact_kernel, with_times
from stanbounce.warmup.gaussian import Cloud, fit_gaussian
from stanbounce.warmup.jobs import Job, RunJobs
from stanbounce.warmup.pilot import Pilot, largest_deviation
from stanbounce.warmup.request import Request

TRAVEL = 2.0  # The travel time, in units of the largest standard deviation.
ZIGZAG_TRAVEL = 2.8  # Near the best ESS for the time on the structures of the benchmark.
LEGS = 3  # Each lasts one largest standard deviation: shorter ones would make a random walk along it.
ROUNDS = (8, 16, 24, *[32] * 12)
SURVEY = 60
FEWEST_DRAWS = 4  # Of a chain, from which to estimate anything.
MAX_TRANSITIONS_PER_DRAW = 200


@dataclass(frozen=True)
class Unwalled(Job):
    """A job on Stan's unconstrained scale."""

    job: Job

    def __call__(self, handle: Handle) -> Segment:
        assert isinstance(handle, WalledHandle)
        return self.job(handle.inner)


@dataclass(frozen=True)
class Relocate(Job):
    """Put a chain at a point. If that has no density, it stays where it is."""

    state: ChainState
    point: Floats
    may_stay: bool

    def __call__(self, handle: Handle) -> Segment:
        dimension = len(self.point)
        potential, phase = new_potential(handle, Whitening.unit(dimension)), new_phase(dimension)
        found = evaluate_at(potential, phase, self.point)
        raise_if_stopped(potential, handle)
        if not (found or self.may_stay):
            raise SamplingError(
                "Warm-up ended so near a bound that the posterior must pile up there, which exact events "
                "cannot follow. Use integrator='midpoint' or 'delayed'."
            )
        phase = phase if found else self.state.phase()
        state = self.state.moved_to(phase, open_stream(self.state.stream), potential.tally[Tally.EVALUATIONS])
        nothing = np.empty((0, dimension))
        return Segment(state, nothing, nothing, np.empty((0, len(STATS))))


def warm_up_exact(
    target: Target,
    request: Request,
    inits: Sequence[Init | None],
    seeds: Sequence[np.random.SeedSequence],
    run_jobs: RunJobs,
) -> schedule.Tuned:
    check_exact(target, request)
    closed_form = target.quadratic is not None and request.suits_walls
    inertia = request.inertia_kind or ("coordinate" if closed_form and not request.refresh_rate else "single")
    blocks = inertia_blocks(target, request, inertia)
    pilot = Pilot([], run_jobs, limit=request.warmup)
    notes: list[str] = []
    whitening, points = Whitening.unit(target.dimension), None
    if closed_form or request.warmup == 0:
        jobs = [Approach(i, first_stream(seeds[i]), False, init) for i, init in enumerate(inits)]
        pilot.states = [arrival.state for arrival in run_jobs(jobs)]
        if closed_form:
            _check_proper(target.quadratic)
        if request.warmup != 0:
            whitening, points = _explore_gaussian(target, pilot)
    else:
        whitening, points, notes = _explore(target, request, inits, seeds, pilot)

    if request.metric == "unit":
        whitening = Whitening.diagonal(whitening.centre, np.ones(target.dimension))
    fitted = (
        "diagonal" if whitening.rank == 0 else "dense" if whitening.rank == target.dimension else "low-rank"
    )
    metric = request.metric or ("unit" if request.warmup == 0 else fitted)
    kernel = exact_kernel(target, request, inertia, blocks, whitening, metric)
    deviation = 1.0 if points is None else largest_deviation(whitening.to_positions(points)) or 1.0
    if kernel.surrogate == "gaussian":
        time = math.pi / 2
    else:
        time = (ZIGZAG_TRAVEL if inertia == "coordinate" else TRAVEL) * deviation
    kernel = with_times(kernel, request, time, deviation)
    is_plain_zigzag = inertia == "coordinate" and request.refresh_interval is None and not request.fixed_time
    if not is_plain_zigzag:
        kernel = _thinned(kernel, pilot)
    elif request.inertia is None and not request.no_u_turn:  # Whoever asks for the zigzag gets the paper's.
        kernel = _in_legs(kernel, deviation)
    return pilot.finish(kernel, notes)


def _in_legs(kernel: Kernel, leg: float) -> Kernel:
    """Draw the inertia afresh along the way, which adds no events.

    A coordinate that the others hardly disturb keeps its own energy, and so its amplitude, however far it
    travels. Against a wall, that alone gives successive draws a correlation of up to a half.
    """
    return replace(kernel, step_size=leg, travel_time=LEGS * leg, refresh_steps=1)


def _thinned(kernel: Kernel, pilot: Pilot) -> Kernel:
    """Enough transitions that about every other draw is a new one, `lp` included."""
    for _ in range(3):
        if (draws := pilot.length(SURVEY)) < SURVEY // 2:
            break
        slowest = pilot.run(kernel, draws).slowest_time()
        wanted = round(min(kernel.transitions_per_draw * slowest / 2, MAX_TRANSITIONS_PER_DRAW))
        kernel = replace(kernel, transitions_per_draw=max(1, wanted))
        if slowest < 8 or wanted == MAX_TRANSITIONS_PER_DRAW:  # A longer time is not measured well.
            break
    return kernel


def _explore(
    target: Target,
    request: Request,
    inits: Sequence[Init | None],
    seeds: Sequence[np.random.SeedSequence],
    pilot: Pilot,
) -> tuple[Whitening, Floats | None, list[str]]:
    """Find the bulk by the ordinary warm-up, and fit a linear whitening, which keeps the potential convex."""
    run_jobs, free = pilot.run_jobs, target
    if isinstance(target, WalledTarget):
        free, pilot.run_jobs = target.inner, lambda jobs: run_jobs([Unwalled(job) for job in jobs])
    plain = Request(warmup=None if request.warmup is None else (request.warmup + 1) // 2)
    tuned = schedule.warm_up(free, plain, inits, seeds, pilot.run_jobs)
    pilot.states, pilot.iterations = tuned.states, tuned.iterations
    draws = pilot.length(SURVEY)
    seen = pilot.run(tuned.kernels, draws) if draws >= FEWEST_DRAWS else None
    pilot.run_jobs, whitening = run_jobs, Whitening.unit(target.dimension)
    if isinstance(target, WalledTarget):
        jobs = [Relocate(state, to_walled(target.box, state.point), False) for state in pilot.states]
        pilot.states = [segment.state for segment in run_jobs(jobs)]
    if seen is None:
        return whitening, None, tuned.notes
    if isinstance(target, WalledTarget) and target.walls is not None:
        points = to_walled(target.walls, seen.points)
        spread = points.std((0, 1))
        return Whitening.diagonal(points.mean((0, 1)), np.where(spread > 0, spread, 1.0)), points, tuned.notes
    keeps_products = isinstance(target, LogisticRegression) and request.surrogate != "gaussian"
    metric = request.metric or ("diagonal" if keeps_products or request.inertia == "factor" else "low-rank")
    cloud = Cloud(np.concatenate(seen.points), np.concatenate(seen.gradients))
    return fit_gaussian(cloud, whitening, metric)[0], seen.points, tuned.notes


def _check_proper(quadratic: Quadratic) -> None:
    if not quadratic.least_eigenvalue > 1e-14:
        raise DataError("precision must be positive definite.")


def _explore_gaussian(target: Target, pilot: Pilot) -> tuple[Whitening, Floats | None]:
    """Run the zigzag, each coordinate at the speed of its spread, until the travel time stops growing."""
    quadratic, blocks, request = target.quadratic, np.arange(target.dimension), Request()
    jobs = [Relocate(state, _drawn_in(quadratic, state.point), True) for state in pilot.states]
    pilot.states = [segment.state for segment in pilot.run_jobs(jobs)]
    whitening, points = Whitening.diagonal(quadratic.mode, quadratic.conditional_scale), None
    # Chains start close together along a direction that many coordinates share, and short trajectories would
    # never show its width. So the first ones are sized by the untruncated Gaussian, which walls only narrow.
    widest = math.sqrt(min(1 / quadratic.least_eigenvalue, target.dimension))
    time, settled = ZIGZAG_TRAVEL * max(2.0, widest / 2), 0
    recent: list[Floats] = []
    for number, wanted in enumerate(ROUNDS):
        if (draws := pilot.length(wanted)) < FEWEST_DRAWS:
            break
        kernel = exact_kernel(target, request, "coordinate", blocks, whitening, "diagonal")
        seen = pilot.run(with_times(kernel, request, time, 1.0), draws)
        # A slow direction seems wider with each longer look, until it has been crossed.
        needed = ZIGZAG_TRAVEL * largest_deviation(whitening.to_positions(seen.points))
        settled = settled + 1 if number > 0 and needed < 1.5 * time else 0
        recent = [*recent[-1:], seen.points] if settled > 1 else [seen.points]
        points = np.concatenate(recent, axis=1)
        whitening = Whitening.diagonal(
            points.mean((0, 1)), _shrunk_spread(points, quadratic.conditional_scale)
        )
        time = ZIGZAG_TRAVEL * largest_deviation(whitening.to_positions(points))
        if settled == 2:
            break
    return whitening, points


def _drawn_in(quadratic: Quadratic, point: Floats) -> Floats:
    """Towards the mode, until the potential exceeds its least by no more than about twice what is typical."""
    direction, room = point - quadratic.mode, len(point) + 2.0
    slope = max(float(quadratic.potential(quadratic.mode)[1] @ direction), 0.0)
    curvature = float(direction @ quadratic.multiply(direction))
    if slope + curvature / 2 <= room:
        return point
    return quadratic.mode + 2 * room / (slope + math.sqrt(slope**2 + 2 * curvature * room)) * direction


def _shrunk_spread(points: Floats, guess: Floats) -> Floats:
    """Standard deviations, whose ratios to a guess are pooled as far as noise explains their differences."""
    ratios = np.log(np.maximum(points.std((0, 1)) / guess, 0.1))
    noise = 2.0 / (points.shape[0] * points.shape[1])
    return guess * np.exp(ratios.mean() + (ratios - ratios.mean()) * (1 - noise / max(ratios.var(), noise)))
