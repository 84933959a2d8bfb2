"""Looking for modes that the chains missed, by climbs from more starts.

Four chains all pick the same one of two equal modes in one run out of eight, and seldom find a minor one.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import zip_longest
from typing import Any

import numpy as np

from stanbounce.compilation.decorators import Floats, Integers
from stanbounce.dynamics.chain import ChainState, open_stream
from stanbounce.dynamics.potential import Phase, evaluate_at, new_phase
from stanbounce.geometry.map import LatentMap
from stanbounce.geometry.mixture import locate
from stanbounce.geometry.whitening import Whitening
from stanbounce.targets.base import Handle
from stanbounce.warmup.jobs import Job
from stanbounce.warmup.probing import Prober
from stanbounce.warmup.rounding import is_beyond_rounding
from stanbounce.warmup.stages.approach import MAX_HESSIAN
from stanbounce.warmup.stages.frames import fit_at_summit, frame_of, free_coordinates
from stanbounce.warmup.stages.lbfgs import Climber

SCREENED = 32  # Scattered points that a job evaluates, of four kinds.
# The range of their distances, and the noise on those that follow a pattern.
RADII, JITTER = (1.5, 12.0), 0.2
_RADII, _SIGNS = np.geomspace(*RADII, SCREENED // 4), np.resize([-1.0, 1.0], (SCREENED // 4, 1))
LONGEST_CLIMB, LONGEST_FINISH = 60, 150  # Iterations.
ROUGH_GAIN, FINE_GAIN = 0.3, 1e-3  # A climb ends when a few iterations gain less.
# A summit is new if every fit gives it this much too little log density, and 3 spreads more.
UNEXPLAINED = 3.0
# A summit this far below the draws, and 1 more a dimension, is too low for any volume to help.
HOPELESS = 20.0
LEAST_SHARE = 2e-4  # Of the probability. A smaller mode would hold less than one of the default draws.
CHECKS = 24  # Draws from a summit's Gaussian, to see how well it fits.


@dataclass(frozen=True)
class Landmark:
    """A mode as the search knows it."""

    whitening: Whitening
    log_mass: float  # The typical log ratio of the density to the whitening's Gaussian, without its constant.
    discrepancy: float  # The spread of that ratio.

    @classmethod
    def of(cls, whitening: Whitening, draws: Floats, log_density: Floats) -> "Landmark":
        ratios = cls(whitening, 0.0, 0.0).log_ratio(draws, log_density)
        if not np.isfinite(ratios).any():
            return cls(whitening, float(np.median(log_density)) + whitening.log_volume(), np.inf)
        ratios = ratios[np.isfinite(ratios)]
        spread = float(ratios.std())
        # At draws from the posterior, the typical log ratio is too high by about half its variance.
        return cls(whitening, float(np.median(ratios)) - min(spread, 1.0) * spread / 2, spread)

    @cached_property
    def tolerance(self) -> float:
        """The spread counts for no more than a log density's own, or a poor fit would explain all."""
        return UNEXPLAINED + 3 * min(self.discrepancy, np.sqrt(len(self.whitening.scale)) + 1)

    def log_ratio(self, points: Floats, log_density: Floats) -> Floats:
        """Beyond the typical one. It is infinite where the whitening has no position for a point."""
        positions, log_jacobian = locate(self.whitening, points)
        ratio = log_density + log_jacobian + 0.5 * np.vecdot(positions, positions) - self.log_mass
        return np.fmin(ratio, np.inf)

    def explains(self, points: Floats, log_density: Any) -> Any:
        return self.log_ratio(points, log_density) < self.tolerance


@dataclass(frozen=True)
class Summit:
    landmark: Landmark  # From the curvature there.
    state: ChainState  # There, with a random stream of its own.


@dataclass(frozen=True)
class Summits:
    state: ChainState
    found: tuple[Summit, ...]


