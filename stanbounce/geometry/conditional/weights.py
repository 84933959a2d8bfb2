"""Finding the parents of Gaussian factors, and the functions of them that weigh those factors.

A centred prior, or Gaussian noise, adds `w(parents)` times a quadratic in the latent values. On Stan's
unconstrained scale `w` is a short sum of products of simple *atoms*: exponentials for scales and
correlations, powers for a covariance's factor, and powers of the logistic function for a bounded
autoregression. Each parent's atoms are found alone, and then their products one parent at a time.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from stanbounce.compilation.decorators import Floats, Integers
from stanbounce.geometry.conditional.atoms import Atom, Product, atom_values, parents_of, product_values
from stanbounce.geometry.conditional.frame import Frame
from stanbounce.geometry.conditional.scaling import owners_of, passing

MAX_PARENTS = 40  # Their products take a number of probes that grows as the square of this.
MAX_PRODUCTS = 96  # Each needs its own probes of the curvature.
MAX_ATOMS = 4  # Of one parent. A partial correlation needs as many.
MOVES = np.array([0.0, -1.0, 1.0, -0.55, 0.45, -1.5, 1.4])  # Of a parent, to find its atoms.
EXACT = 1e-7  # The relative error within which an identity holds.
ROUNDING, CLEARLY_BETTER = 1e-13, 100.0  # Of such errors. A small scale's weight is nearly `sinh^2` too.
MOST_BEND, EXPONENT_TOLERANCE = 0.3, 0.8  # Within these, a factor that is not Gaussian is treated as one.
MOST_NOISES = 3  # In one variable.
NOISE_EXPONENT, LEAST_EXPONENT = -2.0, 0.3
MOST_ORDERED, ORDERED_POWERS = 8, (-2, -1, 1)  # For standard deviations, variances and precisions.
Family = tuple[tuple[str, int], ...]  # Of atoms: each one's function and power.
GENERAL = (
    *(("exp", power) for power in (-2, -1, 1, 2)),
    *((name, power) for name in ("plain", "logistic") for power in (1, 2)),
)
# These span no more than the exponentials do, but a covariance's inverse needs far fewer of their products.
HYPERBOLIC = (("sinh", 1), ("cosh", 1), ("sinh", 2), ("sinh cosh", 1))
BOUNDED = (("logistic", -1), ("logistic", -2))


class Weights(NamedTuple):
    exact: list[Product]  # The first is the constant.
    rough: list[Product]


def scattered(centre: Floats, parents: Sequence[int], count: int, reach: Floats | float = 1.0) -> Floats:
    """Copies of a point, with the parents moved so that their products can be told apart."""
    points = np.tile(centre, (count, 1))
    points[:, parents] += reach * np.random.default_rng(0).uniform(-1, 1, (count, len(parents)))
    return points


def find_weights(frame: Frame, draws: Floats) -> Weights:
    """`draws` are in the frame."""
    scaling, variables, point = frame.scaling, frame.density.variables, draws[-1]
    latent = np.ones(len(point), bool)
    latent[scaling.parents] = False
    free = latent & (scaling.priors == 0)
    free[scaling.noise_parents] = True
    owners, at_point = owners_of(variables, len(point)), frame.gradients(point[None])
    sizes = np.bincount(owners[latent], minlength=len(variables))
    bends: dict[int, float] = {}

    def weighs(parent: int, size: int | None = None) -> bool:
        """Only a larger variable counts, or else each of two that multiply would be the other's parent."""
        larger = latent & (sizes[owners] > (size or sizes[owners[parent]])) & (owners != owners[parent])
        bends[parent] = _bend(frame, draws, at_point, parent, np.where(larger, owners, -1))
        return bends[parent] < 100 * EXACT

    short = [own[free[own]] for own in variables if 0 < free[own].sum() < min(sizes.max(), MAX_PARENTS + 1)]
    exact = list(passing(sorted(short, key=len), weighs))
    # In a vector of scales, some may belong to factors with fewer levels than it has members.
    others = [
        parent for own in short if np.isin(own, exact).any() for parent in np.setdiff1d(own, exact).tolist()
    ]
    exact += [parent for parent in others if bends.get(parent) == np.inf and weighs(parent, 1)]
    exact = exact[:MAX_PARENTS]
    latent[exact] = False
    spans = {
        parent: _Spans(_shapes(frame, point, at_point, parent, latent), point, parent) for parent in exact
    }
    products, last = _products(frame, point, [], latent), None
    # Near a distant bound, several atoms of another family can stand in for one, but only near the draws.
    for families in ((HYPERBOLIC, GENERAL, BOUNDED), (HYPERBOLIC, BOUNDED, GENERAL), (HYPERBOLIC, GENERAL)):
        atoms = [own for parent in exact if (own := _fewest_atoms(spans[parent], families))]
        atoms += _ordered(variables, exact, atoms)
        if atoms != last and len(parents_of(products)) < len(exact):
            products = max(
                products, _products(frame, point, atoms, latent), key=lambda own: len(parents_of(own))
            )
        last = atoms

    return Weights([*products], _rough(frame, draws, bends, exact, parents_of(products), latent))


