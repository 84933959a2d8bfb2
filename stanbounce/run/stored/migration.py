"""Reading the kernels of formats 1 to 9. `Whitening.from_stored` knows the maps of format 1."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any, TypeVar

import numpy as np

from stanbounce.dynamics.kernel import Kernel
from stanbounce.files.records import from_arrays
from stanbounce.geometry.clusters import Clusters
from stanbounce.geometry.mixture import Component

_Record = TypeVar("_Record")


def read_record(kind: type[_Record], stored: Mapping[str, Any]) -> _Record:
    """A warp's `parents` were its `hubs`, and `LowRank` was `Stretch`."""
    arrays = {
        key.replace(".hubs", ".parents"): np.array("LowRank")
        if key.endswith(".kind") and value == "Stretch"
        else value
        for key, value in stored.items()
    }
    record: Any = from_arrays(kind, arrays)
    return _with_blocks(record, arrays) if isinstance(record, Kernel) else record


def _with_blocks(kernel: Any, arrays: Mapping[str, Any]) -> Any:
    """Up to format 6 there was one block of clusters. Then each was a `family` of the mixture's components.

    They were whitened, which holds for one mode alone. Beside others, a family stays in the mixture.
    """
    families = np.array([arrays.get(f"components.{i}.family", 0) for i in range(len(kernel.components))])
    if kernel.other_modes:
        return kernel
    if count := int(arrays.get("hops.count", 0)):
        block = replace(from_arrays(Clusters, arrays, "hops."), whitened=True)
        return replace(kernel, clusters=(block,), jumps=count)
    if not families.any():
        return kernel
    own, *blocks = (tuple(compress(kernel.components, families == family)) for family in np.unique(families))
    jumps = max(1, kernel.jumps // (1 + len(blocks)))
    return replace(kernel, components=own, clusters=tuple(map(_block, blocks)), jumps=jumps)


def _block(family: Sequence[Component]) -> Clusters:
    coordinates = np.flatnonzero(family[0].shape.directions.any(0))
    roots = np.array([own.shape.directions[:, coordinates].T * own.shape.stretch for own in family])
    weights, centres = np.array([own.weight for own in family]), np.array([own.centre for own in family])
    return Clusters(coordinates, weights, centres[:, coordinates], np.linalg.cholesky(roots @ roots.mT), True)
