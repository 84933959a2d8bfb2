"""Choosing among a linear fit, warped fits and the previous one, by their Fisher divergence on new points."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from stanbounce.geometry.draws import Draws, log_ratio_spread
from stanbounce.geometry.embedding import embedded, embedded_layout
from stanbounce.geometry.gaussian import centred, fit_gaussian
from stanbounce.geometry.map import Cloud, LatentMap
from stanbounce.geometry.warp.fit import fit_warped, with_true_pivots
from stanbounce.geometry.warp.parents import Layout, choose_layout
from stanbounce.geometry.warp.transform import Warp
from stanbounce.geometry.whitening import Whitening

FEWEST_FOR_WARP = 60
NEGLIGIBLE_FISHER = 0.02
WORTH_WARPING = 0.003  # Even so slight a skew costs a few percent of the effective draws.
EXACT = 1e-3  # The Fisher divergence of latent values that need no more fitting.
FEW_GIVEN = 12  # With more, a warp is best built up from the last one, which needs all of the coordinates.
# What an evaluation costs besides its data, in the same units: in all, and for each coordinate.
CALL_WORK, COORDINATE_WORK, WARP_WORK = 700, 6, 4
LATENT_WORK = 0.45  # The time of a latent map's unit of work, beside that of a usual model's.
# Without a conditional map, a fit is this much worse than on the draws that it could reach. That is no credit
# to a map which leaves more than this Fisher divergence, and more than this share of what is left without it.
UNSEEN_NECK, SLIGHT_FISHER, SHARE_LEFT = 2.0, 3.0, 0.6
# A map that leaves its latent values this many times the best Fisher divergence gets no fit inside it.
HOPELESS = 1e4
# Takes a Fisher divergence plus a squared discrepancy back to the usual size of a Fisher divergence.
BLEND = 0.6
EARLY_FISHER = 1 / 3  # For each dimension. From few points, a warp pays only where the linear fit is as poor.
# A first warp that leaves more of the Fisher divergence has a rival fitted.
FUNNEL_SUCCESS, FRESH_SUCCESS = 0.3, 0.5
FUNNEL_HANDICAP, WARP_HANDICAP = 0.9, 1.25
FEWEST_POINTS, USUAL_POINTS, MOST_POINTS, POINTS_PER_RANK = 128, 200, 500, 5
QUICK_NUMBERS, MOST_NUMBERS = 200_000, 1_000_000  # In a cloud: for a fit in milliseconds, and for memory.
RANK_WORK = 0.125  # For each direction and coordinate. The loop is vectorised.
# The previous fit stays only if its Fisher divergence, from few points, is under this share of the best.
KEPT_FIT_RATIO = 0.7


class Fitted(NamedTuple):
    whitening: Whitening
    fisher: float
    layout: Layout | None  # Of the warp, if there is one.


def refit(cloud: Cloud | Draws, previous: Fitted, may_warp: bool) -> Fitted:
    """A latent map that `previous` ends with is kept, and the rest is fitted inside it."""
    most = _points_to_use(previous.whitening)
    draws = cloud if isinstance(cloud, Draws) else Draws(cloud.thinned(most), np.empty(0))
    if not isinstance(outer := previous.whitening.maps[-1], LatentMap):
        return _best(draws.cloud.thinned(most), previous, may_warp)
    inner = previous._replace(whitening=Whitening(previous.whitening.maps[:-1]))
    cloud = draws.inside(outer).cloud.thinned(most)
    errors = (cloud.points + cloud.gradients)[:, outer.latent]
    if 0 < len(outer.given) <= FEW_GIVEN and np.vdot(errors, errors) < EXACT * len(errors):
        inner = _best_for_given(cloud, outer, inner, may_warp)
    else:
        inner = _best(cloud, inner, may_warp)
    return inner._replace(whitening=Whitening.of(*inner.whitening.maps, outer))


def with_structure(draws: Draws, best: Fitted, outers: Sequence[LatentMap], work: int) -> Fitted:
    """The quickest of `best`, a fit inside each new latent map, and a fit with none.

    Slight errors in many coordinates can all pull on one parent, which shows in the discrepancy and hardly in
    the Fisher divergence. So both count.
    """

    def judged(candidate: Fitted) -> Fitted:
        spread = log_ratio_spread(draws.under(candidate.whitening), draws.lp)
        return candidate._replace(fisher=BLEND * (candidate.fisher + spread**2))

    unit = Whitening.unit(draws.cloud.points.shape[1])
    starts = [Whitening.of(*unit.maps, outer) for outer in outers if _has_hope(draws, outer, best)]
    starts += [unit] if best.whitening.outer and not best.fisher <= SLIGHT_FISHER else []
    if not starts:
        return best
    rivals = [best, *(refit(draws, Fitted(start, np.inf, None), may_warp=True) for start in starts)]
    scores = [judged(rival) for rival in rivals]
    plain = min((c.fisher for c in scores if not c.whitening.outer), default=np.inf)
    trusted = max(SLIGHT_FISHER, SHARE_LEFT * plain)
    return rivals[int(np.argmin([_time_per_draw(score, work, trusted) for score in scores]))]


def _has_hope(draws: Draws, outer: LatentMap, best: Fitted) -> bool:
    positions, gradients, _ = draws.inside(outer)
    return bool((positions - gradients)[:, outer.latent].var(0).sum() < HOPELESS * (best.fisher + 1))


def _time_per_draw(candidate: Fitted, work: int, trusted_fisher: float) -> float:
    """In proportion. On multilevel models the evaluations grow as the root of the Fisher divergence.

    They grow faster once it nears the dimension, when most coordinates are wrong in scale somewhere.
    """
    whitening, fisher, dimension = candidate.whitening, candidate.fisher, len(candidate.whitening.scale)
    outer = whitening.outer
    evaluations = math.sqrt(fisher + NEGLIGIBLE_FISHER) * (1 + fisher / dimension)
    neck = 1.0 if outer and fisher < trusted_fisher else UNSEEN_NECK
    return evaluation_cost(whitening, work) * evaluations * neck


def evaluation_cost(whitening: Whitening, work: int) -> float:
    """In the units of `Density.work`, of which the model's own is `work`."""
    each = COORDINATE_WORK + RANK_WORK * whitening.rank + (WARP_WORK if whitening.part(Warp) else 0)
    latent = LATENT_WORK * whitening.outer.cost() if whitening.outer else 0
    return CALL_WORK + work + each * len(whitening.scale) + latent


