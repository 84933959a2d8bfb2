"""Refusing a leap to a place whose density is only rounding error.

Many densities subtract huge and nearly equal terms at extreme values, as a negative binomial does when its
dispersion nears zero. What is left can be far higher than the true mode, and a chain that leapt there would
stay. Where the density is smooth, nothing is refused.
"""

import numpy as np

from stanbounce.compilation.decorators import Floats, compiled_shared
from stanbounce.compilation.vectors import copy, set_scaled
from stanbounce.dynamics.potential import Phase, Potential, evaluate_density

SUSPECT_GAIN = 4.0  # In log density, beyond what the fit foresaw, from which a leap is checked.
NUDGES, NUDGE = 7, 1e-6  # Neighbours, and the share by which each lies further out than the last.
ROUGH = 0.5  # A third difference among their log densities.


@compiled_shared
def is_noise(potential: Potential, phase: Phase, scratch: Floats) -> bool:
    """If not, `phase` ends as `evaluate_density` left it."""
    copy(scratch, phase.position)
    value = slope = bend = np.nan
    for nudges in range(NUDGES, -1, -1):
        set_scaled(phase.position, 1.0 + NUDGE * nudges, scratch)
        if not evaluate_density(potential, phase):
            return True
        change = phase.potential[0] - value
        if abs(change - slope - bend) > ROUGH:
            return True
        value, slope, bend = phase.potential[0], change, change - slope
    return False