@dataclass(frozen=True)
class Search(Job):
    """The chain stays where it is."""

    state: ChainState
    known: tuple[Landmark, ...]  # The leading mode first.
    turn: int  # Among the jobs of a run. The first also starts at zero, where a prior's spike would be.
    starts: int
    allowance: int  # Evaluations after which no more climbs are begun.
    scatters: bool  # Whether it may look far beyond Stan's own starts.
    shrink: float = 1.0  # Of those.

    result = Summits

    def __call__(self, handle: Handle) -> Summits:
        rng, prober = open_stream(self.state.stream), Prober(handle, len(self.state.point))
        found: list[Summit] = []
        if len(self._free) > MAX_HESSIAN:
            return Summits(self.state, ())
        with np.errstate(all="ignore"):
            potential = prober.potential_under(self._frame) if self._outer else prober.potential
            climber, phase = Climber(potential, len(self.state.point)), new_phase(len(self.state.point))
            for climbs, start in enumerate(self._starts(prober, rng)):
                if climbs > 1 and prober.evaluations > SCREENED + self.allowance:
                    break
                known = [*self.known, *(summit.landmark for summit in found)]
                has_density = evaluate_at(potential, phase, start)
                summit = self._summit(prober, climber, phase, known, rng) if has_density else None
                prober.forgive()
                found += [summit] if summit else []
        return Summits(prober.charge(self.state, rng), tuple(found))

    @cached_property
    def _outer(self) -> LatentMap | None:
        """Half the jobs go without it where they can, since the latent values may have modes of their own."""
        alone = self.turn % 2 and len(self.state.point) <= MAX_HESSIAN
        return None if alone else self.known[0].whitening.outer

    @cached_property
    def _frame(self) -> Whitening:
        return frame_of(self._outer, len(self.state.point))

    @cached_property
    def _free(self) -> Integers:
        return free_coordinates(self._frame)

    @cached_property
    def _floor(self) -> float:
        """The height in the frame below which a summit is hopeless."""
        state = self.state
        log_jacobian = locate(self._frame, state.point).log_jacobian if self._outer else 0.0
        return float(state.log_density + log_jacobian - HOPELESS - len(state.point))

    def _starts(self, prober: Prober, rng: np.random.Generator) -> list[Floats]:
        """The densest of many scattered points alternate with Stan's own starts, whatever their density.

        One evaluation rules out a point that has just the density that a known mode gives it.
        """
        usual = np.array([prober.handle.initial_point(rng, None, self.shrink) for _ in range(self.starts)])
        positions = points = np.concatenate([usual, self._scattered(rng)]) if self.scatters else usual
        if self._outer:
            positions = np.zeros(points.shape)
            positions[:, self._free] = points[:, self._free]
            points = self._frame.to_points(positions)
        log_density, _ = prober(points)
        heights = log_density + locate(self._frame, points).log_jacobian if self._outer else log_density
        ratios = np.array([landmark.log_ratio(points, log_density) for landmark in self.known])
        tolerances = np.array([[landmark.tolerance] for landmark in self.known])
        explained = (np.abs(ratios) < tolerances).any(0) | (log_density == -np.inf)
        surprising, order = ~((ratios < tolerances).any(0) | explained), (-heights).argsort()
        scattered = order[(order >= len(usual)) & surprising[order]]
        turns = zip_longest(scattered[: self.starts], np.flatnonzero(~explained[: len(usual)]))
        starts = [positions[i] for pair in turns for i in pair if i is not None]
        return [np.zeros(points.shape[1]), *starts] if self.turn == 0 else starts

    def _scattered(self, rng: np.random.Generator) -> Floats:
        """In wide boxes, with coordinates that move together, at the chain's mirror image, and around it."""
        shape, whitening = (SCREENED // 4, len(self.state.point)), self.known[0].whitening
        radii = rng.permuted(_RADII)[:, None] * rng.uniform(0.8, 1.25, (shape[0], 1))
        mirrors = -rng.uniform(0.2, 1.6, (shape[0], 1))
        return np.concatenate(
            [
                radii * rng.uniform(-1, 1, shape),
                _SIGNS * radii + JITTER * rng.standard_normal(shape),
                mirrors * self.state.point + JITTER * rng.standard_normal(shape),
                whitening.to_points(2 * radii * rng.standard_normal(shape)),
            ]
        )

    def _summit(
        self,
        prober: Prober,
        climber: Climber,
        phase: Phase,
        known: list[Landmark],
        rng: np.random.Generator,
    ) -> Summit | None:
        scale = np.ones(len(phase.point))

        def is_new() -> bool:
            return -phase.potential[0] > self._floor and not any(
                landmark.explains(phase.point, phase.log_density[0]) for landmark in known
            )

        for gain, iterations in ((ROUGH_GAIN, LONGEST_CLIMB), (FINE_GAIN, LONGEST_FINISH)):
            if not (climber.climb(phase, scale, gain, iterations) and is_new()):
                return None
        if is_beyond_rounding(
            prober, self._frame, self._frame.to_positions(self.state.point), phase.position
        ):
            return None
        whitening = fit_at_summit(prober, self._frame, phase, scale)
        log_mass = -float(phase.potential[0]) + whitening.log_volume()
        if not log_mass > known[0].log_mass + math.log(LEAST_SHARE):
            return None
        positions = rng.standard_normal((CHECKS, len(scale)))
        ratios = prober(whitening.to_points(positions))[0] + 0.5 * (positions**2).sum(1)
        stream = rng.integers(0, 2**64, 4, np.uint64) | np.uint64(1)
        state = replace(self.state.moved_to(phase, rng, 0), stream=stream, evaluations=0)
        return Summit(Landmark(whitening, log_mass, float(np.nan_to_num(ratios.std(), nan=np.inf))), state)