def _best_for_given(cloud: Cloud, outer: LatentMap, previous: Fitted, may_warp: bool) -> Fitted:
    """Where the latent values are exactly standard normal, a fit to them would add only time and noise."""
    given, dimension = outer.given.astype(np.int64), cloud.points.shape[1]
    own = Cloud(cloud.points[:, given], cloud.gradients[:, given])
    start = Whitening.diagonal(previous.whitening.centre[given], previous.whitening.scale[given])
    whitening, fisher, layout = _best(own, Fitted(start, np.inf, None), may_warp)
    if fisher == np.inf or (previous.fisher <= KEPT_FIT_RATIO * fisher and previous.whitening.part(Warp)):
        return previous
    return Fitted(embedded(whitening, given, dimension), fisher, layout and embedded_layout(layout, given))


def _best(cloud: Cloud, previous: Fitted, may_warp: bool) -> Fitted:
    candidates = []
    with suppress(np.linalg.LinAlgError):  # Points that overflow or coincide can defeat a factorisation.
        linear = Fitted(*fit_gaussian(cloud, previous.whitening), None)
        candidates.append(linear)
        count, dimension = cloud.points.shape
        worthwhile = WORTH_WARPING if count >= 2 * FEWEST_FOR_WARP else EARLY_FISHER * dimension
        if may_warp and count >= FEWEST_FOR_WARP and linear.fisher > worthwhile:
            candidates.extend(_warped(cloud, linear, previous))
    best = min(candidates, key=_preference, default=previous)
    if best.fisher * KEPT_FIT_RATIO < previous.fisher or previous.fisher == np.inf:
        return best if np.isfinite(best.fisher) else previous
    if previous.whitening.part(Warp):
        return previous
    return previous._replace(whitening=centred(previous.whitening, cloud))


def _points_to_use(previous: Whitening) -> int:
    """Neighbouring draws add more time than information, and in many dimensions each costs much memory."""
    dimension = len(previous.scale)
    wanted = max(min(MOST_POINTS, QUICK_NUMBERS // dimension), USUAL_POINTS, POINTS_PER_RANK * previous.rank)
    return max(FEWEST_POINTS, min(wanted, MOST_NUMBERS // dimension))


def _warped(cloud: Cloud, linear: Fitted, previous: Fitted) -> Iterator[Fitted]:
    def fit(layout: Layout, start: Whitening | None = None) -> Fitted:
        layout = with_true_pivots(
            cloud, linear.whitening, layout, previous.layout.pivots if previous.layout else ()
        )
        return Fitted(*fit_warped(cloud, linear.whitening, layout, start), layout)

    layout = choose_layout(cloud, linear.whitening)
    yield (fresh := fit(layout))
    if layout.funnel and linear.whitening.rank and fresh.fisher > FUNNEL_SUCCESS * linear.fisher:
        yield fit(layout := Layout(layout.parents))
    if previous.layout and fresh.fisher > FRESH_SUCCESS * previous.fisher:
        if not previous.layout.funnel and fresh.fisher < NEGLIGIBLE_FISHER:
            return
        # One strong effect hides weaker ones, until a warp has removed it.
        wider = previous.layout.extended(choose_layout(cloud, previous.whitening, previous.layout))
        if previous.layout.funnel:
            yield fit(wider, previous.whitening)
        elif wider != layout:
            yield fit(wider)


def _preference(candidate: Fitted) -> float:
    """A warp costs time and may extrapolate badly, but a funnel goes deeper than warm-up has seen."""
    handicap = (
        1.0 if candidate.layout is None else FUNNEL_HANDICAP if candidate.layout.funnel else WARP_HANDICAP
    )
    return handicap * candidate.fisher if np.isfinite(candidate.fisher) else np.inf
