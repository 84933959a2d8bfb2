"""When the ordinary warm-up looks for discontinuities, and gives way to the one for them."""

import numpy as np

from stanbounce.compilation.decorators import Floats
from stanbounce.errors import OptionError
from stanbounce.warmup.candidates.discontinuous.detection import FindJumps, Jumps
from stanbounce.warmup.candidates.transports import AGEING
from stanbounce.warmup.pilot import Pilot
from stanbounce.warmup.task import Task

ROUGH = 0.5  # Of all coordinates together. The ordinary dynamics do better on less, and search for tails.
TURNED_BACK = 0.3  # The share of trajectories that must meet a wall.
SHORT_STEP = 0.3  # A shorter one suggests jumps that the first look missed.


class Watch:
    """It is called before the first window and after each, and is true once they should end."""

    def __init__(self, task: Task, pilot: Pilot, allowed: bool) -> None:
        self.task, self.pilot, self.allowed, self.looked_at = task, pilot, allowed, -1
        self.found: tuple[Jumps, Floats] | None = None
        if task.request.discontinuous:
            self._take_names()

    def __call__(self) -> bool:
        chains, iterations = self.pilot.chains, self.pilot.iterations
        if (
            self.found
            or not self.allowed
            or iterations < max((AGEING - 1) * self.looked_at, self.looked_at + 1)
        ):
            return self.found is not None
        walls = sum(chain.tuning.walled for chain in chains) > TURNED_BACK * len(chains)
        suspect = self.looked_at <= 0 or min(chain.tuning.step_size for chain in chains) < SHORT_STEP
        if walls or (suspect and self.task.target.may_be_discontinuous):
            self.looked_at = iterations
            self._look(self.pilot.outline.owners, walls)
        return self.found is not None

    def _take_names(self) -> None:
        owners = np.full(self.task.target.dimension, -1)
        for name in self.task.request.discontinuous:
            owners[self.task.target.coordinates(name)] = 0
        if (owners < 0).all():
            raise OptionError("The parameters that discontinuous names have no elements.")
        self._look(owners, named=True)

    def _look(self, owners: np.ndarray, walls: bool = False, named: bool = False) -> None:
        leader = max(self.pilot.chains, key=lambda chain: chain.state.log_density)
        point, whitening = leader.state.point, leader.tuning.whitening
        nudges = 1e-3 * np.random.default_rng(0).standard_normal((8, len(point)))
        scale = 1e3 * (whitening.to_points(whitening.to_positions(point) + nudges) - point).std(0)
        scale = np.where(np.isfinite(scale) & (scale > 0), scale, 1.0)
        (jumps,) = self.task.run_jobs([FindJumps(leader.state, scale, owners, walls, named)])
        leader.state = jumps.state
        if named or jumps.roughness.sum() > ROUGH:
            self.found = jumps, scale
