"""Looking for modes that the chains missed, by climbs from more starts.

Four chains all pick the same one of two equal modes in one run out of eight, and seldom find a minor one.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import count
from typing import Any

import numpy as np

from stanbounce.compilation.decorators import Floats
from stanbounce.dynamics.chain import ChainState
from stanbounce.dynamics.potential import evaluate_at, new_phase
from stanbounce.geometry.mixture import locate
from stanbounce.geometry.whitening import Whitening
from stanbounce.warmup.chains import FEW, NEGLIGIBLE, QUARTER_TURN, apart, capacity
from stanbounce.warmup.laplace import MAX_HESSIAN, fit_at, frame_of, free_coordinates
from stanbounce.warmup.lbfgs import Climber
from stanbounce.warmup.probing import Prober, Probing
from stanbounce.warmup.search.rounding import is_beyond_rounding
from stanbounce.warmup.starts import MAX_CLIMB, ROUGH_GAIN

PROBES = 64  # Scattered points that are screened at once, here and for tails.
RADII = (1.5, 12.0)  # The range of their distances.
# Of the probability, for a mode or a tail. Less would hold under one of the default draws.
LEAST_SHARE = 2e-4
MAX_MODES = 8  # Every transition maps its point through each of them.
POOR_SPREAD = 5.0  # Of the log ratio, with which a fit may be of a place that the chains should have left.
TYPICAL_DRAWS = 24  # That stand for a mode.


@dataclass(frozen=True)
class FittedMode:
    whitening: Whitening
    log_mass: float  # The typical log ratio of the density to the whitening's Gaussian, without its constant.
    spread: float  # The standard deviation of that ratio.
    draws: Floats
    lp: Floats
    extreme: Floats  # The draws with the highest ratios.
    step_size: float = 1.0  # Of leapfrog.
    travel_time: float = QUARTER_TURN
    time: float = 1.0  # The slowest autocorrelation time.
    is_mirror: bool = False  # Of the first mode, beside which its mass is then well known.

    @classmethod
    def of(cls, whitening: Whitening, draws: Floats, lp: Floats, *tuning: Any) -> "FittedMode":
        rows = np.linspace(0, len(lp) - 1, min(TYPICAL_DRAWS, capacity(draws.shape[1])), dtype=int)
        mode = cls(whitening, 0.0, math.inf, draws[rows], lp[rows], draws[:0], *tuning)
        ratios = mode.log_ratio(draws, lp)
        mode = replace(mode, extreme=draws[np.argsort(-ratios)[:4]])
        if not len(ratios := ratios[np.isfinite(ratios)]):
            return replace(mode, log_mass=float(np.median(lp)) + whitening.log_volume())
        spread = float(ratios.std())
        # At draws from the posterior, the typical log ratio is too high by about half its variance.
        return replace(mode, log_mass=float(np.median(ratios)) - min(spread, 1.0) * spread / 2, spread=spread)

    def log_ratio(self, points: Floats, log_density: Any) -> Floats:
        """Beyond the typical one. It is infinite where the whitening has no position for a point."""
        positions, log_jacobian = locate(self.whitening, points)
        return np.fmin(
            log_density + log_jacobian + 0.5 * np.vecdot(positions, positions) - self.log_mass, np.inf
        )

    @property
    def tolerance(self) -> float:
        """The spread counts for no more than a log density's own, or a poor fit would explain all."""
        return 3 + 3 * min(self.spread, math.sqrt(self.draws.shape[1]) + 1)

    def is_far(self, others: Sequence["FittedMode"]) -> bool:
        """From each of them, in more coordinates than hops could join."""
        return all(np.mean(apart(self.draws, other.draws) > 1) > FEW for other in others)

    def explains(self, points: Floats, log_density: Any) -> Any:
        return self.log_ratio(points, log_density) < self.tolerance


@dataclass(frozen=True)
class Summits:
    state: ChainState
    found: tuple[FittedMode, ...]  # Laplace approximations.
    complete: bool  # Whether the search went on until it found no more.


