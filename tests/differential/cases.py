"""Whole programs with real Stan's values, and the comparison of any evaluator with them."""

import json
import random
import re
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .generator import random_piece
from .pieces import CONTEXTS, DATA_JSON, DIMENSION, Piece

HERE = Path(__file__).parent
STORED = HERE / "values.json"
STORED_SEEDS = range(150)
THROWS = "throws"
AGREED, DIFFERENT, FALSE_ERROR = "agreed", "silently different", "false error"
SHIFTED = "shifted"  # `~` dropped other constants than in Stan: the same posterior, but another lp__.
DENSITY_TOLERANCE, GRADIENT_TOLERANCE = 1e-8, 1e-6


class Case(NamedTuple):
    """At each point, an expected value is a list of numbers, THROWS, or None for no comparison."""

    name: str  # The piece's, a slash, and the context.
    code: str
    data: str
    points: list  # Unconstrained.
    densities: list  # The log density without constants and with the Jacobian, then `projections(gradient)`.
    outputs: list  # The first column after the parameters', which is `r`.


class Verdict(NamedTuple):
    outcome: str
    detail: str = ""


def _uniform(seed, n):
    rng = random.Random(seed)
    return np.array([2 * rng.random() - 1 for _ in range(n)])


def make_points(seed):
    """Four points inside the branch around a piece, in pairs of opposite signs, and one outside."""
    near, far = _uniform(seed, 2 * DIMENSION).reshape(2, -1)
    sizes = np.abs(_uniform(f"{seed}, sizes", 2 * DIMENSION)).reshape(2, -1)
    points = np.array([near, -2 * np.sign(near) * sizes[0], 4 * far, -3.5 * np.sign(far) * sizes[1], near])
    points[:, 0] = 3.2, 3.9, 4.4, 3.6, -0.8
    return points.round(5).tolist()


def with_theta(points, dimension):
    return [point + (1.5 * _uniform(str(point), dimension - DIMENSION)).tolist() for point in points]


def projections(gradient):
    weights = _uniform("projections", 2 * len(gradient)).reshape(-1, 2)
    with np.errstate(all="ignore"):
        return (np.asarray(gradient) @ (weights + 0.5 * np.sign(weights))).tolist()


@cache
def snippets():
    """The pieces in snippets/*.txt, whose form README.md gives."""
    found = {}
    for path in sorted(HERE.glob("snippets/*.txt")):
        for name, text in re.findall(r"^(\w+):(.*(?:\n .*)*)", path.read_text("utf-8"), re.MULTILINE):
            lines = [line.strip() for line in text.strip().splitlines()]
            functions = "\n".join(line[1:].strip() for line in lines if line.startswith(">"))
            body = "\n".join(line for line in lines if not line.startswith((">", "theta:")))
            theta = [part.strip() for x in lines if x.startswith("theta:") for part in x[6:].split(" as ")]
            piece = Piece(f"{path.stem}.{name}", body, functions, tuple(theta))
            assert piece.name not in found, piece.name
            found[piece.name] = piece
    return found


def piece_named(name):
    return snippets().get(name) or random_piece(int(name.removeprefix("random")))


def stored_pieces():
    return [*snippets().values(), *map(random_piece, STORED_SEEDS)]


@cache
def read_values(path=STORED):
    return json.loads(Path(path).read_text("utf-8"))


def case_named(name, path=STORED):
    piece_name, context = name.split("/")
    piece, values = piece_named(piece_name), read_values(path)
    entry, points = values["pieces"][piece_name], values["points"]
    if entry["digest"] != piece.digest:
        raise ValueError(f"{piece_name} has changed since its values were recorded. Run make_values.py.")
    code, place = piece.program(context)
    empty = values["empty"]
    densities = empty[:-1] if place == "generated quantities" else entry["density"]
    outputs = entry.get("outputs", [None] * 4) if place != "model" else [None] * 4
    if piece.parameter:
        return Case(name, code, DATA_JSON, with_theta(points, entry["dimension"])[:-1], densities, outputs)
    if context == "branch":
        skipped = [0] if place != "model" else None
        return Case(name, code, DATA_JSON, points, [*densities, empty[-1]], [*outputs, skipped])
    return Case(name, code, DATA_JSON, points[:-1], densities, outputs)


