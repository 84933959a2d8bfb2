"""From a request and its tuning to a kernel: its inertia, exact events, the no-U-turn rule, refreshment.

Nothing here runs a chain, so `BouncyKernel`, which has no warm-up, builds its kernels in the same way.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from stanbounce.compilation.decorators import Floats, Integers
from stanbounce.dynamics.kernel import Kernel
from stanbounce.dynamics.request import Request
from stanbounce.errors import OptionError
from stanbounce.geometry.diagonal import Diagonal
from stanbounce.geometry.whitening import Whitening
from stanbounce.targets.base import Target
from stanbounce.targets.factors import FactorTarget
from stanbounce.targets.matrix import extreme_eigenvalues

BASE_STEP = 0.1  # For the no-U-turn rule, in units of the largest standard deviation.
NO_U_TURN_STEP = 0.8  # As a share of the tuned step, which counted on halving where it was too long.
LONGEST_TREE_STEP = math.pi / 4  # A tree needs a few states in half a turn.
EXACT_TIME_JITTER = 0.3
STIFFNESS_MARGIN = 1.1


def inertia_blocks(target: Target, request: Request, kind: str) -> Integers:
    """The block of each coordinate. Parameters that the user's blocks leave out share one more."""
    if kind == "coordinate":
        return np.arange(target.dimension)
    blocks = np.zeros(target.dimension, np.int64)
    if kind != "blocks":
        return blocks
    for number, names in enumerate(request.inertia or (), 1):
        for name in names:
            blocks[target.coordinates(name)] = number
    return np.unique(blocks, return_inverse=True)[1]


def metric_name(request: Request, whitening: Whitening) -> str:
    """The one asked for, or else the one that was fitted."""
    rank, dimension = whitening.rank, len(whitening.scale)
    return request.metric or ("diagonal" if rank == 0 else "dense" if rank == dimension else "low-rank")


def check_exact(target: Target, request: Request) -> None:
    """Refuse what cannot work on this target."""
    if target.walls is not None and not request.suits_walls:
        raise OptionError(
            f"{target.name} has bounds that are treated as walls, which need integrator='exact', "
            "surrogate='flat', a unit or diagonal metric, and no step_size. Other dynamics can sample it "
            "as a Stan program, with integrator='midpoint'."
        )
    if request.surrogate == "gaussian" and target.hessian_bound is None:
        raise OptionError(
            "Exact events under surrogate='gaussian' need a bound on the curvature, which is known only "
            "for a Gaussian and for LogisticRegression. Use surrogate='flat', or another integrator."
        )
    if request.inertia == "factor" and not isinstance(target, FactorTarget):
        raise OptionError(f"inertia='factor' needs a FactorTarget, and {target.name} is not one.")
    if request.inertia_kind in ("coordinate", "blocks") and target.quadratic is None:
        raise OptionError(
            f"Exact events with more than one inertia are known only for a Gaussian, and {target.name} is "
            "not one. Use inertia='single', or integrator='midpoint'."
        )


def exact_kernel(
    target: Target, request: Request, inertia: str, blocks: Integers, whitening: Whitening, metric: str
) -> Kernel:
    """Still to be given its times by `with_times`."""
    surrogate = request.surrogate or "flat"
    stiffness = _stiffness(target, whitening) if surrogate == "gaussian" else 0.0
    markov, rate = request.refresh_interval == 0, request.refresh_rate or 0.0
    kernel = Kernel(surrogate, "exact", inertia, blocks, metric, whitening, 1.0, 1.0)
    return replace(kernel, markov=markov, refresh_rate=rate, stiffness=stiffness)


def with_times(kernel: Kernel, request: Request, travel_time: float, deviation: float) -> Kernel:
    """`deviation` is the largest standard deviation in whitened coordinates. What the user fixed prevails."""
    travel_time, jitter = request.fixed_time or travel_time, 0.0 if request.fixed_time else EXACT_TIME_JITTER
    kernel = replace(kernel, travel_time=travel_time, step_jitter=0.0, time_jitter=0.0)
    if request.no_u_turn:
        return replace(kernel, no_u_turn=True, step_size=request.step_size or BASE_STEP * deviation)
    if request.refresh_interval:
        return replace(kernel, step_size=request.refresh_interval, refresh_steps=1, time_jitter=jitter)
    return replace(kernel, step_size=travel_time, step_jitter=jitter)  # One step is the whole trajectory.


def with_rule(kernel: Kernel, request: Request) -> Kernel:
    """A stepped kernel, with the no-U-turn rule or the refreshment that is asked for."""
    if request.no_u_turn:
        longest = math.inf if kernel.metric == "unit" else LONGEST_TREE_STEP
        step_size = request.step_size or min(NO_U_TURN_STEP * kernel.step_size, longest)
        return replace(kernel, no_u_turn=True, step_size=step_size, transitions_per_draw=1)
    interval = request.refresh_interval
    if not interval:
        return kernel if interval is None else replace(kernel, refresh_steps=1)
    unbounded: dict[str, Any] = {"max_steps": Kernel.max_steps, "draw_budget": Kernel.draw_budget}
    steps = math.ceil(interval / kernel.step_size - 1e-6)
    return replace(kernel, refresh_steps=steps, step_size=interval / steps, step_jitter=0.0, **unbounded)


def _stiffness(target: Target, whitening: Whitening) -> float:
    """The whitened Hessian of `U` lies between 0 and the target's bound, and that of `U_dif` is 1 less."""
    bound, linear = (
        target.hessian_bound,
        Whitening.of(whitening.stretch, Diagonal(0 * whitening.centre, whitening.scale)),
    )
    assert bound is not None

    def multiply(position: Floats) -> Floats:
        return linear.whiten(position, -bound(linear.to_points(position))).gradients

    return max(1.0, STIFFNESS_MARGIN * extreme_eigenvalues(multiply, target.dimension)[1] - 1.0)
