"""The Hamiltonian zigzag on the latent values, as a truncated Gaussian whose precision is an operator."""

import math
from typing import NamedTuple

import numpy as np

from stanbounce.compilation.decorators import Floats, Integers, compiled_entry
from stanbounce.compilation.dispatch import implements
from stanbounce.dynamics.exact.dense_zigzag import Window, new_window, run_windows
from stanbounce.dynamics.exact.truncated_gaussian import Track, new_track, time_to_wall
from stanbounce.gibbs.phylogenetic.latent_motion import Motion, flow
from stanbounce.gibbs.phylogenetic.tip_model import TipModel, TreePrecision
from stanbounce.gibbs.phylogenetic.tree_passes import Contrasts, precision_times
from stanbounce.targets.gaussian import NativeQuadratic
from stanbounce.targets.matrix import CompiledBridge, multiply


class Zigzag(NamedTuple):
    """Its vectors are laid out (binary trait, tip)."""

    contrasts: Contrasts
    traits: Integers  # The binary ones.
    precision: Floats  # Between those. The operator in `quadratic` reads it.
    quadratic: NativeQuadratic
    track: Track
    window: Window
    halt: Integers


def new_zigzag(tips: TipModel, halt: Integers) -> tuple[Zigzag, CompiledBridge]:
    """With the owner of its operator's memory, which must live as long."""
    traits, signs = np.flatnonzero(tips.binary), tips.signs.T[tips.binary].ravel()
    precision, size = np.eye(len(traits)), len(signs)
    bridge = TreePrecision(tips.tree, precision).bridge()
    walls = np.where(signs > 0, 0.0, -math.inf), np.where(signs < 0, 0.0, math.inf)
    quadratic, track = NativeQuadratic(bridge.matrix, np.zeros(size), np.zeros(size), *walls), new_track(size)
    track.reach[:] = math.inf
    return Zigzag(tips.tree.contrasts, traits, precision, quadratic, track, new_window(size), halt), bridge


@implements(flow, Zigzag)
def _flow(zigzag: Zigzag, motion: Motion, precision: Floats, time: float, rng: np.random.Generator) -> int:
    return _run(zigzag, motion, precision, time)


@compiled_entry
def _run(zigzag: Zigzag, motion: Motion, precision: Floats, time: float) -> int:
    quadratic, track, taxa = zigzag.quadratic, zigzag.track, len(motion.values)
    gradient = precision_times(zigzag.contrasts, motion.values) @ precision
    for place, trait in enumerate(zigzag.traits):
        for other, other_trait in enumerate(zigzag.traits):
            zigzag.precision[place, other] = precision[trait, other_trait]
        for tip in range(taxa):
            i, point, velocity = place * taxa + tip, motion.values[tip, trait], motion.velocity[tip, trait]
            track.point[i], track.velocity[i], track.gradient[i] = point, velocity, gradient[tip, trait]
            track.wall_time[i] = time_to_wall(quadratic.lower[i], quadratic.upper[i], point, velocity)
    multiply(quadratic.precision, track.velocity, track.growth)
    bounces = run_windows(quadratic, track, zigzag.window, motion.inertia, time, zigzag.halt)
    for i in range(len(track.point)):
        cell = i % taxa, zigzag.traits[i // taxa]
        motion.values[cell] = min(max(track.point[i], quadratic.lower[i]), quadratic.upper[i])
        motion.velocity[cell], motion.inertia[i] = track.velocity[i], max(motion.inertia[i], 0.0)
    return bounces
