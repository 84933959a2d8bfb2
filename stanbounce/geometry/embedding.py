"""Putting a fit to a few coordinates among all of them, when the rest are standard normal already."""

from dataclasses import replace

import numpy as np

from stanbounce.compilation.decorators import Floats, Integers
from stanbounce.geometry.diagonal import Diagonal
from stanbounce.geometry.low_rank import LowRank
from stanbounce.geometry.map import Map
from stanbounce.geometry.warp.parents import Layout
from stanbounce.geometry.warp.transform import Warp
from stanbounce.geometry.whitening import Whitening


def embedded(whitening: Whitening, members: Integers, dimension: int) -> Whitening:
    """It acts on the members, and leaves the other coordinates as they are."""

    def spread(values: Floats, rest: float = 0.0) -> Floats:
        whole = np.full((*values.shape[:-1], dimension), rest)
        whole[..., members] = values
        return whole

    def widened(map_: Map) -> Map:
        if isinstance(map_, Diagonal):
            return Diagonal(spread(map_.centre), spread(map_.scale, 1.0))
        if isinstance(map_, LowRank):
            return replace(map_, directions=spread(map_.directions))
        assert isinstance(map_, Warp)
        tables = map_.shift, map_.log_scale, map_.offset, map_.skew, map_.tail
        shift, log_scale, offset, skew, tail = map(spread, tables)
        return Warp(members[map_.parents], shift, log_scale, offset, skew, tail, map_.reach)

    return Whitening(tuple(map(widened, whitening.maps)))


def embedded_layout(layout: Layout, members: Integers) -> Layout:
    parents, pivots = (tuple(members[list(own)].tolist()) for own in (layout.parents, layout.pivots))
    return Layout(parents, layout.funnel, pivots)
