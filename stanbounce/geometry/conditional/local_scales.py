"""Finding effects whose priors have a scale for each, as in `beta ~ normal(mu, tau * lambda)`.

Those scales are too many to be weights. So the map is fitted to `(beta - mu) / scale`, in which the model is
non-centred, and a last step undoes that. However far an effect is centred, its prior is all of its gradient
where the scale is tiny. There the log of that gradient is linear in the parents.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from stanbounce.compilation.decorators import Floats, Integers
from stanbounce.geometry.conditional.recursion import NONE, Recursion
from stanbounce.geometry.conditional.tape import Op, Recorder, narrow
from stanbounce.geometry.map import Cloud, Density

FEWEST_MEMBERS, MOST_VARIABLES = 8, 12  # Of a variable of scales, and the variables that are tried.
LONGEST_SHARED = 4  # A variable whose members may each multiply many of the scales.
FAR = 36.0  # The move of a log variance that leaves the likelihood's gradient below rounding.
EXACT = 1e-7  # The error in an exponent or a mean.


def find_local_scales(cloud: Cloud, density: Density, recorder: Recorder) -> tuple[Recursion, list[int]]:
    """The step, and the parents that it reads."""
    long = [own for own in density.variables if len(own) >= FEWEST_MEMBERS][:MOST_VARIABLES]
    laws: dict[int, dict[int, float]] = {}  # Each effect's log precision.
    means: dict[int, int] = {}  # The coordinate on which an effect is centred, unless that is zero.
    for scales in long if len(long) > 1 and not density.may_stall else ():
        for move in (-FAR, FAR):
            place = cloud.points[-1].copy()
            place[scales] += move
            for effect, mean, law in _laws(
                place, density, scales, [own for own in long if own is not scales]
            ):
                laws.setdefault(effect, {}).update(law)
                means |= {} if mean is None else {effect: mean}
    parents = sorted(set().union(*laws.values()))
    if not laws or laws.keys() & {*parents, *means.values()}:
        return NONE, []
    # The step divides by these.
    nodes = {own: recorder.apply(Op.EXP, {p: c / 2 for p, c in law.items()}) for own, law in laws.items()}
    indices = nodes, nodes.values(), means, means.values(), (nodes[own] for own in means)
    fields: Any = [*(narrow(list(own)) for own in indices), -np.ones(len(means))]
    return Recursion(*fields), parents


def _laws(
    place: Floats, density: Density, scales: Integers, others: list[Integers]
) -> Iterator[tuple[int, int | None, dict[int, float]]]:
    """Each effect with a scale among these, any coordinate that is its mean, and its parents' exponents."""
    pushes, every = density.gradient(place), np.arange(len(place))

    def exponents(moved: Any, by: Any = 1.0) -> Floats:
        """Of each push. Zero where it is no exponential."""
        probes = np.tile(place, (2, 1))
        probes[:, moved] += np.outer([1.0, -1.0], by)
        up, down = np.log(density.gradient(probes) / pushes)
        return np.where((np.abs(up + down) < EXACT) & (np.abs(up) > EXACT), (up - down).round(10) / 2, 0.0)

    own, effects = exponents(scales) if np.isfinite(pushes).all() else 0 * place, np.zeros(len(place), bool)
    centres = np.zeros(len(place))
    for members in (members for members in others if own[members].any()):
        up, down = (density.gradient(place + np.outer([1, -1], np.isin(every, members))) - pushes)[:, members]
        effects[members] = (np.abs(up + down) < EXACT * down) & (own[members] != 0)
        centres[members] = place[members] + pushes[members] / down
    if not effects.any():
        return
    # Each scale moves by its own number, which an effect's push then tells.
    numbers = exponents(scales, np.arange(1, len(scales) + 1) / len(scales)) / own * len(scales)
    effects &= (np.abs(numbers - numbers.round()) < 0.01) & (numbers > 0.5) & (numbers < len(scales) + 0.5)
    short = [parent for own in density.variables if len(own) <= LONGEST_SHARED for parent in own.tolist()]
    shared = {parent: exponents([parent]) for parent in short}
    for effect in np.flatnonzero(effects).tolist():
        law = {parent: float(found[effect]) for parent, found in shared.items() if found[effect]}
        law = {int(scales[round(numbers[effect]) - 1]): float(own[effect])} | law
        if abs(centres[effect]) < EXACT:
            yield effect, None, law
        elif len(found := np.setdiff1d(np.flatnonzero(np.abs(place - centres[effect]) < EXACT), effect)):
            yield effect, int(found[0]), law
