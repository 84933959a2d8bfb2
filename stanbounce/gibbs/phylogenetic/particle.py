"""The bouncy particle samplers, Hamiltonian and Markov, on the latent values.

With `Z` the map from the tips to their standardised contrasts, the gradient at values `X` is `Z' (Z X P)` for
the precision `P` between traits. Most events are reflections of one value off its wall, and a tip enters only
its ancestors' contrasts. So the particle keeps `Z X P` and its rate of change, and such an event costs one
walk to the root. Only a bounce needs a pass over the whole tree.
"""

from typing import NamedTuple

import numpy as np

from stanbounce.compilation.decorators import Floats, Integers, compiled, compiled_entry, compiled_sum
from stanbounce.compilation.dispatch import implements
from stanbounce.compilation.vectors import add_scaled, dot
from stanbounce.dynamics.exact.truncated_gaussian import bounce_time, drained
from stanbounce.gibbs.phylogenetic.latent_motion import Motion, flow
from stanbounce.gibbs.phylogenetic.tip_model import TipModel
from stanbounce.gibbs.phylogenetic.tree_passes import Contrasts, parents_of

LOOK_AHEAD = 1.1  # Walls are sought this many times as far as the bounce that is due without them.


class Particle(NamedTuple):
    """Unless marked, the tables are (tip, trait) or (contrast, trait), which is the same shape."""

    contrasts: Contrasts
    parents: Integers
    scales: Floats  # That standardise each contrast.
    binary: np.ndarray
    signs: Floats  # 0 where there is no wall.
    markov: bool
    refresh_rate: float
    halt: Integers
    precision: Floats  # Between traits, with no columns for those that stand still.
    nodes: Floats  # (node, trait)
    standardised: Floats
    pull: Floats  # `Z X P`, as of the start of a flight.
    growth: Floats  # Its rate of change.
    walls: Integers  # The cells that will soon meet one,
    wall_times: Floats  # and when.


class Flight(NamedTuple):
    """The inertia, and the potential's derivatives, at a time since the last bounce."""

    time: float
    inertia: float
    slope: float
    curvature: float


def new_particle(tips: TipModel, markov: bool, refresh_rate: float, halt: Integers) -> Particle:
    contrasts, (taxa, traits) = tips.tree.contrasts, tips.signs.shape
    standardised, pull, growth = np.zeros((3, taxa, traits))
    return Particle(
        contrasts,
        parents_of(tips.tree.branches),
        np.sqrt(contrasts.precisions),
        tips.binary,
        tips.signs,
        markov,
        refresh_rate,
        halt,
        np.zeros((traits, traits)),
        np.zeros((2 * taxa - 1, traits)),
        standardised,
        pull,
        growth,
        np.zeros(taxa * traits, np.int64),
        np.zeros(taxa * traits),
    )


@implements(flow, Particle)
def _flow(
    particle: Particle, motion: Motion, precision: Floats, time: float, rng: np.random.Generator
) -> int:
    return _run(particle, motion, precision, time, rng)


@compiled_entry
def _run(particle: Particle, motion: Motion, precision: Floats, time: float, rng: np.random.Generator) -> int:
    for i in range(len(precision)):
        for j in range(len(precision)):
            particle.precision[i, j] = precision[i, j] * particle.binary[j]
    values, velocity, pull = motion.values.ravel(), motion.velocity.ravel(), particle.pull.ravel()
    standardised, growth = particle.standardised.ravel(), particle.growth.ravel()
    gradient, bounces = particle.nodes[: len(motion.values)].ravel(), 0
    _standardise(particle, motion.values)
    np.dot(particle.standardised, particle.precision, particle.pull)
    while time > 0.0 and particle.halt[0] == 0:
        _standardise(particle, motion.velocity)
        np.dot(particle.standardised, particle.precision, particle.growth)
        limit = time
        if particle.refresh_rate > 0.0:
            limit = min(time, rng.standard_exponential() / particle.refresh_rate)
        start = Flight(0.0, motion.inertia[0], dot(standardised, pull), dot(standardised, growth))
        end = _fly(particle, values, velocity, start, limit)
        add_scaled(values, end.time, velocity)
        add_scaled(pull, end.time, growth)
        motion.inertia[0] = max(end.inertia, 0.0)
        if end.time < limit:
            bounces += 1
            motion.inertia[0] = rng.standard_exponential() if particle.markov else 0.0
            _find_gradient(particle)
            add_scaled(velocity, -2.0 * dot(velocity, gradient) / dot(gradient, gradient), gradient)
        elif limit < time:
            for cell in range(len(velocity)):
                velocity[cell] = rng.standard_normal() * particle.binary[cell % len(precision)]
        time -= end.time
    return bounces


