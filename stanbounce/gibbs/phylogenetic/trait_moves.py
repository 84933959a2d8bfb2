"""Joint moves of one binary trait's latent values and its row of the covariance.

Given the other traits `X`, the trait is proportional to `X b + e`, for a standard Brownian motion `e`.
LKJ(1) gives the slopes `b` the density `(1 + b' covariance b)^(-(traits + 1) / 2)`. The latent values pin
`b` down far more tightly than their signs do. So `e` is drawn at the inner nodes and integrated out at the
tips, which leaves a probit regression. `b` is stretched, then moved by leapfrog HMC, and the tips are drawn
afresh.

Under HMC `e` moves too, by `-K` times the change in `b`, where `K` is `X` smoothed over the tree. That
cancels the shifts of whole clades, which the signs would resist, at little cost to the density of `e`.
"""

import math
from typing import NamedTuple

import numpy as np

from stanbounce.compilation.decorators import Floats, Integers, compiled, compiled_entry, compiled_sum
from stanbounce.compilation.vectors import add_scaled, copy, dot, set_scaled
from stanbounce.gibbs.phylogenetic.newick import Tree
from stanbounce.gibbs.phylogenetic.normal_cdf import log_probability, positive_normal, rough_slope
from stanbounce.gibbs.phylogenetic.small_matrices import combine_rows, factorise, inverse_of, transpose
from stanbounce.gibbs.phylogenetic.tree_passes import Branches, Descent, descend, descent_of

# In smoothing, a sign counts as a measurement whose variance is this times the root of its branch's length.
VAGUENESS = 25.0
SOFTEST = 0.3  # Proposals see no tip's deviation as less than this share of the mean one.
LEAST_DEVIATION = 1e-10  # For a tip's branch of length zero.
LEAPFROG_STEPS = 4
STRETCH, LEAPFROG = range(2)  # The columns of a trait's step sizes and acceptances.


class Regression(NamedTuple):
    exact: Descent
    smoother: Descent
    scales: Floats  # What turns the change along each branch into a row of the design.
    deviations: Floats  # Of each tip, given its parent.
    softened: Floats  # One over them, as proposals see them.
    traits: Integers  # The binary ones.
    signs: Floats  # (binary trait, tip), 0 where unobserved.


class _Space(NamedTuple):
    columns: Floats  # (trait, tip): the values.
    design: Floats  # (trait, node): how the tips' means and the inner branches' residuals change with `b`.
    information: Floats  # `design design'`, roughly the curvature in `b`.
    mass: Floats  # Its Cholesky factor, without the trait that is moving.
    nodes: Floats
    start: Floats  # For each node: a tip's mean, or minus an inner branch's standardised residual.
    trial: Floats
    forces: Floats
    slopes: Floats
    proposal: Floats  # For the slopes.
    momentum: Floats
    vector: Floats


def regression_of(tree: Tree, traits: Integers, signs: Floats) -> Regression:
    (children, lengths), tips = tree.branches, len(tree.taxa)
    deviations, observed = np.maximum(np.sqrt(lengths[:tips]), LEAST_DEVIATION), np.ones(tips, bool)
    softened = np.maximum(deviations, SOFTEST * deviations.mean())
    blurred = np.concatenate([lengths[:tips] + VAGUENESS * softened, lengths[tips:]])
    scales = np.divide(1, np.sqrt(blurred), out=np.zeros(len(blurred)), where=blurred > 0)
    exact, smoother = descent_of(tree.branches, observed), descent_of(Branches(children, blurred), observed)
    return Regression(exact, smoother, scales, deviations, 1 / softened, traits, signs.T.copy())