def _rough(
    frame: Frame, draws: Floats, bends: dict[int, float], exact: list[int], known: list[int], latent: Integers
) -> list[Product]:
    """An exponential for each parent that has no exact atoms, and yet acts much as a scale does.

    Only a scalar, or one of a few, is taken for the noise. Effects on the noise act alike, but are latent.
    """
    owners = owners_of(frame.density.variables, len(latent))
    sizes = np.bincount(owners[latent], minlength=len(frame.density.variables))
    found: list[tuple[float, Atom]] = []
    for parent, bend in bends.items():
        if (
            parent not in known
            and bend < MOST_BEND
            and (parent in exact or sizes[owners[parent]] <= MOST_NOISES)
        ):
            exponent = _exponent(frame, draws, parent, latent & (owners != owners[parent]))
            if parent in exact and abs(exponent) > LEAST_EXPONENT:
                found.append((0.0, Atom(parent, "exp", exponent)))
            elif (error := abs(exponent - NOISE_EXPONENT)) < EXPONENT_TOLERANCE:
                found.append((error, Atom(parent, "exp", NOISE_EXPONENT)))
    # Weights are added. Those of two parents that scale the same factor would cancel, and could turn
    # negative.
    rows = latent & ~np.isin(np.arange(len(latent)), [atom.parent for _, atom in found])
    kept: list[Product] = []
    for _, atom in sorted(found):
        if all(_add(frame, draws, atom.parent, other, rows) for other in [*known, *parents_of(kept)]):
            kept.append((atom,))
    return kept


def _add(frame: Frame, draws: Floats, parent: int, other: int, rows: Integers) -> bool:
    """Whether the two parents' effects on those rows of the gradient nearly add."""
    probes = np.tile(draws[-1], (4, 1))
    probes[1::2, parent] += MOVES[4]
    probes[2:, other] += MOVES[4]
    neither, first, second, both = frame.gradients(probes)[:, rows] * draws[:, rows].std(0)
    least = min(np.linalg.norm(first - neither), np.linalg.norm(second - neither))
    return bool(np.linalg.norm(both - first - second + neither) <= MOST_BEND * least)


def _products(
    frame: Frame, point: Floats, atoms: list[list[Atom]], latent: Integers
) -> dict[Product, Integers]:
    products: dict[Product, Integers] = {(): np.flatnonzero(latent)}
    for own in atoms:
        products = _extended(frame, point, products, own, latent)
    return products


def _ordered(variables: Sequence[Integers], exact: list[int], found: list[list[Atom]]) -> list[list[Atom]]:
    """The atoms of each variable that may be an ordered vector of scales: its first member has no others."""
    explained = {own[0].parent for own in found}
    return [
        [
            Atom(parent, "exp", power, earlier)
            for earlier, parent in enumerate(members.tolist())
            for power in ORDERED_POWERS
        ]
        for members in variables
        if 1 < len(members) <= MOST_ORDERED and members[0] in exact and not explained & set(members.tolist())
    ]


def _along(point: Floats, parent: int, moves: Floats) -> Floats:
    points = np.tile(point, (len(moves), 1))
    points[:, parent] += moves
    return points


def _shapes(frame: Frame, point: Floats, at_point: Floats, parent: int, rows: Integers) -> Floats:
    """(move, shape): what spans the dependence of those rows of the gradient on the parent."""
    usual = at_point[0, rows]
    changes = frame.gradients(_along(point, parent, MOVES[1:]))[:, rows] - usual
    largest = np.abs(changes).max(0)
    rounding = (largest <= 100 * EXACT * np.abs(usual)) | (largest <= EXACT**2 * largest.max(initial=0.0))
    changes = changes[:, ~rounding] / largest[~rounding]
    if not (changes.size and np.isfinite(changes).all()):
        return np.empty((len(changes), 0))
    shapes, sizes, _ = np.linalg.svd(changes, full_matrices=False)
    return (shapes * sizes / sizes[0])[:, sizes > EXACT * sizes[0]]


