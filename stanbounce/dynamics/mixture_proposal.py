"""Metropolis jumps between the components of a mixture, which reach other modes and far tails.

A jump draws the component that the state is in, in proportion to their densities there, and another by
weight. It carries the state's standardised position from the one to the other. With `q` the mixture's
density, that is accepted with the chance `(p' / q') / (p / q)`. So what the two components have in common
costs nothing, however many dimensions there are.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from stanbounce.compilation.borrowing import borrowed
from stanbounce.compilation.decorators import (
    Floats,
    Integers,
    as_floats,
    compiled,
    compiled_view,
    private_zeros,
)
from stanbounce.compilation.distributions import draw_uniform
from stanbounce.compilation.exponential import exp
from stanbounce.compilation.lanes import LANES, padded, put_whole, take, take_whole
from stanbounce.compilation.vectors import add_scaled, copy, dot
from stanbounce.dynamics.potential import Phase, Potential, evaluate_density
from stanbounce.geometry.low_rank import stretch_vector
from stanbounce.geometry.mixture import ROUND_TRIP, Component
from stanbounce.geometry.whitening import NativeWhitening, Whitening, to_point, to_position
from stanbounce.targets.native import Table, floats_at, integers_at

_WHITENING_SLOTS = 2 * len(NativeWhitening._fields)  # An address and a size for each array.


class Mixture(NamedTuple):
    whitenings: Integers  # The table of every mode's `NativeWhitening`.
    weights: Floats  # Of each component, as are the next four.
    modes: Integers
    log_heights: Floats  # The weights over the volumes.
    centres: Floats  # Padded to whole lanes, as `standardised` is.
    starts: Integers  # Of its rows of the next three, which are as in `LowRank.arrays`.
    directions: Floats
    gains: Floats
    inverse_gains: Floats
    # What `survey` found.
    positions: Floats  # Under each mode.
    standardised: Floats  # Under each component.
    shares: Floats  # Each component's, of the mixture's density.
    # Scratch.
    parts: Floats  # One for each direction.
    point: Floats


def new_mixture(whitenings: Sequence[Whitening], components: Sequence[Component]) -> Mixture:
    """With no components, it has one core."""
    table = Table(array for whitening in whitenings for array in whitening.native()).slots
    if len(components) <= len(whitenings) == 1:
        return _lone_core()._replace(whitenings=table)
    return _with_components(table, whitenings, components)


@cache
def _lone_core() -> Mixture:
    """It has no jumps and is never surveyed, so one serves for any dimension and any thread."""
    return _with_components(np.zeros(0, np.int64), [Whitening.unit(1)], [Component.core(0, 1.0, 1)])


def _with_components(
    table: Integers, whitenings: Sequence[Whitening], components: Sequence[Component]
) -> Mixture:
    dimension = len(components[0].centre)
    weights = np.array([float(component.weight) for component in components])
    weights /= weights.sum()
    volumes = [whitening.log_volume() for whitening in whitenings] if len(whitenings) > 1 else [0.0]
    centres = private_zeros(len(components), padded(dimension))
    centres[:, :dimension] = [c.centre for c in components]
    shapes = zip(*(c.shape.arrays()[:3] for c in components), strict=True)
    directions, gains, inverse_gains = (as_floats(np.concatenate(arrays)) for arrays in shapes)
    return Mixture(
        table,
        weights,
        np.array([c.mode for c in components], np.int64),
        np.log(weights) - [c.shape.log_volume() + volumes[c.mode] for c in components],
        centres,
        np.cumsum([0, *(len(c.shape) for c in components)]),
        directions,
        gains,
        inverse_gains,
        private_zeros(len(whitenings), dimension),
        private_zeros(*centres.shape),
        private_zeros(len(components)),
        private_zeros(len(gains)),
        private_zeros(dimension),
    )


@compiled_view
def potential_of(mixture: Mixture, potential: Potential, mode: Any) -> Potential:
    """The same target under a mode's whitening."""
    table, first = mixture.whitenings, _WHITENING_SLOTS * mode
    whitening = NativeWhitening(
        floats_at(table[first], table[first + 1]),
        floats_at(table[first + 2], table[first + 3]),
        integers_at(table[first + 4], table[first + 5]),
    )
    tally, halt, message, scratch = potential.tally, potential.halt, potential.message, potential.scratch
    return borrowed(Potential(potential.density, whitening, tally, halt, message, scratch))


