"""Finding non-centred effects: latent values `u` that reach the rest of the model only as `v = T(parents) u`.

At `u = 0` their gradient is `T' r`, for an `r` that the parents do not change. So one probe there shows what
a parent scales, or which pairs it correlates. A second probe, elsewhere, checks that dividing `u` by that
scale leaves the rest of the model as it was.
"""

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from stanbounce.compilation.decorators import Floats, Integers
from stanbounce.geometry.conditional.curvature import Gradients
from stanbounce.geometry.conditional.scale_laws import record_scales
from stanbounce.geometry.conditional.tape import Op, Recorder
from stanbounce.geometry.map import Cloud, Density

MOVE = 0.7  # Of a parent in a probe. The identities hold for any, and this is clear of rounding and overflow.
EXACT = 1e-6  # The relative error within which an identity holds.
SHRINKS = (1.0, 1e-2, 1e-4)  # Of effects, which may be far too large for a density while their scale is 1.
FAINT = 1e-9  # The least share of its curvature that the likelihood must give a much shrunken effect.
ROUNDING = 1e-11
CANCELLED = 1e-3  # A balanced group's gradient is all rounding, as of terms this share of the usual size.
LEAST_EFFECT = 1e-3  # Of a probe on a log scale. With less, the identities would hold for any coordinate.
SAMPLED_MEMBERS = 3  # A longer variable is tested further only if one of this many members is a parent.
# A parent may also set the noise, as a log standard deviation or a log variance. `r` then has these
# exponents.
NOISE_EXPONENTS = (-2.0, -1.0)
CORRELATION_RATES = (1.0, 0.5)  # For a correlation matrix, and for a number between two bounds.
MAX_PARENTS = 64  # Parents of one effect's scale. Fitting its law takes memory that grows as their cube.
MAX_MEMBERS = 4000  # Of a variable of parents. Each takes several probes,
FEWEST_ALIKE = 32  # unless there are this many, and the sampled ones each scale their own member of another.
MOST = 0.7  # Of the members of a variable.
SAMPLES_PER_PARENT, FEWEST_SAMPLES = 4, 12  # Of each kind, near the draws and far from them.
FAR_SPREAD, NEAR_SPREAD = 2.0, 0.3  # Added to the parents of those samples.


class Scale(NamedTuple):
    members: Integers
    prior: float  # The members' prior precision, or its average if they are not independent and alike.
    noise_exponent: float
    factors: Floats | None = None  # In that case, how a probe's move of the parent scales each member.


class Correlation(NamedTuple):
    """A partial correlation `tanh(rate * parent)`, which mixes each of `earlier` into one of `later`."""

    later: Integers
    earlier: Integers
    rate: float


@dataclass
class Roles:
    scales: dict[int, Scale] = field(default_factory=dict)
    correlations: dict[int, Correlation] = field(default_factory=dict)

    @property
    def parents(self) -> list[int]:
        return sorted([*self.scales, *self.correlations])

    @property
    def most_parents(self) -> int:
        members = [scale.members for scale in self.scales.values()]
        return int(np.bincount(np.concatenate(members)).max()) if members else 0

    def priors(self, dimension: int) -> Floats:
        """Zero for a coordinate that is not a non-centred effect."""
        priors = np.zeros(dimension)
        for scale in self.scales.values():
            priors[scale.members] = scale.prior
        for correlation in self.correlations.values():
            priors[correlation.earlier] = priors[correlation.later] = priors[correlation.later].max() or 1.0
        return priors


class Scaling(NamedTuple):
    """`T`, as a node of the tape for each entry, sorted by row. Each row ends with its diagonal entry."""

    rows: Integers
    columns: Integers
    nodes: Integers
    priors: Floats
    parents: list[int]
    noise_parents: list[int]  # Those that have another role too.
    reaches: dict[int, Integers]  # What each scale's parent acts on.
    # Members whose prior is not independent, each time with a function that multiplies rows by its precision.
    structured: list[tuple[Integers, Gradients]]