@compiled_sum
def _standardise(particle: Particle, tips: Floats) -> None:
    """The pass up, which sets `standardised` to `Z tips`."""
    children, shares = particle.contrasts.children, particle.contrasts.shares
    nodes, taxa = particle.nodes, len(tips)
    for inner in range(taxa - 1):
        a, b = children[inner, 0], children[inner, 1]
        first, second = tips[a] if a < taxa else nodes[a], tips[b] if b < taxa else nodes[b]
        own, out = nodes[taxa + inner], particle.standardised[inner]
        share, scale = shares[inner], particle.scales[inner]
        for k in range(len(own)):
            difference = second[k] - first[k]
            own[k], out[k] = first[k] + share * difference, scale * difference
    for k in range(nodes.shape[1]):
        particle.standardised[-1, k] = particle.scales[-1] * nodes[-1, k]


@compiled_sum
def _find_gradient(particle: Particle) -> None:
    """The pass down, which sets the tips' rows of `nodes` to `Z' pull`."""
    children, nodes, taxa = particle.contrasts.children, particle.nodes, len(particle.pull)
    for k in range(nodes.shape[1]):
        nodes[-1, k] = particle.scales[-1] * particle.pull[-1, k]
    for inner in range(taxa - 2, -1, -1):
        first, second = nodes[children[inner, 0]], nodes[children[inner, 1]]
        own, pull = nodes[taxa + inner], particle.pull[inner]
        share, scale = particle.contrasts.shares[inner], particle.scales[inner]
        for k in range(len(own)):
            part = share * own[k] + scale * pull[k]
            first[k], second[k] = own[k] - part, part


@compiled
def _fly(particle: Particle, values: Floats, velocity: Floats, flight: Flight, limit: float) -> Flight:
    """On to the next bounce or to `limit`. A value is `values + time * velocity` since its last wall."""
    horizon, count, times = 0.0, 0, particle.wall_times
    while flight.time < limit:
        wait = bounce_time(flight.inertia, flight.slope, flight.curvature, particle.markov)
        if count == 0 and flight.time >= horizon:
            horizon = min(limit, flight.time + LOOK_AHEAD * wait)
            count = _list_walls(particle, values, velocity, horizon)
        until, soonest = horizon, -1
        for place in range(count):
            if times[place] <= until:
                until, soonest = max(times[place], flight.time), place
        if flight.time + wait <= until:
            return _later(flight, flight.time + wait, particle.markov)
        flight = _later(flight, until, particle.markov)
        if soonest >= 0:
            flight = _reflect(particle, values, velocity, flight, particle.walls[soonest])
            count -= 1
            particle.walls[soonest], times[soonest] = particle.walls[count], times[count]
    return flight


@compiled
def _later(flight: Flight, time: float, markov: bool) -> Flight:
    span = time - flight.time
    inertia = flight.inertia - drained(flight.slope, flight.curvature, span, markov)
    return Flight(time, inertia, flight.slope + span * flight.curvature, flight.curvature)


@compiled
def _list_walls(particle: Particle, values: Floats, velocity: Floats, horizon: float) -> int:
    """Each value has one wall at most, so it cannot meet another until the next bounce."""
    count, traits = 0, particle.signs.shape[1]
    for tip in range(len(particle.signs)):
        signs, own, speed = particle.signs[tip], values[tip * traits :], velocity[tip * traits :]
        crosses = False
        for k in range(traits):  # This loop vectorises, and the next is seldom needed.
            crosses |= signs[k] * (own[k] + horizon * speed[k]) < 0.0
        for k in range(traits if crosses else 0):
            if signs[k] * (own[k] + horizon * speed[k]) < 0.0 and signs[k] * speed[k] < 0.0:
                particle.walls[count] = tip * traits + k
                particle.wall_times[count] = min(-own[k] / speed[k], horizon)
                count += 1
    return count


@compiled_sum
def _reflect(particle: Particle, values: Floats, velocity: Floats, flight: Flight, cell: int) -> Flight:
    """Reverse one value at its wall."""
    taxa, traits = particle.signs.shape
    node, trait, now, change = cell // traits, cell % traits, flight.time, -2.0 * velocity[cell]
    velocity[cell] += change
    values[cell] = -now * velocity[cell]
    row, influence = particle.precision[trait], 1.0  # The tip's weight in the estimate at `node`.
    slope, curvature = flight.slope, flight.curvature
    while node < 2 * taxa - 1:
        inner, weight = particle.parents[node] - taxa, influence
        if inner < taxa - 1:
            share, is_second = particle.contrasts.shares[inner], particle.contrasts.children[inner, 1] == node
            weight = influence if is_second else -influence
            influence *= share if is_second else 1 - share
        shift = change * weight * particle.scales[inner]
        pull, growth = particle.pull[inner], particle.growth[inner]
        slope += shift * (pull[trait] + now * growth[trait])
        curvature += shift * (2.0 * growth[trait] + shift * row[trait])
        for k in range(traits):
            growth[k] += shift * row[k]
            pull[k] -= now * shift * row[k]
        node = taxa + inner
    return Flight(now, flight.inertia, slope, curvature)
