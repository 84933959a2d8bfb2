"""Knowing a target by what it holds, whatever its class is called and wherever that lives."""

import hashlib
from collections.abc import Iterator, Mapping, Set
from functools import cached_property
from typing import Any

import numpy as np

from stanbounce.stan.model import Model
from stanbounce.targets.factors import FactorTarget
from stanbounce.targets.gaussian import Quadratic, TruncatedGaussian
from stanbounce.targets.logistic import LogisticRegression
from stanbounce.targets.matrix import is_operator, is_sparse
from stanbounce.targets.stan import StanTarget

# What defines each built-in. Stored runs hold hashes of these, so an entry may never change.
_CONTENT: dict[type, Any] = {
    Model: lambda model: (model.fingerprint["program"], model.fingerprint["data"]),
    StanTarget: lambda target: target.model,
    Quadratic: lambda quadratic: (quadratic.precision, quadratic.centre, quadratic.pull, quadratic.walls),
    TruncatedGaussian: lambda target: ("truncated Gaussian", target.quadratic),
    LogisticRegression: lambda target: (
        "logistic",
        target._design,
        target._outcomes,
        target._prior_precision,
    ),
    FactorTarget: lambda target: (
        "factors",
        target._parts,
        target._part_of,
        target._starts,
        target._coordinates,
    ),
}
_PROBE_DIGITS = 6  # Of an operator's product. The later ones may depend on the machine.


def content_hash(target: Any) -> str:
    digest = hashlib.sha256()
    for piece in _pieces(target, ()):
        digest.update(piece.encode() if isinstance(piece, str) else piece)
    return digest.hexdigest()


def _pieces(value: Any, within: tuple[int, ...]) -> Iterator[Any]:
    """Text and buffers that spell out `value`. `within` has its holders, in case it holds them."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | float | complex | str | bytes):
        yield f"{value!r},"
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        stored = np.ascontiguousarray(value, "<f8" if value.dtype.kind == "f" else "<i8")
        yield from (f"{stored.dtype.kind}{value.shape}", stored.reshape(-1).data)
    elif id(value) not in within:
        yield "("
        for part in _parts(value):
            yield from _pieces(part, (*within, id(value)))
        yield ")"


def _parts(value: Any) -> Any:
    if type(value) in _CONTENT:
        return [_CONTENT[type(value)](value)]
    if isinstance(value, list | tuple):
        return value
    if isinstance(value, Mapping):
        return sorted(value.items(), key=lambda item: content_hash(item[0]))
    if isinstance(value, Set):
        return sorted(map(content_hash, value))
    if isinstance(value, np.ndarray):
        return value.shape, value.ravel().tolist()
    if hasattr(value, "__qualname__"):  # A function or a class, such as a choice of link.
        return [] if isinstance(value, type) else [value.__name__]
    if is_sparse(value):
        rows = value.tocsr()
        return rows.shape, rows.indptr, rows.indices, rows.data
    if is_operator(value) and len(getattr(value, "shape", ())) == 2:
        return [_probe(value)]
    return _state(value)


def _probe(operator: Any) -> Any:
    """An operator is known by what it does to one vector, since it may be nothing but code."""
    product = np.asarray(
        operator.matvec(np.cos(np.arange(1.0, operator.shape[1] + 1) ** 2)), np.float64
    ).ravel()
    largest = np.abs(product).max() or 1.0
    return f"{largest:.{_PROBE_DIGITS}e}", np.rint(product / largest * 10**_PROBE_DIGITS) + 0.0


def _state(value: Any) -> list[Any]:
    """What any other object would pickle, without its class and without what it has merely cached."""
    try:
        _, arguments, state, *items = [*value.__reduce_ex__(4), None][:5]
    except (TypeError, ValueError, AttributeError):  # Such as a lock, or an open file.
        return []
    if isinstance(state, dict):
        cached = {k for k in state if isinstance(getattr(type(value), str(k), None), cached_property)}
        state = {name: part for name, part in state.items() if name not in cached}
    return [arguments, state, [list(some) for some in items if some is not None]]
