"""Redraw the two trajectory figures of Chin and Nishimura's paper on bouncy Hamiltonian dynamics.

python examples/paper_figures.py [folder]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from stanbounce import BouncyKernel, TruncatedGaussian, plot_trajectory


def draw_contours(axes, precision, extent, **style):
    grid = np.stack(np.meshgrid(*(np.linspace(-reach, reach, 200) for reach in extent)), axis=-1)
    distance = np.sqrt((grid @ precision * grid).sum(-1))
    axes.contour(grid[..., 0], grid[..., 1], distance, np.arange(1, 5), linewidths=0.9, **style)
    axes.set(xlabel="$x_1$", ylabel="$x_2$", aspect="equal")


def surrogate_and_bounces():
    """Figure 1. The surrogate alone swings far into the target's tail, and bounces prevent that."""
    target, surrogate = np.diag([1.0, 9.0]), np.eye(2)
    figure, axes = plt.subplots(figsize=(7, 5.6), layout="constrained")
    for precision, name, style in [
        (target, "target", {"colors": "lightskyblue", "linestyles": "-"}),
        (surrogate, "surrogate", {"colors": "orange", "linestyles": "-"}),
        (target - surrogate, "their difference", {"colors": "grey", "linestyles": ":"}),
    ]:
        draw_contours(axes, precision, (2.6, 1.8), **style)
        axes.plot([], [], color=style["colors"], linestyle=style["linestyles"], linewidth=0.9, label=name)
    kernel, start = BouncyKernel(1.0, surrogate="gaussian"), ([-2.0, 0.0], [0.3, 1.5], [0.9])
    for precision, name, colour in [
        (surrogate, "surrogate dynamics", "red"),
        (target, "bouncy dynamics", "navy"),
    ]:
        plot_trajectory(
            TruncatedGaussian(0, precision), kernel, start, 2.2, axes=axes, color=colour, label=name
        )
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def hbps_and_bps():
    """Figure 2. After its first bounce HBPS stays within one contour, while the BPS bounces at random."""
    precision = np.linalg.inv([[1.0, 0.8], [0.8, 1.0]])
    target, start = TruncatedGaussian(0, precision), ([-1.2, -0.6], [1.0, 0.1], [1.2])
    figure, axes = plt.subplots(figsize=(5.5, 5.5), layout="constrained")
    draw_contours(axes, precision, (3.2, 3.2), colors="0.75")
    plot_trajectory(target, BouncyKernel(1.0), start, 14.0, axes=axes, color="red", label="HBPS")
    markov, rng = BouncyKernel(1.0, refresh_interval=0), np.random.default_rng(1)
    plot_trajectory(target, markov, start, 14.0, rng, axes=axes, color="blue", linestyle="--", label="BPS")
    axes.legend(loc="upper left")
    return figure


if __name__ == "__main__":
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "out")
    folder.mkdir(parents=True, exist_ok=True)
    for number, draw in enumerate([surrogate_and_bounces, hbps_and_bps], 1):
        draw().savefig(folder / f"figure_{number}.png", dpi=130)
        print(folder / f"figure_{number}.png")