class _Spans:
    """How well a few atoms of a family span a parent's shapes. Each answer is worked out once."""

    def __init__(self, shapes: Floats, point: Floats, parent: int) -> None:
        self.shapes, self._parent, self._probes = shapes, parent, _along(point, parent, MOVES)
        self._found: dict[tuple[Family, int], tuple[float, list[Atom]]] = {}

    def best(self, family: Family, count: int) -> tuple[float, list[Atom]]:
        """The least error, and the atoms that have it."""
        if (family, count) not in self._found:
            atoms = [Atom(self._parent, *kind) for kind in family]
            values = np.array([atom_values(atom, self._probes) for atom in atoms]).T
            values = values[1:] - values[0]
            values[~np.isfinite(values)] = 0.0
            subsets = np.array(list(combinations(range(len(atoms)), count)))
            bases = np.linalg.qr(values[:, subsets].transpose(1, 0, 2))[0]
            errors = np.abs(self.shapes - bases @ (bases.mT @ self.shapes)).max((1, 2))
            self._found[family, count] = errors.min(), [atoms[i] for i in subsets[errors.argmin()]]
        return self._found[family, count]


def _fewest_atoms(spans: _Spans, families: Sequence[Family]) -> list[Atom]:
    """Those that span the shapes, from the family that does so best, or the first of several that tie."""
    for count in range(spans.shapes.shape[1] or MAX_ATOMS + 1, MAX_ATOMS + 1):
        best: tuple[float, list[Atom]] = EXACT, []
        for family in (family for family in families if len(family) >= count):
            error, atoms = spans.best(family, count)
            if error < best[0]:
                best = error / CLEARLY_BETTER, list(atoms)
                if best[0] < ROUNDING:
                    break
        if best[1]:
            return best[1]
    return []


def _bend(frame: Frame, draws: Floats, at_point: Floats, parent: int, owners: Integers) -> float:
    """How far the parent's effect on a variable's gradient is from linear in it. Infinite if constant.

    The variable is the one with the most members that it acts on, or any of several that tie: a scale reaches
    the terms that are correlated with its own. Coordinates with no owner do not count.
    """
    point, other = draws[-1], draws.mean(0) + draws.std(0) * np.cos(np.arange(len(owners)))
    (first,) = frame.gradients(_along(point, parent, MOVES[4:5])) - at_point
    reached = owners[(np.abs(first) > EXACT * np.abs(at_point[0])) & (owners >= 0)]
    counts = np.bincount(reached)
    for owner in np.flatnonzero(counts == counts.max()) if len(reached) else ():
        members = owners == owner
        line = np.linspace(point, np.where(members, other, point), 3)[1:]
        moved = line.copy()
        moved[:, parent] += MOVES[4]
        found = frame.gradients(np.concatenate([moved, line]))[:, members]
        middle, last = found[:2] - found[2:]
        slope = np.linalg.norm(last - first[members])
        bend = np.linalg.norm(first[members] + last - 2 * middle)
        if slope > 100 * EXACT * np.linalg.norm(first[members]):
            return float(bend / slope)
    return np.inf


def _exponent(frame: Frame, draws: Floats, parent: int, latent: Integers) -> float:
    """Of the exponential that is most like the parent's weight. A log standard deviation's is near -2."""
    step = draws[:, parent].std()
    below, middle, above = frame.gradients(_along(draws[-1], parent, step * np.arange(-1, 2)))[:, latent]
    return float(np.log((above - middle) @ (middle - below) / ((middle - below) @ (middle - below))) / step)


def _extended(
    frame: Frame, point: Floats, products: dict[Product, Integers], atoms: list[Atom], latent: Integers
) -> dict[Product, Integers]:
    """Those needed once these atoms' parents move too, each with the rows that it acts on."""
    before, after = frame.gradients(_along(point, atoms[0].parent, MOVES[:2]))
    reached = (np.abs(after - before) > EXACT * np.abs(before)) & latent
    meeting = [product for product, rows in products.items() if reached[rows].any() or not product]
    candidates = [*products, *((*product, atom) for product in meeting for atom in atoms)]
    if len(candidates) > 3 * MAX_PRODUCTS:
        return products
    probes = scattered(point, parents_of(candidates), len(candidates) + len(candidates) // 4 + 2)
    design, gradients = product_values(candidates, probes), frame.gradients(probes)[:, latent]
    design, gradients = design / np.abs(design).max(0), gradients / (np.abs(gradients).max(0) + 1e-300)
    if not (np.isfinite(design).all() and np.isfinite(gradients).all()):
        return products
    coefficients = np.linalg.lstsq(design, gradients)[0]
    acts = np.abs(coefficients) > 10 * EXACT
    rows = np.flatnonzero(latent)
    needed = {own: rows[act] for own, act in zip(candidates, acts, strict=True) if act.any() or not own}
    exact = np.abs(design @ coefficients - gradients).max() < 100 * EXACT
    return needed if exact and len(needed) <= MAX_PRODUCTS else products
