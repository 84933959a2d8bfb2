"""Finding non-centred series: random walks, autoregressions and seasonal sums, written in their innovations.

Moving one innovation changes the gradient of each earlier one, through the states that both reach. Those
changes obey the series' own recursion, backwards: `y[i] = sum over k of phi[k] y[i + k]`.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from stanbounce.compilation.decorators import Floats, Integers, as_floats
from stanbounce.geometry.conditional import recursion
from stanbounce.geometry.conditional.frame import Frame
from stanbounce.geometry.conditional.recursion import Recursion
from stanbounce.geometry.conditional.scale_laws import Law, record_scales
from stanbounce.geometry.conditional.tape import Op, Recorder, narrow

SHORTEST = 24  # A shorter series can afford to be dense.
MAX_ORDER = 12  # A year of months.
GAP = 2  # The likelihood may tie a state to this many before it.
SPARE_ROWS = 3  # Equations beyond the unknowns, which show that a recursion is exact.
MOST_CANDIDATES = 40  # Coordinates that are tried as parents of the coefficients.
EXACT, ROUNDING = 1e-6, 1e-8
SAMPLES, SPREAD = 16, 0.7  # Of the parents, for the laws of the coefficients.


class _Shape(NamedTuple):
    coefficients: Floats  # `phi`
    first: float  # The first innovation's scale, against the others'. A stationary start has a larger one.


def find_recursion(frame: Frame, draws: Floats, recorder: Recorder) -> tuple[Recursion, list[int]]:
    """The step, and the parents that it reads. `draws` are in the frame."""
    scaling, variables = frame.scaling, frame.density.variables
    short = [own[scaling.priors[own] == 0] for own in variables if len(own) < SHORTEST]
    free = np.concatenate([np.empty(0, np.int64), *short])
    candidates = np.setdiff1d(free, scaling.parents)[:MOST_CANDIDATES]
    parts, parents = [], []
    for members, scale in _alike(frame):
        # A walk may be anchored at its end. Read the wrong way, it can pass for one of a higher order.
        both_ways = (_Prober(frame, draws, own) for own in (members, members[::-1]))
        order, prober = min(((p.order(), p) for p in both_ways), key=lambda pair: pair[0] or np.inf)
        if not order:
            continue
        own = [parent for parent in candidates.tolist() if prober.depends_on(parent, order)]
        if found := _laws(prober, own, order, recorder):
            parts.append(_terms(prober.members.reshape(-1, prober.length), scale, *found, recorder))
            parents += own
            parents += [parent for parent, reach in scaling.reaches.items() if np.isin(members[-1], reach)]
    if not parts or any(np.isin(parents, part[0]).any() for part in parts):
        return recursion.NONE, []
    *indices, coefficients = map(np.concatenate, zip(*parts, strict=True))
    fields: Any = [*map(narrow, indices), coefficients]
    return Recursion(*fields), parents


def _alike(frame: Frame) -> Iterator[tuple[Integers, int]]:
    """The long runs of a variable's members that share a scale, each with its node."""
    plain = frame.scaling.priors > 0
    plain[frame.rows] = plain[frame.columns] = False
    for members in frame.density.variables:
        nodes, counts = np.unique(frame.diagonal[members[plain[members]]], return_counts=True)
        for node in nodes[counts >= SHORTEST]:
            yield members[plain[members] & (frame.diagonal[members] == node)], int(node)


