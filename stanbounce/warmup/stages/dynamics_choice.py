"""Choosing the dynamics within what the user fixed, and tuning them."""

import math
from bisect import bisect
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stanbounce.dynamics.chain import LP, Steering
from stanbounce.dynamics.kernel import Kernel
from stanbounce.geometry.draws import discrepancy
from stanbounce.geometry.gaussian import fit_gaussian
from stanbounce.geometry.whitening import Whitening
from stanbounce.targets.base import Target
from stanbounce.warmup.chains import steered_step, thinning_for
from stanbounce.warmup.jobs import RunJobs
from stanbounce.warmup.kernel_settings import inertia_blocks, metric_name
from stanbounce.warmup.mixing import slowest_time, watched_series
from stanbounce.warmup.pilot import Pilot, Seen
from stanbounce.warmup.request import Request
from stanbounce.warmup.stages.assessment import Region
from stanbounce.warmup.tuning import (
    BOUNCING_AIM,
    LONGEST_STEP,
    MAX_STEPS,
    QUARTER_TURN,
    ROUND_GAIN,
    SMOOTH_AIM,
    STEP_JITTER,
    TIME_JITTER,
    transitions_per_draw,
    travel_time_for,
)

TRIAL = 60  # Iterations for each candidate, when the user does not set the length of warm-up.
TRIAL_TIMES = 15  # The winner's trial goes on until it spans this many autocorrelation times,
LONGEST_TRIAL = 500  # or this many iterations.
# Under these bounds on the discrepancy, one, two and three delayed quarter turns make a nearly independent
# draw, for no more evaluations than leapfrog needs. Beyond them the chain would stick in the tails.
DISCREPANCY_BOUNDS = (0.13, 0.28, 0.4)
NEARLY_GAUSSIAN = DISCREPANCY_BOUNDS[-1]
# Among more, the discrepancy grows by slight errors that add up, and says less of any tail.
MANY_COORDINATES = 200
# Past the quarter turn. An odd number of turns then makes draws slightly antithetic, which offsets refusals.
OVERSHOOT = 0.12
WORTH_DELAYING = 0.5  # The discrepancy up to which the delayed step gets a trial, if bounces were asked for.
COARSE_GAIN, FINE_GAIN = 0.5, 0.15  # Of the steering in a trial: to find the step, and then to settle it.

# Excursions for each draw of the delayed step, and their travel time.
EXCURSION_SHARE, EXCURSION_TIME = 0.08, 1.8


class Dynamics(NamedTuple):
    surrogate: str
    integrator: str
    inertia: str


DELAYED = Dynamics("gaussian", "delayed", "single")
SMOOTH = Dynamics("target", "midpoint", "single")


def candidates(request: Request, discrepancy: float) -> list[Dynamics]:
    """The dynamics worth a trial. Fixing the inertia asks for bounces."""
    inertias = [request.inertia_kind] if request.inertia_kind else ["coordinate", "single"]
    surrogate = request.surrogate or "gaussian"
    if surrogate == "target":
        return [SMOOTH._replace(inertia=inertias[-1])]
    delayed = Dynamics(surrogate, "delayed", "single")
    may_delay = request.integrator != "midpoint" and "single" in inertias
    if request.integrator == "delayed" or (
        may_delay and discrepancy < NEARLY_GAUSSIAN and surrogate == "gaussian"
    ):
        return [delayed]
    if request.surrogate is None and request.inertia is None:
        return [SMOOTH]
    # Far from Gaussian the delayed step sticks in tails that a short trial does not visit.
    may_delay &= surrogate == "flat" or discrepancy < WORTH_DELAYING
    return [Dynamics(surrogate, "midpoint", inertia) for inertia in inertias] + [delayed] * may_delay


