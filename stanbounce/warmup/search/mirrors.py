"""Modes that differ in the signs of whole parameters, as a factor's may.

Under one's fit, reflected, jumps to the other are accepted however poor that is, since its errors cancel.
"""

from dataclasses import replace

import numpy as np

from stanbounce.compilation.decorators import Floats
from stanbounce.geometry.diagonal import Diagonal
from stanbounce.geometry.whitening import Whitening
from stanbounce.warmup.chains import apart
from stanbounce.warmup.pilot import PILOT, Pilot
from stanbounce.warmup.probing import Evaluate
from stanbounce.warmup.search.covering import mode_of
from stanbounce.warmup.search.summits import POOR_SPREAD, FittedMode
from stanbounce.warmup.windows import Windows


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
