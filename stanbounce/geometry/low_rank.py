"""The low-rank and dense maps: a stretch along some orthonormal directions, or along all of them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from stanbounce.compilation.decorators import Floats, as_floats, compiled, compiled_sum, private_zeros
from stanbounce.compilation.lanes import (
    LANES,
    add_up,
    load,
    padded,
    put,
    put_whole,
    repeated,
    take,
    take_whole,
)
from stanbounce.compilation.vectors import SHORT, copy
from stanbounce.geometry.map import Cloud, Map, Pass, Whitened
from stanbounce.geometry.moments import centred_rows
from stanbounce.targets.native import floats_at

FULL_SEARCH = 48  # Up to this dimension, every direction is a candidate for stretching.
MAX_RANK = 256  # Beyond this, the map would cost more than most gradients.
SPARE_DIRECTIONS = 12  # A search considers this many more than twice the rank of the last fit.
POWER_ITERATIONS = 3
RIDGE, RELATIVE_RIDGE = 1e-11, 1e-14  # They keep a covariance of too few points positive definite.
ROUNDING = 1e-15  # Of a Fisher divergence. A remainder below this share of it is only rounding.
NARROW = 16  # In so few dimensions a fit costs less than its calls, so all three fits share those calls.
# A direction must remove this share of the Fisher divergence that remains, to be worth its time.
LEAST_GAIN = 0.01


@compiled_sum
def _stretch_long_vector(directions: Floats, gains: Floats, rows: tuple[Any, Any], vector: Floats) -> None:
    for k in range(rows[0], rows[1]):
        direction, part = directions[k], 0.0
        for i in range(len(direction)):
            part += direction[i] * vector[i]
        part *= gains[k]
        for i in range(len(direction)):
            vector[i] += part * direction[i]


@compiled
def stretch_vector(
    directions: Floats, gains: Floats, rows: tuple[Any, Any], parts: Floats, vector: Floats
) -> None:
    """For each row from the first of `rows` to before the second, add its gain times the part along it.

    `vector` is at least as wide as the directions, and `parts` is scratch with a place for each.
    """
    width = directions.shape[1]
    if width > SHORT:
        _stretch_long_vector(directions, gains, rows, vector)
        return
    # On a short vector the time goes in waiting, so no direction waits for the result of another.
    for k in range(rows[0], rows[1]):
        total = repeated(0.0)
        for i in range(0, width, LANES):
            total += load(directions, k, i) * take_whole(vector, i)
        parts[np.uint64(k)] = gains[np.uint64(k)] * add_up(total)
    for i in range(0, width, LANES):
        total = take_whole(vector, i)
        for k in range(rows[0], rows[1]):
            total += parts[np.uint64(k)] * load(directions, k, i)
        put_whole(vector, i, total)


class NativeLowRank(NamedTuple):
    directions: Floats
    gains: Floats  # They stretch along the directions,
    inverse_gains: Floats  # and these undo that.
    parts: Floats
    vector: Floats


def _passes(native: NativeLowRank, which: int, source: int, out: int, size: int) -> float:
    given, result, vector = floats_at(source, size), floats_at(out, size), native.vector
    gains = native.inverse_gains if which == Pass.INVERSE.value else native.gains
    rows = np.int64(0), len(gains)
    if size > SHORT:
        copy(result, given)
        stretch_vector(native.directions, gains, rows, native.parts, result)
        return 0.0
    for i in range(0, size, LANES):
        put_whole(vector, i, take(given, i))
    stretch_vector(native.directions, gains, rows, native.parts, vector)
    for i in range(0, size, LANES):
        put(result, i, take_whole(vector, i))
    return 0.0


@dataclass(frozen=True)
class LowRank(Map):
    """A symmetric matrix with eigenvalues `stretch` along `directions`, and 1 along all others."""

    directions: Floats  # (rank, dimension)
    stretch: Floats  # (rank,)

    passes = _passes
    linear = True

    @classmethod
    def none(cls, dimension: int) -> Self:
        return cls(np.empty((0, dimension)), np.empty(0))

    def __len__(self) -> int:
        return len(self.stretch)

    def arrays(self) -> NativeLowRank:
        """Only short directions are padded to whole lanes, which needs a copy."""
        directions, (rank, size) = as_floats(self.directions), self.directions.shape
        if size <= SHORT:
            directions = private_zeros(rank, padded(size))
            directions[:, :size] = self.directions
        gains = as_floats(self.stretch - 1), as_floats(self._shrinks)
        return NativeLowRank(directions, *gains, private_zeros(rank), private_zeros(directions.shape[1]))

    def log_volume(self) -> float:
        return float(np.log(self.stretch).sum())

    def apply(self, positions: Floats) -> Floats:
        return self._by(self.stretch - 1, positions)

    def invert(self, points: Floats) -> Floats:
        return self._by(self._shrinks, points)

    def undo(self, points: Floats, gradients: Floats) -> Whitened:
        return Whitened(self.invert(points), self.apply(gradients), np.zeros(points.shape[:-1]))

    def _by(self, gains: Floats, vectors: Floats) -> Floats:
        return vectors + (vectors @ self.directions.T * gains) @ self.directions

    @cached_property
    def _shrinks(self) -> Floats:
        return 1 / self.stretch - 1


class _Directions(NamedTuple):
    vectors: Floats  # (rank, dimension), the most useful first
    variance: Floats

    def leading(self, rank: int) -> LowRank:
        return LowRank(self.vectors[:rank], np.sqrt(self.variance[:rank]))


def search_width(dimension: int, last_rank: int) -> int:
    """How many directions to consider, given how many the last fit kept."""
    if dimension <= FULL_SEARCH:
        return dimension
    return min(dimension, MAX_RANK, 2 * last_rank + SPARE_DIRECTIONS)


def fit_dense(cloud: Cloud, scale: Floats) -> LowRank:
    """What is left to do after dividing the points by `scale`."""
    return _directions([_standardised(cloud, scale)], len(scale))[0].leading(len(scale))


def fit_low_rank(cloud: Cloud, scale: Floats | float, width: int) -> tuple[LowRank, float]:
    """As many directions as help on held-out halves, and the Fisher divergence there."""
    pair = _standardised(cloud, scale)
    halves = pair[:, : pair.shape[1] // 2], pair[:, pair.shape[1] // 2 :]
    fits = _directions([*map(centred_rows, halves), *[pair] * (pair.shape[2] <= NARROW)], width)
    gain = np.zeros(width + 1)
    for (vectors, variance), held in zip(fits, halves[::-1], strict=False):
        parts = vectors @ held.mT
        x_var, g_var = np.vecdot(parts, parts)
        gain[1:] += x_var * (1 - 1 / variance) + g_var * (1 - variance)
    errors = pair[0] + pair[1]
    total = np.vdot(errors, errors)
    losses = np.maximum(total - gain.cumsum(), ROUNDING * total)
    rank = int((losses + LEAST_GAIN * losses.min() * np.arange(width + 1)).argmin())
    if not rank:
        return LowRank.none(pair.shape[2]), float(losses[0])
    return (fits[2:] or _directions([pair], width))[0].leading(rank), float(losses[rank])


def _standardised(cloud: Cloud, scale: Floats | float) -> Floats:
    """The points `x` and the gradients `g`, centred and scaled so that `x.T @ x` is a covariance."""
    pair, size = centred_rows(np.array(cloud)), len(cloud.points) ** 0.5
    pair[0] /= scale * size
    pair[1] *= scale / size
    return pair


def _subspace(pair: Floats, width: int) -> Floats:
    """Columns that span the extreme eigenvectors of `Cov x - Cov g`.

    Sampling noise cancels in the difference, along every direction that already fits.
    """
    (x, g), basis = pair, np.random.default_rng(0).standard_normal((pair.shape[2], width))
    for _ in range(POWER_ITERATIONS):
        basis = np.linalg.qr(x.T @ (x @ basis) - g.T @ (g @ basis))[0]
    return basis


def _directions(pairs: list[Floats], width: int) -> list[_Directions]:
    """For each pair, the eigenpairs of the `C` that solves `C Cov(g) C = Cov(x)`, in a subspace so wide."""
    bases = [_subspace(pair, width) for pair in pairs] if width < pairs[0].shape[2] else []
    if bases:
        pairs = [pair @ basis for pair, basis in zip(pairs, bases, strict=True)]
    covariances = np.array([pair.mT @ pair for pair in pairs])
    diagonals = covariances.reshape(-1, width * width)[:, :: width + 1]
    diagonals += RIDGE + RELATIVE_RIDGE * diagonals.sum(1, keepdims=True)
    # With Cov x = L L' and Cov g = R R', and R' L = U S V', the solution is F F' for F = L V / sqrt(S).
    left, right = np.linalg.cholesky(covariances).swapaxes(0, 1)
    _, singular, turn = np.linalg.svd(right.mT @ left)
    factor = left @ turn.mT / np.sqrt(singular)[:, None]
    variances, vectors = np.linalg.eigh(factor @ factor.mT)
    variances = np.maximum(variances, RELATIVE_RIDGE * variances[:, -1:])
    found = []
    for k, order in enumerate((-np.abs(np.log(variances))).argsort()):
        rows = vectors[k].T[order]
        found.append(_Directions(as_floats(rows @ bases[k].T if bases else rows), variances[k, order]))
    return found
