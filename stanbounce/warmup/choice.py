"""Choosing the dynamics within what the user fixed, and tuning them."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stanbounce.compiled import Integers
from stanbounce.dynamics.chain import LP, N_EVALUATIONS, Steering
from stanbounce.dynamics.kernel import Kernel
from stanbounce.dynamics.whitening import Whitened, Whitening
from stanbounce.targets.base import Target
from stanbounce.warmup.chains import cloud_of, steered_step
from stanbounce.warmup.region import Region, discrepancy
from stanbounce.warmup.gaussian import fit_gaussian
from stanbounce.warmup.jobs import Explore, RunJobs
from stanbounce.warmup.mixing import slowest_time, watched_series
from stanbounce.warmup.request import Request
from stanbounce.warmup.tuning import (
    LONGEST_STEP,
    MAX_STEPS,
    QUARTER_TURN,
    STEP_JITTER,
    TIME_JITTER,
    K,
    transitions_per_draw,
    travel_time_for,
)

TRIAL = 60  # Iterations for each candidate, when the user does not set the length of warm-up.


class Dynamics(NamedTuple):
    surrogate: str
    integrator: str
    inertia: str


DELAYED = Dynamics("gaussian", "delayed", "single")
SMOOTH = Dynamics("target", "midpoint", "single")


def candidates(request: Request, nearly_gaussian: bool) -> list[Dynamics]:
    """The dynamics worth a trial. Fixing the inertia asks for bounces."""
    inertias = [request.inertia_kind] if request.inertia else ["coordinate", "single"]
    surrogate = request.surrogate or "gaussian"
    if surrogate == "target":
        return [SMOOTH._replace(inertia=inertias[-1])]
    delayed = Dynamics(surrogate, "delayed", "single")
    may_delay = request.integrator != "midpoint" and "single" in inertias
    if request.integrator == "delayed" or (may_delay and nearly_gaussian and surrogate == "gaussian"):
        return [delayed]
    if request.surrogate is None and request.inertia is None:
        return [SMOOTH]
    return [Dynamics(surrogate, "midpoint", inertia) for inertia in inertias if inertia] + [
        delayed
    ] * may_delay


def inertia_blocks(target: Target, request: Request, kind: str) -> Integers:
    """The block of each coordinate. Parameters that the user's blocks leave out share one more."""
    if kind == "coordinate":
        return np.arange(target.dimension)
    blocks = np.zeros(target.dimension, np.int64)
    if kind == "blocks":
        for number, names in enumerate(request.inertia or (), 1):
            for name in names:
                blocks[target.coordinates(name)] = number
    return np.unique(blocks, return_inverse=True)[1]


def new_kernel(
    target: Target, request: Request, dynamics: Dynamics, whitening: Whitening, step_size: float, time: float
) -> Kernel:
    """A kernel with the given tuning, except where the user fixed it."""
    rank, dimension = whitening.rank, target.dimension
    fitted = "diagonal" if rank == 0 else "dense" if rank == dimension else "low-rank"
    kernel = Kernel(
        *dynamics,
        blocks=inertia_blocks(target, request, dynamics.inertia),
        metric=request.metric or fitted,
        whitening=whitening,
        step_size=step_size,
        travel_time=request.travel_time or time,
        step_jitter=0.0 if request.step_size or request.travel_time else K['sj'],
        time_jitter=0.0 if request.travel_time else K['tj'],
        energy_tolerance=K['tol'],
    )
    return with_step(
        kernel if request.travel_time else replace(kernel, max_steps=MAX_STEPS), request, step_size
    )


def with_step(kernel: Kernel, request: Request, step_size: float) -> Kernel:
    """Set the step, so that a whole number of them makes up a travel time that the user fixed."""
    if request.step_size:
        return replace(kernel, step_size=request.step_size)
    if request.travel_time:
        step_size = request.travel_time / min(math.ceil(request.travel_time / step_size), MAX_STEPS)
    return replace(kernel, step_size=step_size)


