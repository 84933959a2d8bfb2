"""A few rows of large data, on which a program is checked in place of them all."""

from typing import Any

import numpy as np

from stanbounce.stan.backends.trial import Sample
from stanbounce.stan.data.numbers import to_json
from stanbounce.stan.sizes import Sizes

MANY_ROWS, ROWS = 5000, 1000


def sample_of(sizes: Sizes) -> Sample | None:
    """Each large count that sizes some data is cut down, with those data, and indices that it bounds."""
    declarations, data = sizes.outline.declarations["data"], dict(sizes.data)
    counts = {
        size: data[size]
        for declared in declarations
        for size in declared.sizes
        if isinstance(data.get(size), int) and data[size] > MANY_ROWS
    }
    for declared in declarations:
        value = ROWS if declared.name in counts else data[declared.name]
        value = _cut(value, [counts.get(size, 0) for size in declared.sizes])
        if declared.kind == "int" and declared.constraint_words() & counts.keys():
            value = np.where(np.greater(value, ROWS), np.subtract(value, 1) % ROWS + 1, value)
        data[declared.name] = value
    return Sample(to_json(data), ROWS / max(counts.values())) if counts else None


def _cut(value: Any, lengths: list[int]) -> Any:
    if not any(lengths):
        return value
    rows = np.linspace(0, lengths[0] - 1, ROWS, dtype=int) if lengths[0] else range(len(value))
    if isinstance(value, np.ndarray) and not any(lengths[1:]):
        return value[rows]
    return [_cut(value[row], lengths[1:]) for row in rows]
