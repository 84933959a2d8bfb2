"""The Hamiltonian zigzag on a Gaussian: its speeds and its travel time, found by running it."""

import math
from dataclasses import replace

import numpy as np

from stanbounce.compilation.decorators import Floats
from stanbounce.dynamics.kernel import Kernel
from stanbounce.dynamics.request import Request
from stanbounce.dynamics.settings import exact_kernel, with_times
from stanbounce.geometry.whitening import Whitening
from stanbounce.targets.base import Target
from stanbounce.targets.gaussian import Quadratic
from stanbounce.warmup.candidates.trajectories import principal_variance
from stanbounce.warmup.pilot import Pilot

ZIGZAG_TRAVEL = 2.8  # In largest standard deviations. It is near the best ESS for the time.
LONGEST_LEG = (
    5.0  # A leg lasts one largest standard deviation: shorter ones would make a random walk along it.
)


def largest_deviation(positions: Floats) -> float:
    """The largest standard deviation in any direction, from (chain, draw, dimension)."""
    flat = positions.reshape(-1, positions.shape[-1])
    one, other = np.array_split(flat := flat - flat.mean(0), 2)
    principal = (principal_variance(one, other) + principal_variance(other, one)) / 2
    return math.sqrt(max(principal, (one[:, other.var(0).argmax()] ** 2).mean(), flat.var(0).mean()))


def in_legs(kernel: Kernel, deviation: float) -> Kernel:
    """Draw the inertia afresh along the way, which adds no events.

    A coordinate that the others hardly disturb keeps its own energy, and so its amplitude, however far it
    travels. Against a wall, that alone gives successive draws a correlation of up to a half. But on a long
    trajectory the coordinates have time to trade energy, and refreshment only brakes the widest direction.
    """
    if deviation > LONGEST_LEG:
        return kernel
    return replace(kernel, step_size=deviation, travel_time=3 * deviation, refresh_steps=1)


def explore_gaussian(target: Target, pilot: Pilot) -> tuple[Whitening, Floats | None]:
    """Run the zigzag, each coordinate at the speed of its spread, until the travel time stops growing."""
    quadratic, blocks, request = target.quadratic, np.arange(target.dimension), Request()
    pilot.relocate([_drawn_in(quadratic, state.point) for state in pilot.states])
    whitening, points = Whitening.diagonal(quadratic.mode, quadratic.conditional_scale), None
    # Chains start close together along a direction that many coordinates share, and short trajectories would
    # never show its width. So the first ones are sized by the untruncated Gaussian, which walls only narrow.
    widest = math.sqrt(min(1 / quadratic.least_eigenvalue, target.dimension))
    time, settled = ZIGZAG_TRAVEL * max(2.0, widest / 2), 0
    recent: list[Floats] = []
    for number in range(15):
        if (draws := pilot.length(8 * min(number + 1, 4))) < 4:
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
