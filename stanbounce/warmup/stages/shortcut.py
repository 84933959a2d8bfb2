"""A shortcut to the bulk, for chains that are still far from it when warm-up finds a latent map.

The first climb stopped short for fear of a funnel. Inside the map there is none, so it can go on.
"""

from dataclasses import dataclass, field

import numpy as np

from stanbounce.dynamics.chain import ChainState, open_stream
from stanbounce.dynamics.potential import evaluate_at, new_phase
from stanbounce.geometry.whitening import Whitening
from stanbounce.targets.base import Handle
from stanbounce.warmup.chains import Chain
from stanbounce.warmup.jobs import Job, RunJobs
from stanbounce.warmup.probing import Prober
from stanbounce.warmup.stages.approach import FALL_SLACK, FALL_SLACK_EACH, MAX_HESSIAN
from stanbounce.warmup.stages.frames import fit_at_summit, frame_of
from stanbounce.warmup.stages.lbfgs import climb

GAIN, LONGEST_CLIMB = 0.3, 60  # A climb ends when a few iterations gain less.
WORTHWHILE = 3.0  # The gain in log density, and one more for each hub, that shows a chain to have been far.
FIRST_STEP = 0.8


@dataclass(frozen=True)
class Reached:
    state: ChainState
    fit: Whitening = field(default_factory=lambda: Whitening(()))  # With no maps if the chain stayed.


@dataclass(frozen=True)
class Shortcut(Job):
    """The chain moves to a draw from the summit's Gaussian, if that has about the density that it should."""

    state: ChainState
    frame: Whitening

    result = Reached

    def __call__(self, handle: Handle) -> Reached:
        rng, prober = open_stream(self.state.stream), Prober(handle, len(self.state.point))
        with np.errstate(all="ignore"):
            reached = self._reach(prober, rng)
        prober.forgive()
        return Reached(prober.charge(reached.state, rng), reached.fit)

    def _reach(self, prober: Prober, rng: np.random.Generator) -> Reached:
        outer, dimension, stayed = self.frame.outer, len(self.state.point), Reached(self.state)
        assert outer is not None
        potential, phase, scale = prober.potential_under(self.frame), new_phase(dimension), np.ones(dimension)
        start = self.frame.to_positions(self.state.point)
        start[outer.latent] = 0.0
        if not evaluate_at(potential, phase, start):
            return stayed
        needed = phase.potential[0] - WORTHWHILE - len(outer.given)
        if not (climb(potential, phase, scale, GAIN, LONGEST_CLIMB) and phase.potential[0] < needed):
            return stayed
        fit, least = fit_at_summit(prober, self.frame, phase, scale), float(phase.potential[0])
        position = rng.standard_normal(dimension)
        if not evaluate_at(potential, phase, self.frame.to_positions(fit.to_points(position))):
            return stayed
        if (
            abs(phase.potential[0] - least - position @ position / 2)
            > FALL_SLACK + FALL_SLACK_EACH * dimension
        ):
            return stayed
        return Reached(self.state.moved_to(phase, rng, 0), fit)


def take_shortcuts(chains: list[Chain], run_jobs: RunJobs) -> bool:
    """Whether any chain did."""
    chains = [c for c in chains if c.whitening.outer and 0 < len(c.whitening.outer.given) <= MAX_HESSIAN]
    frames = {id(c.whitening.outer): frame_of(c.whitening.outer, len(c.state.point)) for c in chains}
    results = run_jobs([Shortcut(c.state, frames[id(c.whitening.outer)]) for c in chains]) if chains else []
    for chain, reached in zip(chains, results, strict=True):
        chain.state = reached.state
        if reached.fit.maps:
            chain.retune(reached.fit, FIRST_STEP)
    return any(reached.fit.maps for reached in results)
