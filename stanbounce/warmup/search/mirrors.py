"""Modes that differ in the signs of whole parameters, as a factor's may.

Under one's fit, reflected, jumps to the other are accepted however poor that is, since its errors cancel.
"""

from dataclasses import dataclass, replace

import numpy as np

from stanbounce.compilation.decorators import Floats
from stanbounce.geometry.diagonal import Diagonal
from stanbounce.geometry.whitening import Whitening
from stanbounce.warmup.chains import NEGLIGIBLE, apart, capacity
from stanbounce.warmup.pilot import PILOT, Pilot
from stanbounce.warmup.probing import Evaluate, Evaluated, Prober, Probing
from stanbounce.warmup.search.covering import mode_of
from stanbounce.warmup.search.summits import LEAST_SHARE, POOR_SPREAD, PROBES, FittedMode
from stanbounce.warmup.windows import Windows

MOST_SIGNS = 10  # Parameters whose signs are tried in every combination.


def fold(windows: Windows) -> bool:
    """Move the chains of a lesser mirror image to the greater. It never ends the windows."""
    first, *others = sorted(windows.groups, key=len, reverse=True)
    for group in others if windows.age >= PILOT / 2 and first[0].tuning.spread > 1 else []:
        own = mode_of(first)
        if (signs := _signs(windows.pilot, own, mode_of(group))) is not None:
            if reflected(windows.pilot, own, signs).log_mass > own.log_mass:
                first, group = group, first
            for turn, chain in enumerate(group):
                chain.join(first[0], turn)
            first += group
            windows.groups.remove(group)
            if not any(np.mean(signs != known) < 1 / 4 * np.mean(signs < 0) for known in windows.reflections):
                windows.reflections.append(signs)
    return False


def mirrored(pilot: Pilot, first: FittedMode, mode: FittedMode) -> FittedMode:
    """The reflection of the first mode, if that stands for this one and fits better. Otherwise this one."""
    signs = None if mode.is_mirror else _signs(pilot, first, mode)
    return mode if signs is None else reflected(pilot, first, signs)


def more_images(pilot: Pilot, modes: list[FittedMode]) -> list[FittedMode]:
    """Where there is one mirror image there may be others, so every choice of signs is tried."""
    first, owners, found = modes[0], pilot.outline.owners, list[FittedMode]()
    if not any(mode.is_mirror for mode in modes):
        return found
    sizes = np.bincount(owners, apart(first.draws, -first.draws)) / np.bincount(owners).clip(1)
    ranks = np.argsort(np.argsort(-sizes)).clip(max=MOST_SIGNS)
    count = 2 ** min(len(sizes), MOST_SIGNS, int(np.log2(capacity(len(owners)))))
    choices = 1.0 - 2 * (np.arange(1, count)[:, None] >> ranks[owners] & 1)
    gains = pilot.ask(ProbeImages, first.draws, choices * first.draws[0]).log_densities - first.lp[0]
    best = [k for k in np.argsort(-gains)[: PROBES // 2] if gains[k] > -NEGLIGIBLE]
    images = (reflected(pilot, first, choices[k]) for k in best)
    for image in sorted(images, key=lambda image: np.nan_to_num(np.std(image.lp - first.lp), nan=np.inf)):
        is_new = all((apart(image.draws, mode.draws) > 1.5).any() for mode in modes + found)
        is_even = np.std(image.lp - first.lp) < POOR_SPREAD
        found += [image] * bool(is_new and is_even and image.log_mass > first.log_mass + np.log(LEAST_SHARE))
    return found


@dataclass(frozen=True)
class ProbeImages(Probing):
    """Most are far from any mode, where a solver may crawl."""

    typical: Floats
    points: Floats

    result = Evaluated

    def probe(self, prober: Prober, rng: np.random.Generator) -> Evaluated:
        prober.limit(np.inf, self.typical)
        return Evaluated(self.state, *prober(self.points))


def reflected(pilot: Pilot, mode: FittedMode, signs: Floats) -> FittedMode:
    gains = _gains(pilot, mode, signs)
    return replace(
        mode,
        whitening=Whitening.of(*mode.whitening.maps, Diagonal(0 * signs, signs)),
        log_mass=mode.log_mass + float(np.logaddexp.reduce(gains) - np.log(len(gains))),
        draws=signs * mode.draws,
        lp=mode.lp + gains,
        extreme=signs * mode.extreme,
        is_mirror=True,
    )


def _signs(pilot: Pilot, first: FittedMode, mode: FittedMode) -> Floats | None:
    """That take one mode to the other, and change the density evenly enough both ways."""
    owners, differs = pilot.outline.owners, apart(first.draws, mode.draws) > 1
    agreement = np.bincount(owners, differs * first.draws.mean(0) * mode.draws.mean(0))
    signs = np.where(agreement < 0, -1.0, 1.0)[owners]
    if not np.sum(apart(signs * first.draws, mode.draws) > 1) < differs.sum() / 4:
        return None
    gains = _gains(pilot, first, signs)
    for owner in np.flatnonzero(agreement == 0):  # The means cannot tell the signs of these.
        if (
            tried := _gains(pilot, first, other := np.where(owners == owner, -signs, signs))
        ).var() < gains.var():
            signs, gains = other, tried
    unevenness = np.max([gains.var(), -gains.mean() - _gains(pilot, mode, signs).mean()])
    return signs if unevenness < min(mode.spread, POOR_SPREAD) ** 2 else None


def _gains(pilot: Pilot, mode: FittedMode, signs: Floats) -> Floats:
    return pilot.ask(Evaluate, signs * mode.draws).log_densities - mode.lp
