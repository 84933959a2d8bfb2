"""The maps for a discontinuous density, from its draws.

A position passes through the bins, the smooth coordinates' own maps, the marginals of the rough ones, and a
regression on the rough ones. Each is fitted to what the later ones leave.
"""

from dataclasses import dataclass, replace

import numpy as np

from stanbounce.compilation.decorators import Floats, Integers
from stanbounce.dynamics.chain import ChainState
from stanbounce.geometry.binned import Binned, fit_binned
from stanbounce.geometry.draws import Draws
from stanbounce.geometry.latent import fit_conditionals
from stanbounce.geometry.map import Cloud, Map
from stanbounce.geometry.marginals import fit_marginals
from stanbounce.geometry.regression import Regression, fit_regression
from stanbounce.geometry.selection import Fitted, refit, with_structure
from stanbounce.geometry.subspace import Subspace
from stanbounce.geometry.whitening import Whitening
from stanbounce.warmup.candidates.discontinuous.detection import Jumps
from stanbounce.warmup.candidates.trajectories import travel_time_for
from stanbounce.warmup.candidates.transports import PLACING_DRAWS, POOR_FISHER, Structure
from stanbounce.warmup.chains import QUARTER_TURN
from stanbounce.warmup.pilot import Pilot, Seen
from stanbounce.warmup.probing import Outline, Prober, Probing

# Slight errors in many terms add up. So the regression, or the bins, are kept only if, in this many turns,
# the rough coordinates move this share as far as they do without them.
TRIED_TURNS, LEAST_SHARE = 300, 0.8
MOST_BINNED, MOST_SHIFTED = 4, 10_000  # The rough and the smooth coordinates, for which there are bins.
RANGE = 10.0  # Of a coordinate, in the scales of a logistic that covers it.


@dataclass(frozen=True)
class Maps:
    jumps: Jumps
    smooth: Integers
    inner: Fitted  # For the smooth coordinates.
    outer: tuple[Map, ...]
    travel_time: float = QUARTER_TURN
    binned: Binned | None = None

    @classmethod
    def first(cls, jumps: Jumps, points: Floats, scale: Floats) -> "Maps":
        """From a few points, and a rough scale for each coordinate."""
        smooth = np.setdiff1d(np.arange(len(scale)), jumps.coordinates)
        inner = Fitted(Whitening.diagonal(points[0, smooth], scale[smooth]), np.inf, None)
        places = points[:, jumps.coordinates]
        lower, upper = np.minimum(jumps.lower, places.min(0)), np.maximum(jumps.upper, places.max(0))
        jumps, even = replace(jumps, lower=lower, upper=upper), np.linspace(lower, upper, 64)
        even = np.random.default_rng(0).permutation(even)[None]
        return cls(jumps, smooth, inner, (fit_marginals(jumps.coordinates, even, *_ranges(jumps)),))

    @property
    def whitening(self) -> Whitening:
        subspace = Subspace(self.smooth, self.inner.whitening) if len(self.smooth) else None
        return Whitening.of(self.binned, subspace, *self._outer().maps)

    def refitted(self, seen: Seen, history: Seen, pilot: Pilot, outline: Outline | None) -> "Maps":
        """The regression is fitted to the whole `history`, since it needs rare places and not their weights.

        With an `outline`, a poor fit prompts a look for latent structure.
        """
        rough, dimension = self.jumps.coordinates, seen.points.shape[2]
        points, gradients = seen.points.reshape(-1, dimension), seen.gradients.reshape(-1, dimension)
        rows = np.linspace(0, len(points) - 1, TRIED_TURNS, dtype=int)

        def better(plain: Maps, rival: Maps) -> Maps:
            tried = rough, points[rows], seen.lp.ravel()[rows]
            without, within = (pilot.ask(TryTurns, own.whitening, *tried).distance for own in (plain, rival))
            return rival if within > LEAST_SHARE * without else plain

        maps = self._with_outer(seen, None)
        if regression := fit_regression(history.points, history.gradients, rough):
            maps = better(maps, self._with_outer(seen, regression))
        if not len(self.smooth):
            return maps
        outer = maps._outer()
        found = outer.whiten(points, gradients)
        lp = seen.lp.ravel() + found.log_jacobian + 0.5 * (found.positions[:, rough] ** 2).sum(1)
        draws = Draws(Cloud(*(part[:, self.smooth] for part in found.cloud)), lp)
        inner = refit(draws, self.inner._replace(fisher=draws.under(self.inner.whitening).fisher), True)
        if outline and (inner.fisher > POOR_FISHER or (inner.layout and inner.layout.funnel)):
            latent = pilot.ask(
                FindLatent, outer, self.smooth, draws.cloud.thinned(PLACING_DRAWS).points, outline
            )
            inner = with_structure(draws, inner, latent.maps, outline.work)
        time = travel_time_for(inner.whitening, draws.under(inner.whitening).positions)
        maps = replace(maps, inner=inner, travel_time=time)
        if len(rough) > MOST_BINNED or len(self.smooth) > MOST_SHIFTED:
            return maps
        found = maps.whitening.whiten(*(values.reshape(-1, dimension) for values in history[:2]))
        return better(maps, replace(maps, binned=fit_binned(found, rough)))

    def _with_outer(self, seen: Seen, regression: Regression | None) -> "Maps":
        rough = self.jumps.coordinates
        residuals = (regression.invert(seen.points) if regression else seen.points)[:, :, rough]
        (centres, scales), shifts = _ranges(self.jumps), (residuals - seen.points[:, :, rough]).mean((0, 1))
        marginals = fit_marginals(rough, residuals, centres + shifts, scales)
        return replace(self, binned=None, outer=(marginals, regression) if regression else (marginals,))

    def _outer(self) -> Whitening:
        return Whitening.of(*self.outer, *Whitening.unit(len(self.jumps.state.point)).maps)


