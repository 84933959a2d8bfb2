"""Exact bouncy dynamics on all the latent values at once, given the covariance between traits."""

from typing import Any, NamedTuple

import numpy as np

from stanbounce.compilation.decorators import Floats, compiled_entry
from stanbounce.compilation.dispatch import by_type


class Motion(NamedTuple):
    """A state of the dynamics. The continuous traits have no velocity."""

    values: Floats  # (tip, trait)
    velocity: Floats
    inertia: Floats


@by_type
def flow(dynamics: Any, motion: Motion, precision: Floats, time: float, rng: np.random.Generator) -> int:
    """Change `motion` by `time`, under this precision between traits. Counts bounces, but not walls."""
    raise NotImplementedError


@compiled_entry
def travel(dynamics: Any, motion: Motion, precision: Floats, time: float, rng: np.random.Generator) -> int:
    """`flow`, for Python."""
    return flow(dynamics, motion, precision, time, rng)


def launch(values: Floats, binary: np.ndarray, zigzag: bool, rng: np.random.Generator) -> Motion:
    """`values` themselves, with a new velocity and inertia."""
    velocity = rng.standard_normal(values.shape)
    if zigzag:
        velocity = np.copysign(1.0, velocity)
    inertias = len(values) * int(binary.sum()) if zigzag else 1
    return Motion(values, velocity * binary, rng.standard_exponential(inertias))
