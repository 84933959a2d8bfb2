"""A mode that is the first one with the signs of whole parameters changed, as a factor's may be.

Under the first mode's fit, reflected, jumps are accepted however poor that is, since its errors cancel.
"""

from dataclasses import replace

import numpy as np

from stanbounce.compilation.decorators import Floats
from stanbounce.geometry.diagonal import Diagonal
from stanbounce.geometry.whitening import Whitening
from stanbounce.warmup.chains import apart
from stanbounce.warmup.pilot import Pilot
from stanbounce.warmup.probing import Evaluate
from stanbounce.warmup.search.summits import FittedMode


def mirrored(pilot: Pilot, first: FittedMode, mode: FittedMode) -> FittedMode:
    """The reflection of the first mode, if that stands for this one and fits better. Otherwise this one."""

    def gains_of(own: FittedMode, signs: Floats) -> Floats:
        return pilot.ask(Evaluate, signs * own.draws).log_densities - own.lp

    owners, differs = pilot.outline.owners, apart(first.draws, mode.draws) > 1
    agreement = np.bincount(owners, differs * first.draws.mean(0) * mode.draws.mean(0))
    signs = np.where(agreement < 0, -1.0, 1.0)[owners]
    if not np.sum(apart(signs * first.draws, mode.draws) > 1) < differs.sum() / 4:
        return mode
    gains = gains_of(first, signs)
    for owner in np.flatnonzero(agreement == 0):  # The means cannot tell the signs of these.
        if (tried := gains_of(first, other := np.where(owners == owner, -signs, signs))).std() < gains.std():
            signs, gains = other, tried
    # The log of the ratio of the masses lies between the mean gain one way and the mean loss the other.
    least, most = gains.mean(), -gains_of(mode, signs).mean()
    if not max(gains.std() ** 2, most - least) < mode.spread**2:
        return mode
    return replace(
        first,
        whitening=Whitening.of(*first.whitening.maps, Diagonal(0 * signs, signs)),
        log_mass=first.log_mass + float(least + most) / 2,
        draws=signs * first.draws,
        lp=first.lp + gains,
        extreme=signs * first.extreme,
        is_mirror=True,
    )