def find_scaling(cloud: Cloud, density: Density, recorder: Recorder) -> Scaling:
    point = cloud.points[-1]
    vectors = [members for members in density.variables if len(members) > 1]
    prober = _Prober(density, point, vectors)
    roles = prober.roles(density.variables)
    if roles.scales:
        # With every vector at zero, some of `r` may be zero by symmetry, which hides those members.
        priors, parents = roles.priors(len(point)), roles.parents
        found = [members for members in vectors if priors[members].any()]
        prober = _Prober(density, point, [*found, np.array(list(roles.correlations), np.int64)], roles.scales)
        # With its local scales at zero, a horseshoe's slab may have had too little effect to show.
        local = any(len(scale.members) == 1 for scale in roles.scales.values())
        is_parent = np.bincount(parents, minlength=len(point)) > 0
        own = [members[is_parent[members] | (local and len(members) == 1)] for members in density.variables]
        roles = prober.roles(
            [part for all_ in own for part in ([all_] if len(all_) >= FEWEST_ALIKE else all_[:, None])]
        )
    if roles.most_parents > MAX_PARENTS:
        roles = Roles()
    scales = _scales(cloud, prober, roles, recorder) if roles.scales else np.full(len(point), recorder.one)
    roles = roles if roles.scales else Roles()
    noise_parents = [parent for parent, scale in roles.scales.items() if scale.noise_exponent]
    reaches = {parent: scale.members for parent, scale in roles.scales.items()}
    entries, priors = _entries(scales, roles, recorder), roles.priors(len(point))
    return Scaling(
        *entries, priors, roles.parents, noise_parents, reaches, prober.structured() if reaches else []
    )


def passing(variables: Sequence[Integers], test: Callable[[int], bool]) -> Iterator[int]:
    """The coordinates that pass a test. A long variable's are all put to it only if one of a few passes."""
    for members in variables:
        few = _few(members)
        passed = [member for member in few if test(member)]
        if len(members) <= (MAX_MEMBERS if passed else 2 * SAMPLED_MEMBERS):
            passed += [member for member in members.tolist() if member not in few and test(member)]
        yield from sorted(passed)