def new_kernel(
    target: Target, request: Request, dynamics: Dynamics, whitening: Whitening, step_size: float, time: float
) -> Kernel:
    """A kernel with the given tuning, except where the user fixed it."""
    kernel = Kernel(
        *dynamics,
        blocks=inertia_blocks(target, request, dynamics.inertia),
        metric=metric_name(request, whitening),
        whitening=whitening,
        step_size=step_size,
        travel_time=request.travel_time or time,
        step_jitter=0.0 if request.step_size or request.travel_time else STEP_JITTER,
        time_jitter=0.0 if request.travel_time else TIME_JITTER,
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
        self.target, self.request, self.region = target, request, region
        self.pilot = Pilot([chain.state for chain in region.chains], run_jobs)
        self.whitening, self.discrepancy = region.whitening, region.discrepancy
        if request.metric:
            self.whitening = fit_gaussian(region.cloud, region.whitening, request.metric)[0]
            lp = np.array([chain.lp for chain in region.chains])
            self.discrepancy = max(self.discrepancy, discrepancy(self.whitening.whiten(*region.cloud), lp))

    def kernel(self, iterations: int | None) -> Kernel:
        """Try the candidates for that many iterations in all, and keep the most efficient."""
        request, leader = self.request, self.region.chains[0]
        nearly_gaussian = self.discrepancy < NEARLY_GAUSSIAN
        tried = candidates(request, self.discrepancy)
        if tried == [DELAYED] and nearly_gaussian and not (request.step_size or request.travel_time):
            transitions = 1 + bisect(DISCREPANCY_BOUNDS, self.discrepancy)
            turn = QUARTER_TURN + (OVERSHOOT if transitions % 2 else 0.0)
            kernel = self._new(DELAYED, turn, turn)
            kernel = replace(kernel, step_jitter=0.0, time_jitter=0.0, transitions_per_draw=transitions)
            if request.surrogate is None and request.integrator is None:
                kernel = replace(
                    kernel,
                    excursion_share=EXCURSION_SHARE / transitions,
                    excursion_step=min(leader.step_size, QUARTER_TURN / 2),
                    excursion_time=EXCURSION_TIME,
                )
            if iterations:
                self._run(kernel, iterations, Steering())
            return kernel
        fixed = request.metric or request.step_size or request.travel_time
        if tried == [SMOOTH] and iterations is None and not fixed:  # Exploration was its trial.
            return self._thinned(
                self._new(SMOOTH, leader.step_size, leader.travel_time), self.region.slowest_time
            )
        total = TRIAL * len(tried) if iterations is None else iterations
        lengths = [(total + i) // len(tried) for i in reversed(range(len(tried)))]
        trials = [self._trial(dynamics, length) for dynamics, length in zip(tried, lengths, strict=True)]
        kernel, time = min(trials, key=lambda trial: trial[1] * _steps(trial[0]))
        length = TRIAL
        while iterations is None and length < min(TRIAL_TIMES * time, LONGEST_TRIAL):
            length *= 3
            kernel, time = self._steer(kernel, length, ROUND_GAIN / length)
        return self._thinned(kernel, time)

    def _new(self, dynamics: Dynamics, step_size: float, travel_time: float) -> Kernel:
        kernel = new_kernel(self.target, self.request, dynamics, self.whitening, step_size, travel_time)
        return replace(kernel, hops=self.region.chains[0].hops) if dynamics == SMOOTH else kernel

    def _trial(self, dynamics: Dynamics, length: int) -> tuple[Kernel, float]:
        """A tuned kernel, and its slowest autocorrelation time in transitions."""
        positions, gradients, _ = self.whitening.whiten(*self.region.cloud)
        step_size = self.region.chains[0].step_size
        if self.request.metric:
            step_size /= float(gradients.std(0).max()) or 1.0
        if self._unscaled(dynamics.surrogate):
            time = longest = QUARTER_TURN * (float(positions.std(0).max()) or 1.0)
        else:
            time, longest = travel_time_for(self.whitening, positions), LONGEST_STEP
        kernel, slowest = self._new(dynamics, min(step_size, longest), time), math.inf
        for part, gain in ((length // 3, COARSE_GAIN), (length - length // 3, FINE_GAIN)):
            if part:
                kernel, slowest = self._steer(kernel, part, gain)
        return kernel, slowest

    def _unscaled(self, surrogate: str) -> bool:
        """Whether time is in the target's own units, and not in radians."""
        return self.request.metric == "unit" and surrogate != "gaussian"

    def _steer(self, kernel: Kernel, length: int, gain: float) -> tuple[Kernel, float]:
        aim = SMOOTH_AIM if kernel.surrogate == "target" else BOUNCING_AIM
        longest = kernel.travel_time if self._unscaled(kernel.surrogate) else LONGEST_STEP
        seen = self._run(kernel, length, Steering(0.0 if self.request.step_size else gain, aim, longest))
        step_size = float(np.exp(np.mean([np.log(steered_step(stats)) for stats in seen.stats])))
        positions = np.array([self.whitening.to_positions(points) for points in seen.points])
        lp = seen.stats[:, :, LP]
        time = length / lp.shape[1] * slowest_time(watched_series(positions, lp))
        return with_step(kernel, self.request, step_size), time

    def _run(self, kernel: Kernel, length: int, steering: Steering) -> Seen:
        thin = thinning_for(length, self.target.dimension)
        return self.pilot.run(kernel, length // thin, steering, thin)

    def _thinned(self, kernel: Kernel, time: float) -> Kernel:
        if math.isinf(time):  # Too short a warm-up to tell.
            time = 1.0
        # Single inertia leaves a tail more slowly than a short trial suggests.
        doubt = self.discrepancy if kernel.surrogate == "target" else 2 * self.discrepancy
        doubt /= math.sqrt(max(1.0, self.target.dimension / MANY_COORDINATES))
        return replace(kernel, transitions_per_draw=transitions_per_draw(time, _steps(kernel), doubt))


def _steps(kernel: Kernel) -> float:
    """Roughly the evaluations in a transition."""
    steps = max(1.0, min(kernel.travel_time / kernel.step_size, kernel.max_steps))
    return steps + kernel.hops.count + (kernel.integrator == "midpoint" and kernel.surrogate != "target")
