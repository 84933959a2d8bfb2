"""Metropolis jumps between the components of a mixture, which reach other modes and far tails.

A jump draws the component that the state is in, in proportion to their densities there, and another by
weight. It carries the state's standardised position from the one to the other. With `q` the mixture's
density, that is accepted with the chance `(p' / q') / (p / q)`. So what the two components have in common
costs nothing, however many dimensions there are.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from stanbounce.compilation.decorators import Floats, Integers, compiled, compiled_view, private_zeros
from stanbounce.compilation.vectors import add_scaled, copy, dot
from stanbounce.dynamics.potential import Phase, Potential, evaluate
from stanbounce.geometry.mixture import Component
from stanbounce.geometry.whitening import NativeWhitening, Whitening, to_point, to_position
from stanbounce.targets.native import Table, floats_at, integers_at


class Mixture(NamedTuple):
    whitenings: Integers  # The table of every mode's `NativeWhitening`.
    modes: Integers  # Of each component, as are the next four.
    log_weights: Floats
    log_heights: Floats  # The weights over the volumes.
    centres: Floats
    starts: Integers  # Of its rows of the next two.
    directions: Floats
    stretch: Floats
    # What `survey` found: the position under each mode, and the log of each component's share of the density.
    positions: Floats
    log_shares: Floats
    work: Floats


def new_mixture(whitenings: Sequence[Whitening], components: Sequence[Component]) -> Mixture:
    dimension = len(components[0].centre)
    log_weights = np.log([component.weight for component in components])
    log_weights -= np.logaddexp.reduce(log_weights)
    volumes = [whitening.log_volume() for whitening in whitenings] if len(whitenings) > 1 else [0.0]
    return Mixture(
        Table(array for whitening in whitenings for array in whitening.native()).slots,
        np.array([c.mode for c in components], np.int64),
        log_weights,
        log_weights - [c.shape.log_volume() + volumes[c.mode] for c in components],
        np.array([c.centre for c in components]),
        np.cumsum([0, *(len(c.shape) for c in components)]),
        np.ascontiguousarray(np.concatenate([c.shape.directions for c in components])),
        np.concatenate([c.shape.stretch for c in components]),
        private_zeros(len(whitenings), dimension),
        private_zeros(len(components)),
        private_zeros(3, dimension),
    )


@compiled_view
def potential_of(mixture: Mixture, potential: Potential, mode: int) -> Potential:
    """The same target under a mode's whitening."""
    table, first = mixture.whitenings, 6 * mode
    whitening = NativeWhitening(
        floats_at(table[first], table[first + 1]),
        floats_at(table[first + 2], table[first + 3]),
        integers_at(table[first + 4], table[first + 5]),
    )
    return Potential(
        potential.density, whitening, potential.tally, potential.halt, potential.message, potential.scratch
    )


@compiled
def _stretch(mixture: Mixture, component: int, inverse: bool, vector: Floats) -> None:
    for k in range(mixture.starts[component], mixture.starts[component + 1]):
        factor = 1.0 / mixture.stretch[k] if inverse else mixture.stretch[k]
        add_scaled(vector, (factor - 1.0) * dot(mixture.directions[k], vector), mixture.directions[k])


@compiled
def _standardise(mixture: Mixture, component: int, out: Floats) -> None:
    copy(out, mixture.positions[mixture.modes[component]])
    add_scaled(out, -1.0, mixture.centres[component])
    _stretch(mixture, component, component >= 0, out)


@compiled
def survey(mixture: Mixture, potential: Potential, phase: Phase) -> float:
    """`log(p / q)` at an evaluated phase. With several modes it depends on the point alone."""
    logs, highest = mixture.log_shares, -math.inf
    for mode in range(len(mixture.positions)):
        position, log_jacobian = mixture.positions[mode], -phase.potential[0] - phase.log_density[0]
        if len(mixture.positions) == 1:
            copy(position, phase.position)
        else:
            whitening = potential_of(mixture, potential, mode).whitening
            to_position(whitening, phase.point, potential.scratch, position)
            log_jacobian = to_point(whitening, position, potential.scratch, mixture.work[0])
        for c in range(len(logs)):
            if mixture.modes[c] == mode:
                _standardise(mixture, c, mixture.work[0])
                value = mixture.log_heights[c] - log_jacobian - 0.5 * dot(mixture.work[0], mixture.work[0])
                logs[c] = value if math.isfinite(value) else -math.inf
                highest = max(highest, logs[c])
    total = 0.0
    for c in range(len(logs)):
        total += math.exp(logs[c] - highest)
    log_mixture = highest + math.log(total)
    for c in range(len(logs)):
        logs[c] -= log_mixture
    return phase.log_density[0] - log_mixture


@compiled
def choose(log_chances: Floats, rng: np.random.Generator) -> Any:
    left, chosen = rng.random(), 0
    for c in range(len(log_chances)):
        chance = math.exp(log_chances[c])
        if left >= 0.0 and chance > 0.0:
            chosen = c
        left -= chance
    return chosen


@compiled
def share_of(mixture: Mixture, mode: Any) -> float:
    """Of the mixture's density, at the last survey."""
    share = 0.0
    for c in range(len(mixture.modes)):
        if mixture.modes[c] == mode:
            share += math.exp(mixture.log_shares[c])
    return share


@compiled
def propose(mixture: Mixture, potential: Potential, proposal: Phase, rng: np.random.Generator) -> bool:
    """From the phase that was last surveyed. False if that would be no move, or has no density."""
    source, goal = choose(mixture.log_shares, rng), choose(mixture.log_weights, rng)
    if source == goal:
        return False
    _standardise(mixture, source, proposal.position)
    _stretch(mixture, goal, goal < 0, proposal.position)
    add_scaled(proposal.position, 1.0, mixture.centres[goal])
    return evaluate(potential_of(mixture, potential, mixture.modes[goal]), proposal)