def case_names(path=STORED, contexts=CONTEXTS, rotate=False):
    """Of every piece in each of these contexts that can hold it, or with `rotate` in one of them by turns."""
    for number, name in enumerate(read_values(path)["pieces"]):
        legal = [context for context in piece_named(name).contexts if context in contexts]
        for context in [legal[number % len(legal)]] if rotate and legal else legal:
            yield f"{name}/{context}"


def cases(path=STORED, contexts=CONTEXTS, rotate=False):
    return (case_named(name, path) for name in case_names(path, contexts, rotate))


def agree(expected, found, strictness=1.0):
    """Of a value and any projections of its gradient. Those are not compared where Stan's are not finite."""
    if THROWS in (expected, found):
        return expected == found
    expected, found = np.array(expected, float), np.array(found, float)
    tolerance = strictness * DENSITY_TOLERANCE
    if not np.isclose(found[0], expected[0], tolerance, tolerance, equal_nan=True):
        return False
    if len(expected) == 1 or not np.isfinite(expected).all():
        return True
    error = np.abs(found[1:] - expected[1:]).max()
    return bool(error <= strictness * GRADIENT_TOLERANCE * (1 + np.abs(expected[1:]).max()))


def _has_no_density(value):
    """A sampler treats an exception, NaN and minus infinity alike."""
    return value == THROWS or not float(value[0]) > -np.inf


def _attempt(evaluate, point):
    try:
        return evaluate(np.array(point)), ""
    except Exception as error:
        return THROWS, f" {error!r}"


def _faults(what, case, expected_values, evaluate, same):
    for number, (point, expected) in enumerate(zip(case.points, expected_values, strict=True)):
        if expected is not None:
            found, message = _attempt(evaluate, point)
            if not same(expected, found):
                detail = f"{what} at point {number}: Stan {expected}, here {found}{message}"
                yield Verdict(FALSE_ERROR if found == THROWS else DIFFERENT, detail)


def _density_faults(case, density_fn):
    def density(point, shift=0.0):
        value, gradient = density_fn(point)
        return [float(value) - shift, *projections(gradient)]

    def same(expected, found):
        return agree(expected, found) or (_has_no_density(expected) and _has_no_density(found))

    faults = list(_faults("density", case, case.densities, density, same))
    pairs = zip(case.points, case.densities, strict=True)
    finite = [
        (abs(float(value[0])), point, value[0])
        for point, value in pairs
        if value and not _has_no_density(value)
    ]
    if faults and len(finite) > 1 and re.search("~|_lup[dm]f", case.code):
        _, point, expected = min(finite)
        found, _ = _attempt(density, point)
        shift = 0.0 if _has_no_density(found) else found[0] - float(expected)
        if not any(_faults("density", case, case.densities, lambda point: density(point, shift), same)):
            return [Verdict(SHIFTED, f"by {shift:.6g}")]
    return faults


def compare(case, density_fn, outputs_fn):
    """The worst that is found at the case's points.

    `density_fn(point)` gives the log density and its gradient. `outputs_fn(point)` gives a row of parameters,
    transformed parameters and generated quantities. Either raises where the program throws, or may be None.
    """
    faults = _density_faults(case, density_fn) if density_fn else []
    if outputs_fn:
        faults += _faults("output", case, case.outputs, lambda x: [float(outputs_fn(x)[DIMENSION])], agree)
    order = [DIFFERENT, FALSE_ERROR, SHIFTED]
    return min(faults, key=lambda verdict: order.index(verdict.outcome), default=Verdict(AGREED))