@dataclass(frozen=True)
class FindSummits(Probing):
    known: tuple[FittedMode, ...]  # The leading mode first.
    budget: int
    rounds: int  # In a row, that must find nothing while one mode is known,
    more_rounds: int  # and while several are.
    shrink: float  # Of the user's random starts.

    result = Summits

    def probe(self, prober: Prober, rng: np.random.Generator) -> Summits:
        """Every other round goes without the latent map if it can, as latent values may have modes too."""
        prober.limit(self.budget, self.known[0].draws)
        dimension, modes, quiet = len(self.state.point), list(self.known), 0
        outers = [modes[0].whitening.outer] + [None] * (
            bool(modes[0].whitening.outer) and dimension <= MAX_HESSIAN
        )
        frames = [frame_of(outer, dimension) for outer in outers]
        climbers = [Climber(prober, prober.potential_under(frame)) for frame in frames]
        for turn in count():
            several = any(mode.spread < 10 * POOR_SPREAD for mode in modes[1:])  # Any other is likely a neck.
            complete = quiet >= (self.more_rounds if several else self.rounds) and turn >= self.rounds
            if complete or prober.is_spent or len(modes) > MAX_MODES:
                break
            frame, climber, quiet = frames[turn % len(frames)], climbers[turn % len(frames)], quiet + 1
            # Zero is where a prior's spike would be.
            for start in [prober.approach(np.zeros(dimension))] * (turn == 0) + self._starts(
                prober, frame, modes, rng
            ):
                if summit := self._summit(climber, frame, start, modes, rng):
                    modes, quiet = [*modes, summit], 0
        return Summits(self.state, tuple(modes[len(self.known) :]), complete or quiet >= self.rounds)

    def _starts(
        self, prober: Prober, frame: Whitening, modes: list[FittedMode], rng: np.random.Generator
    ) -> list[Floats]:
        """Some of Stan's own, and the two densest of many scattered points.

        One evaluation rules out a point that has just the density that a known mode gives it.
        """
        own = 2 * min(self.rounds, 2)
        scatters = not prober.handle.may_stall  # A small radius may be there to spare a solver.
        shrink = max(self.shrink, 1.0) if scatters else self.shrink
        positions = np.array([prober.handle.initial_point(rng, None, shrink) for _ in range(own)])
        points = positions = np.concatenate([positions, self._scattered(rng)]) if scatters else positions
        if frame.outer:
            positions[:, np.setdiff1d(np.arange(points.shape[1]), free_coordinates(frame))] = 0.0
            points = frame.to_points(positions)
        log_density = prober(points)[0]
        ratios = np.array([mode.log_ratio(points, log_density) / mode.tolerance for mode in modes])
        usual = np.flatnonzero(~(np.abs(ratios[:, :own]) < 1).any(0) & np.isfinite(log_density[:own]))
        order = np.argsort(-log_density - (frame.locate(points)[1] if frame.outer else 0.0))
        surprising = order[(order >= own) & (ratios[:, order] >= 1).all(0) & np.isfinite(log_density[order])]
        return list(positions[[*usual, *surprising[:2]]])

    def _scattered(self, rng: np.random.Generator) -> Floats:
        """In boxes, with coordinates that move together, at the chain's mirror image, and around the fit.

        The nearest come first, in case time runs out.
        """
        point = self.state.point
        shape = (min(PROBES * min(self.rounds, 2) // 2, capacity(len(point))) // 4, len(point))
        radii = np.geomspace(*RADII, shape[0])[:, None] * rng.uniform(0.8, 1.25, (shape[0], 1))
        kinds = [
            radii * rng.uniform(-1, 1, shape),
            np.resize([-1.0, 1.0], (shape[0], 1)) * radii + rng.normal(0, 0.2, shape),
            -rng.uniform(0.2, 1.6, (shape[0], 1)) * point + rng.normal(0, 0.2, shape),
            self.known[0].whitening.to_points(2 * radii * rng.standard_normal(shape)),
        ]
        return np.stack(kinds, axis=1).reshape(-1, len(point))

    def _overstatement(self, climber: Climber, frame: Whitening, rng: np.random.Generator) -> float:
        """A poor fit makes its mode seem heavier, by this much, than a Laplace approximation there does."""
        start = frame.to_positions(self.known[0].draws[0])
        phase, scale = new_phase(len(start)), np.ones(len(start))
        is_defined = evaluate_at(climber.potential, phase, start)
        if not (is_defined and climber.climb(phase, scale, ROUGH_GAIN / 30, MAX_CLIMB // 2)):
            return 0.0
        log_mass = fit_at(climber.prober, frame, phase, scale, rng).log_volume() - float(phase.potential[0])
        return max(0.0, self.known[0].log_mass - log_mass)

    def _summit(
        self,
        climber: Climber,
        frame: Whitening,
        start: Floats,
        modes: list[FittedMode],
        rng: np.random.Generator,
    ) -> FittedMode | None:
        prober, phase, scale = climber.prober, new_phase(len(start)), np.ones(len(start))
        home, log_jacobian = frame.locate(self.state.point)
        height = self.state.log_density + log_jacobian
        if prober.is_spent or not evaluate_at(climber.potential, phase, start):
            return None
        for gain, iterations in ((ROUGH_GAIN, MAX_CLIMB // 5), (ROUGH_GAIN / 30, MAX_CLIMB // 2)):
            converged = climber.climb(phase, scale, gain, iterations)
            # One that goes on rising is as a rule in a funnel, but may be all that is left if nothing fits.
            hopeful = gain == ROUGH_GAIN and modes[0].spread > POOR_SPREAD and -phase.potential[0] > height
            if not ((converged or hopeful) and -phase.potential[0] > height - NEGLIGIBLE - len(start)):
                return None
            if any(mode.explains(phase.point, phase.log_density[0]) for mode in modes):
                return None
        whitening = fit_at(prober, frame, phase, scale, rng)
        log_mass = whitening.log_volume() - float(phase.potential[0])
        least, doubt = modes[0].log_mass + math.log(LEAST_SHARE), modes[0].spread ** 2 / 2
        if self.more_rounds and least - doubt < log_mass < least:
            log_mass += min(doubt, self._overstatement(climber, frame, rng))
        if not log_mass > least or is_beyond_rounding(prober, frame, home, phase.position):
            return None
        draws = np.vstack(
            [phase.point, whitening.to_points(rng.standard_normal((len(modes[0].lp), len(start))))]
        )
        mode = FittedMode(whitening, log_mass, 0.0, draws, prober(draws)[0], draws[:0])
        return replace(mode, spread=float(np.nan_to_num(mode.log_ratio(draws, mode.lp).std(), nan=np.inf)))
