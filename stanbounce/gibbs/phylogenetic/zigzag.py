"""The Hamiltonian zigzag on the latent values, as a truncated Gaussian whose precision is an operator."""

import math
from typing import Any, NamedTuple

import numpy as np

from stanbounce.compilation.decorators import Floats, Integers, compiled_entry
from stanbounce.compilation.dispatch import implements
from stanbounce.compilation.vectors import fill, set_scaled
from stanbounce.dynamics.exact.dense_zigzag import Window, new_window, run_windows
from stanbounce.dynamics.exact.truncated_gaussian import Track, new_track, time_to_wall
from stanbounce.gibbs.phylogenetic.latent_motion import Motion, flow
from stanbounce.gibbs.phylogenetic.tip_model import TipModel
from stanbounce.gibbs.phylogenetic.tree_passes import Contrasts, apply_precision, precision_times
from stanbounce.targets.gaussian import NativeQuadratic
from stanbounce.targets.matrix import CompiledBridge
from stanbounce.targets.native import floats_at, integers_at


class Zigzag(NamedTuple):
    """Its vectors are laid out (binary trait, tip)."""

    contrasts: Contrasts
    traits: Integers  # The binary ones.
    precision: Floats  # Between those. The operator in `quadratic` reads it.
    quadratic: NativeQuadratic
    track: Track
    window: Window
    halt: Integers


def new_zigzag(tips: TipModel, halt: Integers) -> Zigzag:
    traits, signs = np.flatnonzero(tips.binary), tips.signs.T[tips.binary].ravel()
    contrasts, precision, size = tips.tree.contrasts, np.eye(len(traits)), len(signs)
    nodes = len(tips.tree.branches.lengths)
    operator = CompiledBridge(_fill_row, size, [*contrasts, precision, np.empty(nodes)]).matrix
    walls = np.where(signs > 0, 0.0, -math.inf), np.where(signs < 0, 0.0, math.inf)
    quadratic, track = NativeQuadratic(operator, np.zeros(size), np.zeros(size), *walls), new_track(size)
    track.reach[:] = math.inf
    return Zigzag(contrasts, traits, precision, quadratic, track, new_window(size), halt)


def _fill_row(table: Any, row: int) -> int:
    """Of the precision between traits times that between tips. `run_windows` needs rows, and no products."""
    size, tips = table[1], table[7]
    traits = size // tips
    contrasts = Contrasts(
        integers_at(table[2], table[3]).reshape(tips - 1, 2),
        floats_at(table[4], table[5]),
        floats_at(table[6], tips),
        floats_at(table[8], table[9]),
    )
    between = floats_at(table[10], table[11]).reshape(traits, traits)[row // tips]
    values, nodes = floats_at(table[0], size).reshape(traits, tips), floats_at(table[12], table[13])
    fill(nodes, 0.0)
    nodes[row % tips] = 1.0
    apply_precision(contrasts, nodes.reshape(len(nodes), 1))
    for trait in range(traits):
        set_scaled(values[trait], between[trait], nodes)
    return 0


@implements(flow, Zigzag)
def _flow(zigzag: Zigzag, motion: Motion, precision: Floats, time: float, rng: np.random.Generator) -> int:
    return _run(zigzag, motion, precision, time)


@compiled_entry
def _run(zigzag: Zigzag, motion: Motion, precision: Floats, time: float) -> int:
    quadratic, track, taxa = zigzag.quadratic, zigzag.track, len(motion.values)
    gradient = precision_times(zigzag.contrasts, motion.values) @ precision
    growth = precision_times(zigzag.contrasts, motion.velocity) @ precision
    for place, trait in enumerate(zigzag.traits):
        for other, other_trait in enumerate(zigzag.traits):
            zigzag.precision[place, other] = precision[trait, other_trait]
        for tip in range(taxa):
            i, point, velocity = place * taxa + tip, motion.values[tip, trait], motion.velocity[tip, trait]
            track.point[i], track.velocity[i] = point, velocity
            track.gradient[i], track.growth[i] = gradient[tip, trait], growth[tip, trait]
            track.wall_time[i] = time_to_wall(quadratic.lower[i], quadratic.upper[i], point, velocity)
    bounces = run_windows(quadratic, track, zigzag.window, motion.inertia, time, zigzag.halt)
    for i in range(len(track.point)):
        cell = i % taxa, zigzag.traits[i // taxa]
        motion.values[cell] = min(max(track.point[i], quadratic.lower[i]), quadratic.upper[i])
        motion.velocity[cell], motion.inertia[i] = track.velocity[i], max(motion.inertia[i], 0.0)
    return bounces
