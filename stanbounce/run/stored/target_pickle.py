"""How a run of format 1 knows its target: by the hash of the pickle that the release of that format made."""

import copyreg
import hashlib
import io
import pickle
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from stanbounce.stan.model import Model
from stanbounce.stan.source import Source
from stanbounce.stan.variables import Variable
from stanbounce.targets.factors import FactorTarget
from stanbounce.targets.gaussian import Quadratic, TruncatedGaussian
from stanbounce.targets.logistic import LogisticRegression
from stanbounce.targets.stan import StanTarget

# The attributes that these had, in their order. Any that they have gained are left out.
_ATTRIBUTES = {
    Model: "name backend stan_file data_file data_json _source built",
    Source: "code origins",
    Variable: "name block kind shape n_columns fields",
    StanTarget: "model name dimension variables concurrent",
    Quadratic: "precision centre pull walls",
    TruncatedGaussian: "name dimension variables quadratic walls concurrent",
    LogisticRegression: "_design _outcomes name dimension variables _prior_precision",
    FactorTarget: "_parts _part_of _coordinates _starts _users _user_starts name dimension variables "
    "concurrent",
}
# A Gaussian that had been sampled was pickled with the first few of these, which it had worked out.
_CACHED = ("diagonal", "least_eigenvalue", "mode", "conditional_scale")

_ROUNDINGS = 256  # Units in the last place, by which another processor's eigenvalue may differ.
_EIGENVALUE = b"least_eigenvalue" + pickle.BINFLOAT


def had_pickle_hash(target: Any, expected: str) -> bool:
    for count in range(len(_CACHED) + 1):
        with suppress(pickle.PicklingError, AttributeError, TypeError, ValueError, RecursionError):
            _Pickler(file := io.BytesIO(), _CACHED[:count]).dump(target)
            if expected in _hashes(file.getvalue()):
                return True
    # A target that could not be pickled was known by its outline alone.
    outline = repr((target.name, target.dimension, target.variables))
    return hashlib.sha256(outline.encode()).hexdigest() == expected


def _hashes(pickled: bytes) -> Iterator[str]:
    """Its own, and then those that it would have had with its eigenvalue rounded otherwise."""
    yield hashlib.sha256(pickled).hexdigest()
    head, name, rest = pickled.rpartition(_EIGENVALUE)
    if name and len(rest) >= 8:
        start, bits = hashlib.sha256(head + name), int.from_bytes(rest[:8])
        for other in range(max(0, bits - _ROUNDINGS), min(bits + _ROUNDINGS, 1 << 64)):
            digest = start.copy()
            digest.update(other.to_bytes(8) + rest[8:])
            yield digest.hexdigest()


class _Pickler(pickle.Pickler):
    def __init__(self, file: io.BytesIO, cached: tuple[str, ...]) -> None:
        super().__init__(file, protocol=4)
        self.fast, self._cached = True, cached  # No memo, which depends on which equal objects are shared.

    def reducer_override(self, value: Any) -> Any:
        kind = type(value)
        if kind not in _ATTRIBUTES:
            return NotImplemented
        state = value.__getstate__()
        kept = {name: state[name] for name in _ATTRIBUTES[kind].split() if name in state}
        if kind is Quadratic:
            kept |= {name: getattr(value, name) for name in self._cached}
        return copyreg.__newobj__, (kind,), kept  # type: ignore[attr-defined]