@compiled_entry
def move_traits(
    model: Regression, values: Floats, covariance: Floats, steps: Floats, rng: np.random.Generator
) -> Floats:
    """Changes `values` and `covariance`. `steps` and the acceptances returned are (binary trait, 2)."""
    tips, traits = values.shape
    squares, long, short = np.zeros((2, traits, traits)), np.zeros((3, 2 * tips - 1)), np.zeros((4, traits))
    space = _Space(
        *(np.empty((traits, tips)), np.zeros((traits, 2 * tips - 1)), squares[0], squares[1]),
        *(np.zeros(2 * tips), long[0], long[1], long[2], short[0], short[1], short[2], short[3]),
    )
    precision, acceptances = inverse_of(covariance), np.empty(steps.shape)
    transpose(space.columns, values)
    for trait in range(traits):
        _update_design(model, space, trait, trait + 1, rng)
    for k in range(len(model.traits)):
        trait, signs = model.traits[k], model.signs[k]
        _take_out(model, space, trait, precision, rng)
        height, acceptances[k, STRETCH] = _stretch(model, space, signs, covariance, steps[k, STRETCH], rng)
        _set_mass(space, trait, covariance)
        acceptances[k, LEAPFROG] = _leap(model, space, k, covariance, height, steps[k, LEAPFROG], rng)
        _put_back(model, space, k, covariance, precision, rng)
        _update_design(model, space, trait, traits, rng)
    transpose(values, space.columns)
    return acceptances


@compiled
def _update_design(
    model: Regression, space: _Space, trait: int, known: int, rng: np.random.Generator
) -> None:
    """One trait's row, and its products with the first `known` rows."""
    nodes, row, parents = space.nodes, space.design[trait], model.exact.parents
    copy(nodes[: len(model.deviations)], space.columns[trait])
    descend(model.smoother, nodes, 0.0, rng)
    for node in range(len(row)):
        row[node] = model.scales[node] * (nodes[node] - nodes[np.uint64(parents[node])])
    for other in range(known):
        space.information[trait, other] = space.information[other, trait] = dot(row, space.design[other])


@compiled
def _take_out(
    model: Regression, space: _Space, trait: int, precision: Floats, rng: np.random.Generator
) -> None:
    """Find the slopes and draw `e`. Leaves `X b` in `forces`, and the other traits' own `precision`."""
    slopes, nodes, tips, parents = space.slopes, space.nodes, len(model.deviations), model.exact.parents
    scale, fitted = math.sqrt(precision[trait, trait]), space.forces[:tips]
    set_scaled(slopes, -1.0 / scale, precision[trait])
    for other in range(len(slopes)):
        add_scaled(precision[other], -slopes[other], slopes)
    slopes[trait] = 0.0
    combine_rows(fitted, slopes, space.columns)
    for tip in range(tips):
        nodes[tip] = scale * space.columns[trait, tip] - fitted[tip]
    descend(model.exact, nodes, 1.0, rng)
    for tip in range(tips):
        space.start[tip] = fitted[tip] + nodes[np.uint64(parents[tip])]
    for node in range(tips, 2 * tips - 1):
        space.start[node] = model.scales[node] * (nodes[np.uint64(parents[node])] - nodes[node])


@compiled
def _put_back(
    model: Regression, space: _Space, k: int, covariance: Floats, precision: Floats, rng: np.random.Generator
) -> None:
    """Draw the tips, and scale the trait to variance 1."""
    trait, slopes, row = model.traits[k], space.slopes, space.vector
    scale = 1.0 / math.sqrt(1.0 + _explained(slopes, covariance, row))
    for tip in range(len(model.deviations)):
        sign, deviation = model.signs[k, tip], model.deviations[tip]
        score = space.start[tip] / deviation
        score = sign * positive_normal(sign * score, rng) if sign else score + rng.standard_normal()
        space.columns[trait, tip] = scale * deviation * score
    slopes[trait] = -1.0 / scale
    for other in range(len(slopes)):
        covariance[trait, other] = covariance[other, trait] = 1.0 if other == trait else scale * row[other]
        add_scaled(precision[other], slopes[other], slopes)


@compiled
def _explained(slopes: Floats, covariance: Floats, product: Floats) -> float:
    """The variance of `X b`. Sets `product = covariance b`."""
    combine_rows(product, slopes, covariance)
    return dot(slopes, product)


@compiled
def _height(
    model: Regression, signs: Floats, state: Floats, scores: Floats, explained: float, traits: int
) -> float:
    """Minus the log density of the signs, the inner residuals and the slopes. Overwrites `scores`."""
    tips = len(signs)
    for tip in range(tips):
        scores[tip] = signs[tip] * state[tip] / model.deviations[tip] if signs[tip] else math.inf
    prior = 0.5 * (dot(state[tips:], state[tips:]) + (traits + 1) * math.log1p(explained))
    return prior - log_probability(scores[:tips])


@compiled
def _acceptance(error: float) -> float:
    return math.exp(min(0.0, -error)) if math.isfinite(error) else 0.0


