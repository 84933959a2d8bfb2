"""Moments over the rows of a matrix, or of each in a stack.

Each is a matrix product, since NumPy's own reductions walk a narrow matrix one short row at a time.
"""

import numpy as np

from stanbounce.compilation.decorators import Floats


def row_mean(values: Floats) -> Floats:
    count = values.shape[-2]
    return np.ones(count) @ values / count


def centred_rows(values: Floats) -> Floats:
    return values - row_mean(values)[..., None, :]


def row_variance(values: Floats) -> Floats:
    deviations = centred_rows(values)
    deviations *= deviations
    return row_mean(deviations)
