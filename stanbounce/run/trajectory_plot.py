"""Pictures of trajectories."""

from numbers import Integral
from typing import Any

import numpy as np

from stanbounce.compilation.decorators import Floats
from stanbounce.errors import OptionError, require
from stanbounce.run.bouncy_kernel import BouncyKernel, Motion
from stanbounce.targets.base import Handle
from stanbounce.targets.native import call_density

PIECES = 4000  # Straight pieces in an exact trajectory: too many for a cut corner to show.
GRID = 80
MARGIN = 0.15
DEVIATIONS = np.arange(0.5, 4.1, 0.5)  # Contours are where a Gaussian is this far from its mode.


def plot_trajectory(
    target: Any,
    kernel: BouncyKernel,
    motion: Motion,
    time: float,
    rng: np.random.Generator | None = None,
    *,
    scale: Any = 1.0,
    centre: Any = 0.0,
    coordinates: tuple[int, int] = (0, 1),
    axes: Any = None,
    **style: Any,
) -> Any:
    """Draw the path that `kernel.simulate` follows, in two coordinates, and return the Matplotlib axes.

    `style` is passed on to `axes.plot`. New axes also get the walls, and the contours of a target that has
    only two coordinates.
    """
    pyplot = require("matplotlib.pyplot", "plot")
    if not isinstance(kernel, BouncyKernel):
        raise OptionError(f"kernel must be a BouncyKernel, not {kernel!r}.")
    path = np.vstack([motion[0], kernel._trace(target, motion, time, rng, scale, centre, PIECES)[1]])
    target, handle, _ = kernel._prepare(target, scale, centre)
    shown = list(coordinates)
    if len(shown) != 2 or not all(isinstance(i, Integral) and 0 <= i < target.dimension for i in shown):
        raise OptionError(f"coordinates must be two indices below {target.dimension}, not {coordinates!r}.")
    if axes is None:
        axes = pyplot.subplots(layout="constrained")[1]
        axes.set(xlabel=f"coordinate {shown[0]}", ylabel=f"coordinate {shown[1]}")
        axes.use_sticky_edges = False  # So that a wall is not hidden by the frame.
        _draw_target(axes, handle, path, shown)
    (line,) = axes.plot(*path[:, shown].T, **style)
    axes.plot(*path[0, shown], "o", *path[-1, shown], "s", color=line.get_color(), markersize=5)
    return axes


def _draw_target(axes: Any, handle: Handle, path: Floats, shown: list[int]) -> None:
    low, high = path[:, shown].min(0), path[:, shown].max(0)
    margin = MARGIN * np.where(high > low, high - low, 1.0)
    low, high = low - margin, high + margin
    if handle.walls is not None:
        lower, upper = (wall[shown] for wall in handle.walls)
        for walls in (lower, upper):
            for draw, wall, start, end in zip((axes.axvline, axes.axhline), walls, low, high, strict=True):
                if start <= wall <= end:
                    draw(wall, color="0.3", linewidth=1)
        low, high = np.maximum(low, lower), np.minimum(high, upper)
    if path.shape[1] == 2 and shown[0] != shown[1]:
        grid = np.stack(np.meshgrid(*np.linspace(low, high, GRID).T), axis=-1)
        heights = -np.array([[call_density(handle, point)[0] for point in row] for row in grid[:, :, shown]])
        heights[np.isinf(heights)] = np.nan
        levels = np.nanmin(heights) + DEVIATIONS**2 / 2
        axes.contour(*grid.T.swapaxes(1, 2), heights, levels, colors="0.75", linewidths=0.8, linestyles="-")