@compiled
def _stretch(
    model: Regression, space: _Space, signs: Floats, covariance: Floats, step: float, rng: np.random.Generator
) -> tuple[float, float]:
    """Multiply the slopes by one factor, which carries the covariance to and from near singularity.

    It is a random walk in `explained^(-1/4)`, about which the signs say much the same wherever it is.
    Returns the height afterwards, and the acceptance.
    """
    traits, explained = len(covariance), _explained(space.slopes, covariance, space.vector)
    stride = step * (0.5 + rng.random()) * (1.0 if rng.random() < 0.5 else -1.0)
    factor = (1.0 + stride * explained**0.25) ** -2.0
    copy(space.trial, space.start)
    add_scaled(space.trial[: len(signs)], factor - 1.0, space.forces)
    before = _height(model, signs, space.start, space.forces, explained, traits)
    after = _height(model, signs, space.trial, space.forces, factor * factor * explained, traits)
    acceptance = _acceptance(after - before - (traits - 0.5) * math.log(factor))
    if rng.random() >= acceptance:
        return before, acceptance
    copy(space.start, space.trial)
    set_scaled(space.slopes, factor, space.slopes)
    return after, acceptance


@compiled
def _set_mass(space: _Space, trait: int, covariance: Floats) -> None:
    """It must not depend on the trait that moves. The covariance stands for the prior's curvature."""
    mass = space.mass
    for i in range(len(mass)):
        for j in range(i + 1):
            own = i == trait or j == trait
            mass[i, j] = i == j if own else space.information[i, j] + 2.0 * covariance[i, j]
    factorise(mass)


@compiled
def _leap(
    model: Regression,
    space: _Space,
    k: int,
    covariance: Floats,
    height: float,
    step: float,
    rng: np.random.Generator,
) -> float:
    """Leapfrog HMC that drifts first, since the gradient at the ends is then not needed."""
    trait, momentum, slopes = model.traits[k], space.momentum, space.proposal
    for i in range(len(momentum)):
        momentum[i] = 0.0 if i == trait else rng.standard_normal()
    before = height + 0.5 * dot(momentum, momentum)
    step *= 0.6 + 0.8 * rng.random()
    copy(slopes, space.slopes)
    for taken in range(LEAPFROG_STEPS):
        _drift(model, space, step if taken else 0.5 * step)
        _kick(model, space, k, covariance, step)
    _drift(model, space, 0.5 * step)
    explained = _explained(slopes, covariance, space.vector)
    height = _height(model, model.signs[k], space.trial, space.forces, explained, len(slopes))
    acceptance = _acceptance(height + 0.5 * dot(momentum, momentum) - before)
    if rng.random() < acceptance:
        copy(space.start, space.trial)
        copy(space.slopes, slopes)
    return acceptance


@compiled_sum
def _drift(model: Regression, space: _Space, time: float) -> None:
    """Move the proposed slopes, and set `trial` from them."""
    vector, mass, trial = space.vector, space.mass, space.trial
    copy(vector, space.momentum)
    for i in range(len(vector) - 1, -1, -1):
        vector[i] /= mass[i, i]
        add_scaled(vector[:i], -vector[i], mass[i])
    for i in range(len(vector)):
        space.proposal[i] += time * vector[i]
        vector[i] = space.proposal[i] - space.slopes[i]
    combine_rows(trial, vector, space.design)
    for tip in range(len(model.deviations)):
        trial[tip] /= model.scales[tip]
    add_scaled(trial, 1.0, space.start)


@compiled_sum
def _kick(model: Regression, space: _Space, k: int, covariance: Floats, time: float) -> None:
    vector, mass, forces, signs = space.vector, space.mass, space.forces, model.signs[k]
    for tip in range(len(signs)):
        gain = signs[tip] * model.softened[tip]
        forces[tip] = gain * rough_slope(gain * space.trial[tip]) / model.scales[tip]
    set_scaled(forces[len(signs) :], -1.0, space.trial[len(signs) :])
    shrinkage = (len(vector) + 1) / (1.0 + _explained(space.proposal, covariance, vector))
    for i in range(len(vector)):
        force = 0.0 if i == model.traits[k] else dot(forces, space.design[i]) - shrinkage * vector[i]
        vector[i] = (force - dot(vector[:i], mass[i])) / mass[i, i]
    add_scaled(space.momentum, time, vector)
