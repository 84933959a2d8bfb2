"""Reading the kernels of formats 1 to 6. `Whitening.from_stored` knows the maps of format 1."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from stanbounce.dynamics.kernel import Kernel
from stanbounce.files.records import from_arrays
from stanbounce.geometry.clusters import Clusters
from stanbounce.geometry.mixture import Component

_Record = TypeVar("_Record")


def read_record(kind: type[_Record], stored: Mapping[str, Any]) -> _Record:
    """A warp's `parents` were its `hubs`, `LowRank` was `Stretch`, and clusters had their own proposal."""
    arrays = {
        key.replace(".hubs", ".parents"): np.array("LowRank")
        if key.endswith(".kind") and value == "Stretch"
        else value
        for key, value in stored.items()
    }
    record: Any = from_arrays(kind, arrays)
    if isinstance(record, Kernel) and (count := int(arrays.get("hops.count", 0))):
        clusters = Clusters(*(arrays[f"hops.{name}"] for name in Clusters._fields))
        dimension = len(record.blocks)
        own = record.components or (Component.core(0, 1.0, dimension),)
        more = clusters.components(arrays["hops.coordinates"], dimension, 4 * own[0].weight)
        record = replace(record, components=own + more, jumps=count)
    return record
