"""What a program gives at some points when nothing optimises it, and whether a model agrees with that.

The reference is stanc's plain translation, run statement by statement in stanli's interpreter. It has no
gradients, so a model's are compared with its differences. And it keeps the constants that Stan drops, so
log densities are compared up to one constant.
"""

import math
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stanbounce.stan.backends import embedded
from stanbounce.stan.backends.bridgestan import Floats, Instance, StanError
from stanbounce.stan.backends.failures import has_location
from stanbounce.stan.backends.sandbox import RefusedError
from stanbounce.stan.program import density_as_output as moving
from stanbounce.stan.program.branches import varying_conditions
from stanbounce.stan.program.passes import reference_passes
from stanbounce.stan.program.reader import Outline

Evaluate = Callable[[Floats], Floats]  # Gives the outputs, or the log density and then any gradient.

RADII = (1.0, 0.3, 2.0, 0.1, 4.0, 1.0, 0.01, 2.0)  # Of the points, in turn.
FEWEST, STRAIGHT, MOST = 2, 5, 48  # Points with a value: always, without branches, and with them.
SECONDS = 0.1  # After which no more than the fewest are sought.
SLOPES = 8  # Points at which the gradient is compared.
# Errors, as shares. Stan's own gradients of some distribution functions are only approximate.
ROUNDING, SOLVER_ERROR, SLOPE_ERROR = 1e-9, 1e-3, 1e-4
STEP = 1e-5
LOOP_PASSES = 1000  # Of a `while`, beyond one for each character of the data.
NEGLIGIBLE = -1e12  # A log density that cannot be told from no density.
_LACKING = ("log_mix",) * 2  # In the interpreter, which would say so only when it got there.


class Point(NamedTuple):
    at: Floats
    value: Floats | None  # None where the program throws.
    direction: Floats


def interpreted(outline: Outline, part: str, data_json: str, seed: int) -> tuple[Instance, Evaluate]:
    """For the "density" or the "outputs". The instance has two more parameters than the program."""
    move = moving.density_as_output if part == "density" else moving.outputs_alone
    passes = reference_passes(LOOP_PASSES + len(data_json), move)
    instance = embedded.bind(
        outline.code, data_json, seed, embedded.Form("reference", False, (), passes, _LACKING)
    )[1]
    if "MIR interpreter" not in instance.printed:
        raise RefusedError("the reference was compiled")
    first = instance.n_parameters - 2

    def density(point: Floats) -> Floats:
        jacobian = instance.density(np.append(point, [0, 0]))[0]
        return instance.generate(np.append(point, [jacobian, moving.ON]))[[first + 2]]

    def outputs(point: Floats, seed: int = 1) -> Floats:
        return np.delete(
            instance.generate(np.append(point, [0, 0]), seed), range(first, first + moving.ADDED)
        )

    return instance, density if part == "density" else outputs


def evaluator(instance: Instance, part: str) -> Evaluate:
    return instance.generate if part == "outputs" else lambda at: np.append(*instance.density(at, quiet=True))


def least_seconds(evaluate: Evaluate, points: Iterable[Floats]) -> float:
    seconds = []
    for point in points:
        with suppress(StanError):
            started = time.perf_counter()
            evaluate(point)
            seconds.append(time.perf_counter() - started)
    return min(seconds, default=0.0)