def _ranges(jumps: Jumps) -> tuple[Floats, Floats]:
    return (jumps.lower + jumps.upper) / 2, np.maximum(jumps.upper - jumps.lower, 1e-12) / RANGE


@dataclass(frozen=True)
class Turned:
    state: ChainState
    distance: float


@dataclass(frozen=True)
class TryTurns(Probing):
    """How far a quarter turn of one coordinate is expected to move it, in its standard deviations."""

    whitening: Whitening
    rough: Integers
    points: Floats
    lp: Floats

    result = Turned

    def probe(self, prober: Prober, _: np.random.Generator) -> Turned:
        rng = np.random.default_rng(self.state.stream)  # The same turns for each rival.
        turned = np.arange(len(self.points)), np.resize(rng.permutation(self.rough), len(self.points))
        positions, log_jacobians = self.whitening.locate(self.points)
        log_ratios = -self.lp - log_jacobians - 0.5 * positions[turned] ** 2
        positions[turned] = rng.standard_normal(len(positions))
        ends = self.whitening.to_points(positions)
        log_ratios += prober(ends)[0] + self.whitening.locate(ends)[1] + 0.5 * positions[turned] ** 2
        distances = np.abs(ends - self.points)[turned] / (self.points.std(0)[turned[1]] + 1e-300)
        return Turned(self.state, float(np.exp(log_ratios.clip(max=0)) @ distances))


@dataclass(frozen=True)
class FindLatent(Probing):
    """Among the smooth coordinates, with the rough ones held where the chain is."""

    outer: Whitening
    smooth: Integers
    positions: Floats  # Of the smooth coordinates, under `outer`.
    outline: Outline

    result = Structure

    def probe(self, prober: Prober, rng: np.random.Generator) -> Structure:
        held = self.outer.to_positions(self.state.point)

        def gradient(positions: Floats) -> Floats:
            whole = np.tile(held, (*positions.shape[:-1], 1))
            whole[..., self.smooth] = positions
            points = self.outer.to_points(whole)
            return -self.outer.whiten(points, prober(points)[1]).gradients[..., self.smooth]

        owners, gradients = self.outline.owners[self.smooth], gradient(self.positions)
        density = prober.density(replace(self.outline, owners=owners))._replace(gradient=gradient)
        inside = np.isfinite(gradients).all(axis=1)
        found = (
            fit_conditionals(Cloud(self.positions[inside], gradients[inside]), density)
            if inside.mean() > 0.5
            else []
        )
        return Structure(self.state, Whitening.of(*found))
