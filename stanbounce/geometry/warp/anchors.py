"""Closing a funnel exactly on zero or on one of its pivots, as most hierarchical priors do.

An error in the place where a funnel closes grows without limit down the neck, in units of its width. So no
estimate is good enough for the depths that warm-up has not seen, but a guess that is exactly right is. A
wrong guess is off by a few of the narrowest widths seen, and is dropped once deeper draws contradict it.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from stanbounce.compilation.decorators import Floats
from stanbounce.geometry.warp.parents import Layout
from stanbounce.geometry.warp.transform import Warp, features_of
from stanbounce.geometry.whitening import Whitening

NEAR = 5.0  # The most that a guess may differ from the fitted shift, in widths of the funnel.
LEAST_TAPER = 4.0  # A coordinate is in a funnel if its scale varies by this factor.


def anchored(warp: Warp, outer: Whitening, warped: Floats, layout: Layout) -> tuple[Warp, NDArray[np.bool_]]:
    """The warp with such shifts where they are near the fitted ones, and the coordinates that have them."""
    features = features_of(warped[:, warp.parents])
    scale = np.exp(features @ warp.log_scale)
    guesses = np.array([_shift_onto(pivot, outer, layout) for pivot in (None, *layout.pivots)])
    errors = np.array([np.abs(features @ (warp.shift - guess) / scale).max(0) for guess in guesses])
    allowed = np.ones(warp.shift.shape, bool)  # A parent depends on earlier parents only.
    allowed[:, warp.parents] = np.arange(len(allowed))[:, None] <= 2 * np.arange(len(warp.parents))
    errors[np.any((guesses != 0) & ~allowed, axis=1)] = np.inf
    held = (errors.min(0) < NEAR) & (scale.max(0) > LEAST_TAPER * scale.min(0))
    shift = np.where(held, guesses[errors.argmin(0), :, np.arange(len(held))].T, warp.shift)
    offset = warp.offset + allowed * (np.linalg.pinv(features) @ (features @ (warp.shift - shift) / scale))
    return replace(warp, shift=shift, offset=offset), held


def _shift_onto(pivot: int | None, outer: Whitening, layout: Layout) -> Floats:
    """The shift that puts every coordinate of a point at the pivot's value, or at zero."""
    shift = np.zeros((1 + 2 * len(layout.parents), len(outer.scale)))
    shift[0] = -outer.centre
    if pivot is not None:
        shift[0] += outer.centre[pivot]
        shift[1 + 2 * layout.parents.index(pivot)] = outer.scale[pivot]
    return shift / outer.scale