class Reference:
    """`rejections` has what the program threw. What stanli lacks raises `RefusedError`."""

    def __init__(self, outline: Outline, dimension: int, evaluate: Callable[..., Floats]) -> None:
        self._evaluate, self._error = evaluate, SOLVER_ERROR if outline.solves else ROUNDING
        self._known: dict[bytes, Floats | None] = {}
        self.rejections: list[str] = []
        self.points: list[Point] = []
        wanted = MOST if outline.find("?", "reject") or varying_conditions(outline) else STRAIGHT
        rng, started, count = np.random.default_rng(0), time.thread_time(), 0
        for number, radius in enumerate(np.resize(RADII, MOST if dimension else 1), 1):
            at, direction = rng.uniform(-1, 1, (2, dimension))
            while (
                (value := self._value(radius * at)) is None and self._was(moving.SATURATED) and radius > 1e-6
            ):
                radius /= 4
            if value is not None or not (self._was(moving.GAVE_UP) or self._was(moving.SATURATED)):
                self.points.append(Point(radius * at, value, direction))
            count += (
                value is not None
                and not (len(value) and value[0] <= NEGLIGIBLE)
                and not np.isnan(value[:1]).any()
            )
            self.seconds = (time.thread_time() - started) / number
            if count >= (wanted if number * self.seconds < SECONDS else FEWEST):
                break
        self.is_enough = count >= (FEWEST if dimension else 1)

    def _was(self, cause: str) -> bool:
        return cause in self.rejections[-1]

    def _value(self, point: Floats) -> Floats | None:
        if (key := point.tobytes()) not in self._known:
            try:
                self._known[key] = self._evaluate(point)
            except StanError as cause:
                if embedded.is_refusal(str(cause)):
                    raise RefusedError(embedded.reason(str(cause))) from None
                self._known[key] = None
                self.rejections.append(str(cause))
        return self._known[key]

    def time(self, evaluate: Evaluate) -> float:
        return least_seconds(evaluate, [point.at for point in self.points if point.value is not None][:3])

    def output_differences(self, outputs: Evaluate) -> set[str]:
        """What differs: "support", "argument", "value" or "stream". The last is in random values alone."""
        found = set()
        for point in self.points:
            value = _or_none(outputs, point.at)
            if value is None or point.value is None or value.shape != point.value.shape:
                found |= set() if value is point.value else {_kind_of_failure(outputs, point.at)}
            elif (wrong := ~_are_close(value, point.value, 10 * self._error)).any():
                others = (_or_none(partial(self._evaluate, seed=seed), point.at) for seed in range(2, 10))
                is_random = any(o is None or not (wrong := wrong & (o == point.value)).any() for o in others)
                found.add("stream" if is_random else "value")
                if not is_random:
                    break
        return found

    def density_differences(self, density: Evaluate) -> set[str]:
        """What differs: "support", "argument", "value" or "gradient"."""
        found, offsets = set[str](), list[tuple[float, float, Point]]()
        for point in self.points:
            both = _or_none(density, point.at), point.value
            value, expected = (-math.inf if v is None or not math.isfinite(v[0]) else v[0] for v in both)
            if both[0] is None or min(value, expected) < NEGLIGIBLE:
                found |= (
                    {_kind_of_failure(density, point.at)} if max(value, expected) > NEGLIGIBLE / 10 else set()
                )
                continue
            is_affordable = len(offsets) < min(SLOPES, 1 + SECONDS / (10 * self.seconds))
            if is_affordable and np.isfinite(both[0]).all() and not self._has_slope(point, both[0][1:]):
                found.add("gradient")
            offsets.append((abs(expected), value - expected, point))
        for size, offset, point in offsets:
            _, least, base = min(offsets, key=lambda entry: entry[0])
            excess = abs(offset - least) - self._error * (1 + size + abs(least))
            if excess > 0 and "value" not in found and not excess < self._noise(point) + self._noise(base):
                found.add("value")
        return found

    def are_alike(self, first: Evaluate, second: Evaluate) -> bool:
        """Whether the second gives what the first does, wherever that is a value of any weight."""
        for point in self.points:
            found = _or_none(first, point.at)
            if found is not None and len(found) and found[0] > NEGLIGIBLE and not np.isinf(found).any():
                expected = _or_none(second, point.at)
                if expected is None or not _are_close(found, expected, 100 * self._error).all():
                    return False
        return self.is_enough

    def _along(self, point: Point, *steps: float) -> list[float]:
        values = (self._value(point.at + step * point.direction) for step in steps)
        return [math.nan if value is None else float(value[0]) for value in values]

    def _noise(self, point: Point) -> float:
        """A bound on the rounding error, from differences that a smooth function would all but lack."""
        return 10 * float(np.abs(np.diff(self._along(point, *(1e-9 * np.arange(7))), 2)).max())

    def _has_slope(self, point: Point, gradient: Floats) -> bool:
        """True also where the differences do not settle, as at a kink, a jump or a wall."""
        slope, scale = gradient @ point.direction, 1 + np.abs(gradient * point.direction).sum()
        errors = []
        for step in (STEP, 10 * STEP, STEP / 10):
            above, below = self._along(point, step, -step)
            errors.append((above - below) / (2 * step) - slope)
            if not abs(errors[-1]) > max(SLOPE_ERROR, self._error) * scale + 1e-15 * abs(above) / step:
                return True
        return bool(np.abs(errors).min() < 10 * np.ptp(errors))


def _kind_of_failure(evaluate: Evaluate, point: Floats) -> str:
    """It is an "argument" that one of Stan's functions refuses, or else another "support"."""
    try:
        evaluate(point)
    except StanError as cause:
        return "argument" if ", but must be" in str(cause) and not has_location(str(cause)) else "support"
    return "support"


def _or_none(evaluate: Evaluate, point: Floats) -> Floats | None:
    with suppress(StanError):
        return evaluate(point)
    return None


def _are_close(found: Floats, expected: Floats, error: float) -> NDArray[np.bool_]:
    """The error is a share of each value, with a little more for those that are small beside the rest."""
    largest = np.abs(expected[np.isfinite(expected)]).max(initial=1.0)
    return np.isclose(found, expected, error, 1e-4 * error * largest, equal_nan=True)
