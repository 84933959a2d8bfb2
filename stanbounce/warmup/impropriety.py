"""Showing that a posterior is improper, by a line along which its density has no finite integral.

One such line through a point in general position is a proof, since the lines beside it are alike. It is
followed as far as floating point allows, so that a prior, however wide, has its chance to fall.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stanbounce.compilation.decorators import Floats, Integers
from stanbounce.dynamics.chain import ChainState
from stanbounce.errors import SamplingError
from stanbounce.targets.base import Target
from stanbounce.warmup.laplace import MAX_HESSIAN
from stanbounce.warmup.pilot import Pilot
from stanbounce.warmup.probing import Outline, Prober, Probing, parameter_names, unit_whitening
from stanbounce.warmup.search.rounding import is_beyond_rounding

FAR = 30.0  # Chains on an improper posterior drift further than this. No line is tried for those that do not.
RUNAWAY = 1e6  # The same, where a far evaluation could take minutes, and for a costlier search for a ridge.
IMPROPER_STEPS = 8  # In a draw, once the draws are known to mean nothing.
EXTREME = 1e100  # A distance beyond which no proper prior could still be flat.
DISTANCES = np.concatenate([2.0 ** np.arange(10), 2.0 ** np.arange(10, 338, 4)])  # To beyond `EXTREME`.
ROUNDING = 1e-13  # Of a log density, relative to its size and to the change that rounding the point makes.
SHARP, BLURRED = 0.01, 100.0  # Errors within which a log density is trusted, and beyond which it is useless.
LEVEL_STEPS = 3  # The last trusted ones, over which the density must not fall.
FIRST_LOOK = 16.0  # How many times further out than a chain a line is tried, before it is followed.
FLAT = 1e-9  # A curvature this small, beside the largest, may be none.
# On a log scale, the gamma functions of a dispersion or of degrees of freedom turn to noise beyond these.
LAST_SMOOTH = np.array([16.0, 20.0, 24.0, 28.0, 48.0])


@dataclass(frozen=True)
class Endless:
    state: ChainState
    coordinates: Integers  # Those that move along such lines.


@dataclass(frozen=True)
class FollowLines(Probing):
    points: Floats  # Where the chains have got to.
    outline: Outline
    columns: int  # Of the parameters, among the outputs.

    result = Endless

    def probe(self, prober: Prober, rng: np.random.Generator) -> Endless:
        far = RUNAWAY if prober.handle.may_stall else FAR
        if not np.abs(self.points).max() > far:
            return Endless(self.state, np.empty(0, np.int64))
        lines, furthest = Lines(prober, self.columns), self.points[np.abs(self.points).max(1).argmax()]
        found = [axis for point, axis in self._far_axes(far) if lines.is_endless_axis(point, axis)]
        found = found or lines.endless_oblique(furthest, far)
        if not found and (size := np.abs(furthest).max()) > RUNAWAY:
            # So far out, rounding can hide a ridge that is plain nearer in.
            found = lines.endless_oblique(furthest / size * FAR**2, FAR)
        return Endless(self.state, np.array(found, np.int64))

    def _far_axes(self, far: float) -> Iterator[tuple[Floats, int]]:
        """The furthest coordinate of each parameter, if it is far."""
        for owner in np.unique(self.outline.owners):
            sizes = np.abs(self.points) * (self.outline.owners == owner)
            chain, axis = np.unravel_index(sizes.argmax(), sizes.shape)
            if sizes[chain, axis] > far:
                yield self.points[chain], int(axis)


def improper_note(target: Target, pilot: Pilot) -> str:
    """Empty if it is proper, or if no chain is far out."""
    points = np.clip([state.point for state in pilot.states], -(EXTREME**3), EXTREME**3)
    if target.walls is not None or not np.abs(points).max() > FAR:
        return ""
    columns = sum(variable.n_columns for variable in target.variables if variable.block == "parameters")
    if not len(coordinates := pilot.ask(FollowLines, points, pilot.outline, columns).coordinates):
        return ""
    names = named(target, coordinates)
    return (
        f"The posterior is improper: its density does not fall, however far {names} may move, so the draws "
        f"mean nothing. Give {names} a proper prior. The usual causes are a parameter that the model does "
        "not use, parameters that the data cannot tell apart, and outcomes that a predictor separates."
    )


def named(target: Target, coordinates: Sequence[int] | Integers) -> str:
    """Their parameters, such as `a, b and c`."""
    names = parameter_names(target)
    *others, last = (names[owner] for owner in np.unique(Outline.of(target).owners[coordinates]))
    return f"{', '.join(others)} and {last}" if others else last


class Profile(NamedTuple):
    """The log density at the first `DISTANCES` along a line, and its rounding errors."""

    heights: Floats
    errors: Floats

    @property
    def is_sharp(self) -> bool:
        return int(np.count_nonzero(self.errors < SHARP)) > LEVEL_STEPS

    @property
    def end(self) -> float:
        return float(DISTANCES[len(self.heights) - 1])

    @property
    def trusted_end(self) -> float:
        return float(DISTANCES[np.flatnonzero(self.errors < SHARP)[-1]])

    @property
    def falls(self) -> bool:
        """Only on a line that was followed to the very end is a fall as slow as `1 / distance` none."""
        distances = DISTANCES[: len(self.heights)]
        heights = self.heights + np.log(distances) * (self.trusted_end > EXTREME)
        steps = -np.diff(heights) > self.errors[1:] + self.errors[:-1] + ROUNDING
        return bool(steps[np.searchsorted(distances, self.trusted_end) - LEVEL_STEPS :].any())


class Lines:
    def __init__(self, prober: Prober, columns: int) -> None:
        self.prober, self._columns = prober, np.arange(columns)

    def is_endless_axis(self, point: Floats, axis: int) -> bool:
        """On the side where `point` is."""
        direction = np.sign(point) * (np.arange(len(point)) == axis)
        return self._is_endless(point, direction) or self._rises_into_noise(point, direction)

    def endless_oblique(self, point: Floats, far: float) -> list[int]:
        """The coordinates of a line straight outwards, as under separation, or else along a level ridge."""
        outwards = np.where(np.abs(point) > far, point, 0.0)
        for direction in (outwards, None):
            direction = self._ridge(point) if direction is None else direction
            if self._is_endless(point, direction := direction / np.abs(direction).max()):
                return np.flatnonzero(np.abs(direction) > 1 / RUNAWAY).tolist()
        return []

    def _is_endless(self, point: Floats, direction: Floats) -> bool:
        if not np.isfinite(direction).all():
            return False
        foot, reached = _foot(point, direction)
        here, further = self.prober(foot + np.outer([reached, FIRST_LOOK * reached], direction))[0]
        if np.inf > here - further > np.log(FIRST_LOOK) + 1 + ROUNDING * FIRST_LOOK * reached:
            return False
        line = self._profile(foot, direction)
        if not line.is_sharp or line.falls:
            return False
        if line.errors[-1] > BLURRED or line.end > EXTREME:
            return line.trusted_end > RUNAWAY
        # Another parameter near overflow may have put this one's whole mass out of reach.
        tame = self._profile(np.clip(foot, -FAR, FAR), direction)
        return self._is_extreme(foot, foot + line.end * direction) and not (tame.is_sharp and tame.falls)

    def _profile(self, foot: Floats, direction: Floats) -> Profile:
        """For as long as there is a density to speak of."""
        heights, errors = [], []
        for point in foot + np.outer(DISTANCES, direction):
            height, gradient = self.prober(point)
            if not np.isfinite(height):
                break
            heights.append(float(height))
            errors.append(ROUNDING * (abs(height) + np.abs(point * gradient) @ (direction != 0)))
            if errors[-1] > BLURRED:
                break
        return Profile(np.array(heights), np.array(errors))

    def _is_extreme(self, foot: Floats, end: Floats) -> bool:
        """Whether a line ended because a constrained value was about to overflow, and not at a wall."""
        try:
            first, last = np.abs(
                self.prober.handle.outputs(np.array([foot, end]), self._columns, 0, 0).values
            )
        except SamplingError:
            return False
        return bool(np.any(np.abs(np.log(last / first)) > np.log(EXTREME)))

    def _rises_into_noise(self, point: Floats, direction: Floats) -> bool:
        """Whether the density of a positive parameter is flat for as long as it can be computed."""
        foot, reached = _foot(point, direction)
        if reached > 2 * LAST_SMOOTH[-1]:
            return False
        points = foot + np.outer(LAST_SMOOTH, direction)
        slopes = np.diff(self.prober(points[:-1])[0]) / np.diff(LAST_SMOOTH[:-1])
        return bool(np.all(np.abs(slopes - 1) < SHARP * 10)) and is_beyond_rounding(
            self.prober, unit_whitening(len(point)), *points[-2:]
        )

    def _ridge(self, point: Floats) -> Floats:
        """The part of `point` along which the gradient does not change, among its largest coordinates."""
        most = MAX_HESSIAN * (4 if np.abs(point).max() > RUNAWAY else 1)
        axes = np.argsort(-np.abs(point), kind="stable")[:most]
        steps = np.zeros((len(axes), len(point)))
        steps[np.arange(len(axes)), axes] = lengths = np.maximum(1e-3, ROUNDING * np.abs(point[axes]))
        gradients = self.prober(np.vstack([point, point + steps]))[1][:, axes]
        hessian, direction = (gradients[1:] - gradients[0]) / lengths[:, None], np.zeros(len(point))
        scale = np.sqrt(np.abs(hessian).max(0)) + 1 / EXTREME
        if not np.isfinite(hessian).all():
            return direction
        left, curvatures, right = np.linalg.svd(hessian / np.outer(scale, scale))
        flat = curvatures <= FLAT * curvatures[0]
        direction[axes] = right[flat] @ (scale * point[axes]) @ right[flat] / scale
        if flat.any():  # A Newton step from far along it corrects what finite differences got wrong.
            direction /= np.abs(direction).max()
            ends = _foot(point, direction)[0] + np.outer([RUNAWAY, 2 * RUNAWAY], direction)
            change = np.diff(self.prober(ends)[1][:, axes], axis=0)[0] / RUNAWAY / scale
            direction[axes] -= np.nan_to_num(
                change @ left[:, ~flat] / curvatures[~flat] @ right[~flat] / scale
            )
        return direction


def _foot(point: Floats, direction: Floats) -> tuple[Floats, float]:
    """Where a line through `point` passes the origin, and how far back that is.

    It is moved a little, since a chain deep in a funnel may have been rounded to the very axis.
    """
    reached = float(point @ direction / (direction @ direction))
    foot = point - reached * direction
    return foot + np.cos(np.arange(len(point))) / RUNAWAY, reached
