"""A soft constraint on a sum of latent values, such as the one that centres a spatial field.

It adds `c a a'` to `Q`, where `a` marks the members. That would fill the factor, so the factor leaves it out.
With `b = L^-1 a` and `y = L^-1 h`, the position is instead moved along `b` before the solve:

    z - b (r b'y + r b'z / (1 + shrink)),    r = 1 / (1 / c + b'b),    shrink = sqrt(r / c)
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stanbounce.compilation.decorators import Floats, Integers, compiled, private_zeros
from stanbounce.compilation.vectors import fill
from stanbounce.geometry.conditional.factor import Factor
from stanbounce.geometry.map import Cloud, Density

FEWEST_MEMBERS = 24  # A shorter variable can afford to be dense.
EXACT = 1e-6  # The relative error within which two responses are the same.
_PRECISION, _R, _SHRINK, _B_Y, _B_Z, _MOVE = range(6)


class NativePin(NamedTuple):
    columns: Integers
    direction: Floats  # `b`, and a spare place for the row of `h`.
    position: Floats  # `z`
    numbers: Floats


@dataclass(frozen=True)
class Pin:
    columns: Integers  # Of the factor.
    precision: float

    def native(self, count: int) -> NativePin:
        size, numbers = count + 1 if len(self.columns) else 0, private_zeros(_MOVE + 1)
        numbers[_PRECISION] = self.precision
        return NativePin(self.columns, private_zeros(size), private_zeros(size), numbers)


NONE = Pin(np.empty(0, np.uint32), 0.0)


class SoftSum(NamedTuple):
    members: Integers
    precision: float

    def removed(self, cloud: Cloud, density: Density) -> tuple[Cloud, Density]:
        """The model without this constraint."""

        def push(points: Floats) -> Floats:
            found = np.zeros(points.shape)
            found[..., self.members] = self.precision * points[..., self.members].sum(-1, keepdims=True)
            return found

        return (
            Cloud(cloud.points, cloud.gradients + push(cloud.points)),
            density._replace(gradient=lambda points: density.gradient(points) + push(points)),
        )


def find_soft_sum(cloud: Cloud, density: Density) -> SoftSum | None:
    """In the longest variable that has one. Moving a member then pushes most others alike, anywhere."""
    for members in sorted(density.variables, key=len, reverse=True):
        if len(members) < FEWEST_MEMBERS:
            break
        if first := _common_response(cloud, density, members, -1):
            second = _common_response(cloud, density, members, 0)
            if second and abs(second.precision / first.precision - 1) < EXACT:
                return first
    return None


def _common_response(cloud: Cloud, density: Density, members: Integers, draw: int) -> SoftSum | None:
    probe, moved = cloud.points[draw].copy(), members[len(members) // 2]
    probe[moved] += (step := cloud.points[:, moved].std())
    response = (cloud.gradients[draw] - density.gradient(probe))[members] / step
    precision = float(np.median(response))
    if not (precision > 0 and np.mean(np.abs(response / precision - 1) < EXACT) > 0.5):
        return None
    return SoftSum(members[np.abs(response) > EXACT * precision], precision)


@compiled
def prepare(pin: NativePin, native: Factor) -> None:
    """What depends on the factor alone. The row of `h` gathers `-b'y` as `b` is solved for."""
    b, squares = pin.direction, 0.0
    fill(b, 0.0)
    for j in pin.columns:
        b[j] = 1.0
    for j in range(len(native.latent)):
        b[j] *= native.factor[native.starts[j]]
        squares += b[j] * b[j]
        for a in range(native.starts[j] + 1, native.starts[j + 1]):
            b[native.rows[a]] -= native.factor[a] * b[j]
    pin.numbers[_R] = 1.0 / (1.0 / pin.numbers[_PRECISION] + squares)
    pin.numbers[_SHRINK] = math.sqrt(pin.numbers[_R] / pin.numbers[_PRECISION])
    pin.numbers[_B_Y] = -b[len(native.latent)]


@compiled
def _along(pin: NativePin, native: Factor, vector: Floats) -> float:
    total = 0.0
    for j in range(len(native.latent)):
        total += pin.direction[j] * vector[native.latent[j]]
    return total


@compiled
def forward(pin: NativePin, native: Factor, vector: Floats) -> float:
    """Returns the log Jacobian."""
    r, shrink = pin.numbers[_R], pin.numbers[_SHRINK]
    pin.numbers[_B_Z] = _along(pin, native, vector)
    pin.numbers[_MOVE] = r * (pin.numbers[_B_Y] + pin.numbers[_B_Z] / (1.0 + shrink))
    for j in range(len(native.latent)):
        pin.position[j] = vector[native.latent[j]]
        vector[native.latent[j]] -= pin.numbers[_MOVE] * pin.direction[j]
    return math.log(shrink)


@compiled
def invert(pin: NativePin, native: Factor, vector: Floats) -> None:
    r, shrink, b_y = pin.numbers[_R], pin.numbers[_SHRINK], pin.numbers[_B_Y]
    b_z = (_along(pin, native, vector) + (1.0 - shrink * shrink) * b_y) / shrink
    for j in range(len(native.latent)):
        vector[native.latent[j]] += r * (b_y + b_z / (1.0 + shrink)) * pin.direction[j]


@compiled
def pull_back(pin: NativePin, native: Factor, gradient: Floats) -> None:
    """Adds to the derivatives by the factor's entries. The solve for `b` is undone column by column."""
    r, shrink, b, pulls = pin.numbers[_R], pin.numbers[_SHRINK], pin.direction, native.solution_pulls
    share, by_move = r / (1.0 + shrink), -_along(pin, native, gradient)
    by_squares = 0.5 * r + by_move * (
        0.5 * share * share * shrink * pin.numbers[_B_Z] - r * pin.numbers[_MOVE]
    )
    pulls[len(native.latent)] = -by_move * r
    for j in range(len(native.latent) - 1, -1, -1):
        first, own = native.starts[j], native.latent[j]
        pull = (
            by_move * share * pin.position[j] + 2.0 * by_squares * b[j] - pin.numbers[_MOVE] * gradient[own]
        )
        gradient[own] += by_move * share * b[j]
        for a in range(first + 1, native.starts[j + 1]):
            pull -= native.factor[a] * pulls[native.rows[a]]
            native.factor_pulls[a] -= pulls[native.rows[a]] * b[j]
        native.factor_pulls[first] -= pull * b[j]
        pulls[j] = pull * native.factor[first]
