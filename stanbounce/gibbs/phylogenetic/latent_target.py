"""The latent values given the covariance, as a target for the package's exact dynamics.

Opening a target costs more than a short trajectory on a small tree. So a chain opens one, and overwrites its
mean and its precision between traits whenever the covariance moves.
"""

import math

import numpy as np

from stanbounce.compilation.decorators import Floats
from stanbounce.dynamics.kernel import Kernel
from stanbounce.dynamics.one_transition import trace
from stanbounce.dynamics.potential import Tally, new_phase
from stanbounce.geometry.whitening import Whitening
from stanbounce.gibbs.phylogenetic.tip_model import TipModel, TreePrecision
from stanbounce.run.bouncy_kernel import Motion
from stanbounce.targets.gaussian import TruncatedGaussian


class Conditional:
    """One chain's dynamics: "zigzag", "hbps", or "bps" with its refresh rate."""

    def __init__(self, tips: TipModel, method: str, refresh_rate: float, rng: np.random.Generator) -> None:
        self._tips, self._rng, size = tips, rng, len(tips.lower)
        self._own, self._across = np.ix_(tips.binary, tips.binary), np.ix_(tips.binary, ~tips.binary)
        self._between_traits = np.eye(tips.binary.sum())
        operator = TreePrecision(tips.tree, self._between_traits)
        target = TruncatedGaussian(0.0, operator, lower=tips.lower, upper=tips.upper)
        self._mean, self._handle, self._phase = target.quadratic.centre, target.open(), new_phase(size)
        inertia, blocks = (
            ("coordinate", np.arange(size)) if method == "zigzag" else ("single", np.zeros(size, int))
        )
        whitening = Whitening.diagonal(np.zeros(size), np.ones(size))
        kernel = Kernel(
            "flat",
            "exact",
            inertia,
            blocks,
            "diagonal",
            whitening,
            1.0,
            1.0,
            markov=method == "bps",
            refresh_rate=refresh_rate,
        )
        self._system = kernel.system(self._handle)

    @property
    def counts(self) -> list[int]:
        """The evaluations and the bounces so far."""
        return self._system.potential.tally[[Tally.EVALUATIONS, Tally.BOUNCES]].tolist()

    def condition(self, values: Floats, precision: Floats) -> None:
        """On the continuous traits among `values`, and on the precision between all traits."""
        self._between_traits[:] = precision[self._own]
        slopes = -np.linalg.solve(self._between_traits, precision[self._across])
        self._mean[:] = (slopes @ values.T[~self._tips.binary]).ravel()

    def launch(self, values: Floats) -> Motion:
        """With a new velocity and inertia."""
        velocity, system = self._rng.standard_normal(len(self._mean)), self._system
        return Motion(
            self._tips.latent(values),
            np.copysign(1.0, velocity) if system.traits.unit_speed else velocity,
            self._rng.standard_exponential(len(system.inertia.level)),
        )

    def simulate(self, motion: Motion, time: float) -> Motion:
        """As `BouncyKernel.simulate`."""
        phase, inertia, sign = self._phase, self._system.inertia.level, math.copysign(1.0, time)
        phase.position[:], phase.velocity[:], inertia[:] = (
            motion.position,
            sign * motion.velocity,
            motion.inertia,
        )
        trace(
            self._handle,
            self._system,
            phase,
            abs(float(time)),
            1,
            0,
            self._rng,
            np.empty((0, len(self._mean))),
        )
        position = np.clip(phase.position, self._tips.lower, self._tips.upper)
        return Motion(position, sign * phase.velocity, np.maximum(inertia, 0.0))