@compiled
def _along_directions(mixture: Mixture, component: int, gains: Floats, vector: Floats) -> None:
    rows = mixture.starts[component], mixture.starts[component + 1]
    stretch_vector(mixture.directions, gains, rows, mixture.parts, vector)


@compiled
def _log_height(mixture: Mixture, component: int, position: Floats) -> float:
    """Standardise a position under a component, and return the log of its weight times its density."""
    standardised, centre = mixture.standardised[component], mixture.centres[component]
    for i in range(0, len(position), LANES):
        put_whole(standardised, i, take(position, i) - take_whole(centre, i))
    if mixture.starts[component] < mixture.starts[component + 1]:  # A mode's core has no directions.
        _along_directions(mixture, component, mixture.inverse_gains, standardised)
    return mixture.log_heights[component] - 0.5 * dot(standardised, standardised)


@compiled
def survey(mixture: Mixture, potential: Potential, phase: Phase) -> float:
    """`log(p / q)` at an evaluated phase. With several modes it depends on the point alone."""
    for mode in range(len(mixture.positions)):
        position, log_jacobian = phase.position, -phase.potential[0] - phase.log_density[0]
        if len(mixture.positions) > 1:
            position, whitening = mixture.positions[mode], potential_of(mixture, potential, mode).whitening
            to_position(whitening, phase.point, potential.scratch, position)
            log_jacobian = to_point(whitening, position, potential.scratch, mixture.point)
        for c in range(len(mixture.modes)):
            if mixture.modes[c] == mode:
                mixture.shares[c] = _log_height(mixture, c, position) - log_jacobian
    return phase.log_density[0] - normalise(mixture.shares)


@compiled
def normalise(shares: Floats) -> float:
    """Turn logarithms into shares, and return the log of their sum."""
    highest, total = -math.inf, 0.0
    for c in range(len(shares)):
        shares[c] = shares[c] if math.isfinite(shares[c]) else -math.inf
        highest = max(highest, shares[c])
    for c in range(len(shares)):
        shares[c] = exp(shares[c] - highest)
        total += shares[c]
    for c in range(len(shares)):
        shares[c] /= total
    return highest + math.log(total)


@compiled
def came_back(mixture: Mixture, mode: Any, position: Floats) -> bool:
    """Whether the last survey, among several modes, found the position that its point was made from.

    If rounding has lost it, the survey leaves out the very component that proposed the point.
    """
    for i in range(len(position)):
        if not abs(mixture.positions[mode, i] - position[i]) < ROUND_TRIP * (1.0 + abs(position[i])):
            return False
    return True


@compiled
def choose(chances: Floats, rng: np.random.Generator) -> Any:
    left, chosen = draw_uniform(rng), 0
    for c in range(len(chances)):
        if left >= 0.0 and chances[c] > 0.0:
            chosen = c
        left -= chances[c]
    return chosen


@compiled
def share_of(mixture: Mixture, mode: Any) -> float:
    """Of the mixture's density, at the last survey."""
    share = 0.0
    for c in range(len(mixture.modes)):
        if mixture.modes[c] == mode:
            share += mixture.shares[c]
    return share


@compiled
def propose(mixture: Mixture, potential: Potential, proposal: Phase, rng: np.random.Generator) -> Any:
    """From the last survey, which this uses up. Returns the mode, or -1 for no move or no density."""
    source, goal = choose(mixture.shares, rng), choose(mixture.weights, rng)
    if source == goal:
        return -1
    _along_directions(mixture, goal, mixture.gains, mixture.standardised[source])
    copy(proposal.position, mixture.standardised[source])
    add_scaled(proposal.position, 1.0, mixture.centres[goal])
    mode = mixture.modes[goal]
    return mode if evaluate_density(potential_of(mixture, potential, mode), proposal) else -1
