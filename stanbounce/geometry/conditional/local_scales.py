"""Finding centred effects that each have a scale of their own, as in `beta ~ normal(0, tau * lambda)`.

They are too many to be weights. So the map is fitted to `beta / scale`, in which the model is non-centred,
and a last step multiplies by the scale.
"""

from itertools import permutations
from typing import Any, NamedTuple

import numpy as np

from stanbounce.compilation.decorators import Floats, Integers
from stanbounce.geometry.conditional.recursion import NONE, Recursion
from stanbounce.geometry.conditional.tape import Op, Recorder, narrow
from stanbounce.geometry.map import Cloud, Density

FEWEST_MEMBERS, MOST_PAIRS = 8, 12  # Of a variable, and the pairs of variables that are tried.
LONGEST_SHARED = 4  # A variable whose members may each multiply many of the scales.
MOVE = 0.7
EXACT = 1e-5
EXPONENTS = (-2.0, -1.0, 1.0, 2.0)  # Of the precision, in a standard deviation, a variance or their inverses.


class _Pair(NamedTuple):
    effects: Integers
    parents: Integers
    exponent: float
    pushes: Floats  # Of the prior on each effect.


def find_local_scales(cloud: Cloud, density: Density, recorder: Recorder) -> tuple[Recursion, list[int]]:
    """The step, and the parents that it reads."""
    long = [members for members in density.variables if len(members) >= FEWEST_MEMBERS]
    point, gradient = cloud.points[-1], cloud.gradients[-1]
    candidates = [(a, b) for a, b in permutations(long, 2) if len(a) == len(b)][:MOST_PAIRS]
    pairs = [pair for own in candidates if (pair := _pair(point, gradient, density, *own))]
    shared = [parent for own in density.variables if len(own) <= LONGEST_SHARED for parent in own.tolist()]
    laws: dict[int, dict[int, float]] = {}  # Each effect's log precision.
    for pair in pairs:
        exponents = _shared_exponents(point, density, pair, shared).T.tolist()
        for effect, parent, own in zip(pair.effects.tolist(), pair.parents.tolist(), exponents, strict=True):
            laws.setdefault(effect, {}).update({parent: pair.exponent} | dict(zip(shared, own, strict=True)))
    laws = {effect: {parent: c / 2 for parent, c in law.items() if c} for effect, law in laws.items()}
    parents = sorted(set().union(*laws.values()))
    if not laws or laws.keys() & parents:
        return NONE, []
    # The step divides by these.
    nodes = [recorder.apply(Op.EXP, law) for law in laws.values()]
    fields: Any = [*map(narrow, (list(laws), nodes, [], [], [])), np.empty(0)]
    return Recursion(*fields), parents


def _pair(
    point: Floats, gradient: Floats, density: Density, effects: Integers, parents: Integers
) -> _Pair | None:
    """The prior's push on an effect must be exponential in its own parent, and proportional to the effect."""
    probes = np.tile(point, (5, 1))
    probes[0, parents] += MOVE
    probes[1, parents] -= MOVE
    up, down = (density.gradient(probes[:2]) - gradient)[:, effects]
    exponent = next((c for c in EXPONENTS if _agree(up, -np.exp(c * MOVE) * down)), None)
    if exponent is None or not (np.abs(up).max() > 0 and np.all(up * point[effects] * exponent <= 0)):
        return None
    probes[2, parents[::2]] += MOVE
    probes[3:, effects] *= 0.5
    probes[4, parents] += MOVE
    some, halved, halved_up = density.gradient(probes[2:])[:, effects]
    own = _agree(some - gradient[effects], up * (np.arange(len(up)) % 2 == 0))
    if not (own and _agree(halved_up - halved, 0.5 * up)):
        return None
    return _Pair(effects, parents, exponent, up)


def _shared_exponents(point: Floats, density: Density, pair: _Pair, shared: list[int]) -> Floats:
    """(shared coordinate, effect). Zero where the prior's precision is no simple power of it."""
    probes = np.tile(point, (2, len(shared), 1))
    probes[:, np.arange(len(shared)), shared] += MOVE
    probes[1][:, pair.parents] += MOVE
    before, after = density.gradient(probes)[..., pair.effects]
    exponents = np.log((after - before) / pair.pushes) / MOVE
    return np.where(np.abs(exponents - exponents.round()) < 100 * EXACT, exponents.round(), 0.0)


def _agree(found: Floats, expected: Floats) -> bool:
    """Nearly all members must, since the prior's push on one can be lost in rounding."""
    return bool(np.mean(np.abs(found - expected) <= EXACT * np.abs(expected) + 1e-10) > 0.9)