class Choice:
    """Turns a region's exploration into a frozen kernel."""

    def __init__(self, target: Target, request: Request, region: Region, run_jobs: RunJobs) -> None:
        self.target, self.request, self.region, self.run_jobs = target, request, region, run_jobs
        self.iterations = 0
        cloud = cloud_of(region.chains)
        self.whitening = region.whitening
        if request.metric:
            self.whitening = fit_gaussian(cloud, region.whitening, request.metric)[0]
        self.positions, gradients, log_jacobian = self.whitening.whiten(*cloud)
        self.stiffness = float(gradients.std(0).max())
        lp = np.concatenate([chain.lp for chain in region.chains])
        self.discrepancy = discrepancy(Whitened(self.positions, gradients, log_jacobian), lp) if request.metric else region.discrepancy

    def kernel(self, iterations: int | None) -> Kernel:
        """Try the candidates for that many iterations in all, and keep the most efficient."""
        request, leader = self.request, self.region.chains[0]
        nearly_gaussian = self.discrepancy < K["delayed"]
        if K["verbose"]:
            print("discrepancy", self.discrepancy)
        tried = candidates(request, nearly_gaussian)
        if iterations is None and not (request.metric or request.step_size or request.travel_time):
            if tried == [DELAYED] and nearly_gaussian:
                return replace(self._new(DELAYED, QUARTER_TURN, QUARTER_TURN), time_jitter=0.0, step_jitter=0.0, transitions_per_draw=1 + (self.discrepancy > K['d2']))
            if tried == [SMOOTH]:  # Exploration was its trial.
                kernel = self._new(SMOOTH, leader.step_size, leader.travel_time)
                return _thinned(kernel, self.region.slowest_time, self.discrepancy)
        total = TRIAL * len(tried) if iterations is None else iterations
        lengths = [len(part) for part in np.array_split(range(total), len(tried))]
        trials = [self._trial(dynamics, length) for dynamics, length in zip(tried, lengths, strict=True)]
        return min(trials, key=lambda trial: trial[1])[0]

    def _new(self, dynamics: Dynamics, step_size: float, travel_time: float) -> Kernel:
        return new_kernel(self.target, self.request, dynamics, self.whitening, step_size, travel_time)

    def _trial(self, dynamics: Dynamics, length: int) -> tuple[Kernel, float]:
        """A tuned kernel, and its cost in evaluations for an effective draw."""
        unit = self.request.metric == "unit"
        time = travel_time_for(self.whitening, self.positions)
        if unit and dynamics.surrogate != "gaussian":
            time = QUARTER_TURN * (float(self.positions.std(0).max()) or 1.0)
        step_size = min(self.region.chains[0].step_size / (self.stiffness or 1.0), time)
        longest = time if unit and dynamics.surrogate != "gaussian" else LONGEST_STEP
        kernel = self._new(dynamics, min(step_size, longest), time)
        if length == 0:
            return kernel, math.inf
        gain = 0.0 if self.request.step_size else 1.0
        aim = K["aim"] if dynamics.surrogate == "target" else K.get("baim", 0.7)
        for part, share in ((length // 3, 0.5), (length - length // 3, 0.15)):
            if part:
                segments = self._run(kernel, part, Steering(gain * share, aim, longest))
                steps = [steered_step(segment) for segment in segments]
                kernel = with_step(kernel, self.request, float(np.exp(np.log(steps).mean())))
        positions = np.array([self.whitening.to_positions(segment.points) for segment in segments])
        stats = np.array([segment.stats for segment in segments])
        draws = slowest_time(watched_series(positions, stats[:, :, LP]))
        if K["verbose"]:
            print(kernel.describe(), draws, stats[:, :, N_EVALUATIONS].mean())
        return _thinned(kernel, draws, self.discrepancy), draws * float(stats[:, :, N_EVALUATIONS].mean())

    def _run(self, kernel: Kernel, length: int, steering: Steering) -> list:
        chains = self.region.chains
        segments = self.run_jobs([Explore(kernel, chain.state, length, 1, steering) for chain in chains])
        for chain, segment in zip(chains, segments, strict=True):
            chain.state = segment.state
        self.iterations += length
        return segments


def _thinned(kernel: Kernel, slowest: float, discrepancy: float) -> Kernel:
    steps = max(1.0, min(kernel.travel_time / kernel.step_size, kernel.max_steps))
    return replace(kernel, transitions_per_draw=transitions_per_draw(slowest, steps, discrepancy))