def _few(members: Integers) -> list[int]:
    places = {i * (len(members) - 1) // (SAMPLED_MEMBERS - 1) for i in range(SAMPLED_MEMBERS)}
    return [int(members[place]) for place in sorted(places)]


def owners_of(variables: Sequence[Integers], dimension: int) -> Integers:
    owners = np.full(dimension, -1)
    for number, members in enumerate(variables):
        owners[members] = number
    return owners


class _Prober:
    def __init__(
        self, density: Density, point: Floats, zeroed: Sequence[Integers], known: Collection[int] = ()
    ) -> None:
        """`known` are parents that have proved to be scales, perhaps where they were larger than here."""
        self.gradient, self.point, self.known = density.gradient, point, known
        self.owners = owners_of(density.variables, len(point))
        self.zeroed = owners_of(zeroed, len(point)) >= 0
        self.base = np.where(self.zeroed, 0.0, point)
        self.at_base = self.gradient(self.base)
        self.found = Roles()

    def roles(self, candidates: Sequence[Integers]) -> Roles:
        if not (self.zeroed.any() and np.isfinite(self.at_base).all()):
            return self.found
        if correlations := list(passing(candidates, self._correlates)):
            self.base[correlations] = 0.0
            self.at_base = self.gradient(self.base)
        rest = [np.setdiff1d(members, correlations) if correlations else members for members in candidates]
        rest = [members for members in rest if len(members) and not self._scale_alike(members)]
        scales = list(passing(rest, self._scales))
        if self.found.scales:
            self.zeroed &= self.found.priors(len(self.point)) > 0
            for members in rest:
                if len(members) == 1 and members[0] not in scales:
                    any(self._scales(int(members[0]), exponent) for exponent in NOISE_EXPONENTS)
        return self.found

    def structured(self) -> list[tuple[Integers, Gradients]]:
        found: list[tuple[Integers, Gradients]] = []
        for parent, scale in self.found.scales.items():
            if scale.factors is not None and not any(np.isin(scale.members, own).any() for own, _ in found):
                found.append(
                    (scale.members, partial(self._times_prior, parent, scale.members, scale.factors))
                )
        return found

    def _times_prior(self, parent: int, members: Integers, factors: Floats, effects: Floats) -> Floats:
        """Undoing a scale leaves the rest of the model as it was, so the difference is the prior's."""
        probes = np.tile(self.base, (2, len(effects), 1))
        probes[0][:, members], probes[1][:, members] = effects, effects / factors
        probes[1, :, parent] += MOVE
        unmoved, undone = self.gradient(probes)[..., members]
        return (undone / factors - unmoved) / (1 - factors**-2)

    def _scale_alike(self, parents: Integers) -> bool:
        """Whether these are local scales, in the order of their effects. Fitting the laws tests the rest."""
        few = _few(parents)
        if len(parents) < FEWEST_ALIKE or not all(self._scales(parent) for parent in few):
            return False
        scales = [self.found.scales[parent] for parent in few]
        offsets = {tuple(scale.members - parent) for parent, scale in zip(few, scales, strict=True)}
        if len(offsets) > 1 or len(offset := offsets.pop()) > 1 or np.ptp([s.prior for s in scales]) > EXACT:
            return False
        for parent in parents[self.at_base[parents + offset] != 0].tolist():
            self.found.scales[parent] = scales[0]._replace(members=np.add(parent, offset))
        return True

    def _moved(self, parent: int, value: float) -> Floats:
        moved = self.base.copy()
        moved[parent] = value
        return self.gradient(moved)

    def _changed(self, parent: int, before: Floats, after: Floats) -> Integers:
        sizes = np.abs(before) + CANCELLED * np.abs(before[self.zeroed]).mean()
        differs = ~(np.abs(after - before) <= ROUNDING * sizes)
        return np.flatnonzero(differs & self.zeroed & (self.owners != self.owners[parent]))

    def _correlates(self, parent: int) -> bool:
        before = self._moved(parent, 0.0) if self.base[parent] else self.at_base
        after = self._moved(parent, MOVE)
        changed = self._changed(parent, before, after)
        for rate in CORRELATION_RATES if len(changed) else ():
            errors = np.abs(after[changed] * math.cosh(rate * MOVE) - before[changed])
            shrank = errors < EXACT * np.abs(before[changed])
            later, earlier = changed[shrank], changed[~shrank]
            mixed = math.tanh(rate * MOVE) * before[later]
            if len(later) == len(earlier) and _agree(after[earlier] - before[earlier], mixed):
                self.found.correlations[parent] = Correlation(later, earlier, rate)
                return True
        return False

    def _scales(self, parent: int, noise_exponent: float = 0.0) -> bool:
        moves = np.array([MOVE, -MOVE])
        noises, up = np.exp(noise_exponent * moves), self._moved(parent, self.base[parent] + MOVE)
        members = self._changed(parent, self.at_base, up)
        if noise_exponent:
            members = np.intersect1d(members, self._changed(parent, noises[0] * self.at_base, up))
        if not len(members):
            return False
        after = np.array([up, self._moved(parent, self.base[parent] - MOVE)])
        factors = after[:, members] / self.at_base[members] / noises[:, None]
        if not np.all((factors > 0) & (factors < np.inf)) or _agree(factors[0] - 1, 1 - factors[1]):
            return False
        if np.abs(np.log(factors)).max() < LEAST_EFFECT:
            return False
        probes = np.tile(self.base, (3, 1))
        probes[1:, parent] += moves
        for shrink in SHRINKS:
            effects = shrink * self.point[members]
            probes[:, members] = [effects, *(effects / factors)]
            unmoved, *undone = self.gradient(probes)[:, members]
            if np.isfinite([unmoved, *undone]).all():
                break
        pull, unit = undone / factors - noises[:, None] * unmoved, effects * (noises[:, None] - factors**-2)
        if noise_exponent:  # Another parent has shown the prior, which may cancel here.
            prior = float(self.found.priors(len(self.point))[members].max())
            holds = _agree(pull + effects, prior * unit + effects)
            pushes = prior * effects
        else:
            prior, growths = float(np.vdot(pull, unit) / np.vdot(unit, unit)), 1 - factors**-2
            pushes = (pull * growths).sum(0) / (growths**2).sum(0)  # The prior's gradient at `effects`.
            holds = prior > 0 and _agree(pull, pushes * growths)
        independent = noise_exponent or _agree(pull, prior * unit)
        # A parent that only moves the mean of a Gaussian passes too, but then the prior is all of its
        # curvature.
        all_prior = _agree(self.at_base[members] - unmoved, pushes, FAINT if independent else EXACT)
        if not holds or (all_prior and not (independent and parent in self.known)):
            return False
        if not (independent or _alike_within(factors[0], self.owners[members])):
            return False
        self.found.scales[parent] = Scale(members, prior, noise_exponent, None if independent else factors[0])
        return True


def _alike_within(factors: Floats, owners: Integers) -> bool:
    """Whether each variable has several members and one factor. A few odd ones can pass for any prior."""
    own = [factors[owners == owner] for owner in np.unique(owners)]
    return all(len(part) >= SAMPLED_MEMBERS and np.ptp(part) < EXACT * part[0] for part in own)


def _agree(found: Floats, expected: Floats, error: float = EXACT) -> bool:
    errors = (found - expected).ravel()
    return bool(errors @ errors <= error * error * np.vdot(expected, expected))


def _scales(cloud: Cloud, prober: _Prober, roles: Roles, recorder: Recorder) -> Integers:
    """The node of each coordinate's scale, which is 1 at the mean of the draws."""
    rng, all_parents = np.random.default_rng(0), list(roles.scales)
    parents: list[list[int]] = [[] for _ in prober.point]
    for parent, scale in roles.scales.items():
        for member in _with_faint(scale.members, prober.owners).tolist():
            parents[member].append(parent)
    count = max(FEWEST_SAMPLES, SAMPLES_PER_PARENT * roles.most_parents)
    spreads = np.repeat([NEAR_SPREAD, FAR_SPREAD], count)[:, None]
    samples = np.tile(prober.base, (2 * count, 1))
    samples[:, all_parents] = rng.choice(cloud.points[:, all_parents], 2 * count)
    samples[:, all_parents] += spreads * rng.standard_normal((2 * count, len(all_parents)))
    samples[0, all_parents] = cloud.points[:, all_parents].mean(0)
    logs = np.log(np.abs(prober.gradient(samples)))
    for parent, scale in roles.scales.items():
        logs[:, scale.members] -= scale.noise_exponent * samples[:, [parent]]
    return record_scales(samples, logs - logs[0], parents, recorder)


def _with_faint(members: Integers, owners: Integers) -> Integers:
    """A parent that scales most of a variable may act on the rest too, by less than a probe could show."""
    if len(members) < FEWEST_ALIKE:
        return members
    sizes = np.bincount(owners)
    mostly = np.bincount(owners[members], minlength=len(sizes)) > MOST * sizes
    return np.union1d(members, np.flatnonzero(mostly[owners]))


def _entries(scales: Integers, roles: Roles, recorder: Recorder) -> tuple[Integers, Integers, Integers]:
    """A row takes `tanh` of what is left of it for each of its correlations in turn, and leaves `sech`."""
    left, parts = scales.copy(), []
    for parent, (later, earlier, rate) in sorted(roles.correlations.items()):
        tanh = recorder.apply(Op.TANH, {parent: rate})
        softplus = recorder.apply(Op.SOFTPLUS, {parent: 2 * rate})
        sech = recorder.apply(Op.EXP, {parent: rate, softplus: -1.0, recorder.one: math.log(2)})
        parts.append((later, earlier, recorder.products(left[later], np.full(len(later), tanh))))
        left[later] = recorder.products(left[later], np.full(len(later), sech))
    every = np.arange(len(scales))
    rows, columns, nodes = map(np.concatenate, zip(*parts, (every, every, left), strict=True))
    order = np.argsort(rows, kind="stable")
    return rows[order], columns[order], nodes[order]