class _Prober:
    def __init__(self, frame: Frame, draws: Floats, members: Integers) -> None:
        self.frame, self.point, self.members = frame, draws[-1], members
        self.step, self.length = float(np.median(draws[:, members].std(0))), len(members)

    def response(self, place: int, point: Floats) -> Floats:
        """Of the members before one that is moved. What is only rounding is zero."""
        probes = np.tile(point, (2, 1))
        probes[1, self.members[place]] += self.step
        before, after = self.frame.gradients(probes)[:, self.members[:place]]
        return np.where(np.abs(after - before) > ROUNDING * np.abs(before).max(), after - before, 0.0)

    def order(self) -> int:
        """Zero if there is no recursion. It also finds the length, where several series lie end to end."""
        count = len(self.members)
        if np.count_nonzero(self.response(SHORTEST - 1, self.point)) <= GAP + SPARE_ROWS:
            return 0
        divisors = (size for size in range(GAP + SPARE_ROWS, count) if count % size == 0)
        self.length = next((size for size in divisors if not self.response(size, self.point).any()), count)
        orders = range(1, min(MAX_ORDER, (self.length - GAP - SPARE_ROWS - 2) // 2) + 1)
        if self.length < SHORTEST:
            return 0
        return next((order for order in orders if self.shape(order, self.point)), 0)

    def shape(self, order: int, point: Floats) -> _Shape | None:
        changes = self.response(2 * order + GAP + SPARE_ROWS + 1, point)[:-GAP]
        windows = sliding_window_view(changes, order + 1)
        if not (np.isfinite(changes).all() and windows[1:, 0].any()):
            return None
        coefficients = np.linalg.lstsq(windows[1:, 1:], windows[1:, 0])[0]
        errors = windows[1:, 1:] @ coefficients - windows[1:, 0]
        if not np.linalg.norm(errors) < EXACT * np.linalg.norm(windows[1:, 0]):
            return None
        expected = windows[0, 1:] @ coefficients
        clear = abs(expected) > EXACT * np.abs(changes).max() and changes[0] * expected > 0
        return _Shape(as_floats(coefficients), float(changes[0] / expected) if clear else 1.0)

    def depends_on(self, parent: int, order: int) -> bool:
        moved = self.point.copy()
        moved[parent] += SPREAD
        shapes = self.shape(order, self.point), self.shape(order, moved)
        return all(shapes) and not np.allclose(*(np.append(*shape) for shape in shapes), atol=10 * EXACT)  # type: ignore[misc]


def _laws(
    prober: _Prober, parents: list[int], order: int, recorder: Recorder
) -> tuple[list[Law], int] | None:
    """Each coefficient as a combination of nodes, and the node of the first innovation's extra scale."""
    samples = np.tile(prober.point, (SAMPLES + 4 * len(parents) if parents else 2, 1))
    samples[:, parents] += SPREAD * np.random.default_rng(0).standard_normal((len(samples), len(parents)))
    shapes = [prober.shape(order, sample) for sample in samples]
    usable = [shape for shape in shapes if shape]
    samples = samples[[shape is not None for shape in shapes]]
    if len(usable) <= len(shapes) / 2:
        return None
    # A coefficient has no bound, two bounds or one.
    values = samples[:, parents]
    design = np.column_stack([np.ones(len(values)), values, np.tanh(values / 2), np.exp(values)])
    coefficients = np.array([shape.coefficients for shape in usable])
    fitted = np.linalg.lstsq(design, coefficients)[0]
    if not np.abs(design @ fitted - coefficients).max() < 100 * EXACT:
        return None
    nodes = [
        recorder.one,
        *parents,
        *(recorder.apply(Op.TANH, {parent: 0.5}) for parent in parents),
        *(recorder.apply(Op.EXP, {parent: 1.0}) for parent in parents),
    ]
    laws = [{node: c for node, c in zip(nodes, own, strict=True) if c} for own in _rounded(fitted.T).tolist()]
    logs = np.log([[shape.first] for shape in usable])
    if np.ptp(logs) < 100 * EXACT:
        return laws, recorder.apply(Op.EXP, {recorder.one: float(_rounded(logs.mean(0))[0])})
    return laws, int(record_scales(samples, logs, [parents], recorder)[0])


def _rounded(values: Floats) -> Floats:
    """To a thousandth where they are that close, since a small error in a recursion reaches every state."""
    return np.where(np.abs(values - values.round(3)) < 100 * EXACT, values.round(3), values)


def _terms(runs: Integers, scale: int, laws: list[Law], first: int, recorder: Recorder) -> list[np.ndarray]:
    """The fields of a `Recursion`. `runs` has a row for each series."""
    scales = np.full(runs.shape, scale)
    scales[:, 0] = recorder.product(scale, first)
    terms = [
        (runs[:, lag:].ravel(), runs[:, :-lag].ravel(), node, coefficient)
        for lag, law in enumerate(laws, 1)
        for node, coefficient in law.items()
    ]
    rows, *rest = map(np.concatenate, zip(*(np.broadcast_arrays(*term) for term in terms), strict=True))
    order = np.argsort(rows if runs[0, 0] < runs[0, 1] else -rows, kind="stable")
    return [runs.ravel(), scales.ravel(), rows[order], *(part[order] for part in rest)]
