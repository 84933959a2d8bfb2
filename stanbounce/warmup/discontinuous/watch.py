"""When the ordinary warm-up looks for discontinuities, and gives way to the one for them."""

import numpy as np

from stanbounce.compilation.decorators import Floats
from stanbounce.errors import OptionError
from stanbounce.warmup.discontinuous.detection import FindJumps, Jumps
from stanbounce.warmup.handover import Task
from stanbounce.warmup.stages.exploration import Exploration

ROUGH = 0.5  # Of all coordinates together. The ordinary dynamics do better on less, and search for tails.
TURNED_BACK = 0.3  # The share of trajectories that must meet a wall.
SHORT_STEP = 0.3  # A shorter one suggests jumps that the first look missed.
AGEING = 3  # A look is repeated when the chains have made this many times as many iterations.


class Watch:
    """It is called before exploration and after each round, and is true once that should end."""

    def __init__(self, task: Task, exploration: Exploration, allowed: bool) -> None:
        self.task, self.exploration, self.allowed, self.looked_at = task, exploration, allowed, -1
        self.found: tuple[Jumps, Floats] | None = None

    def __call__(self) -> bool:
        chains, iterations = self.exploration.chains, self.exploration.iterations
        if self.found or not self.allowed or iterations < max(AGEING * self.looked_at, self.looked_at + 1):
            return self.found is not None
        walls = sum(chain.turned_back for chain in chains) > TURNED_BACK * len(chains)
        suspect = self.looked_at <= 0 or min(chain.step_size for chain in chains) < SHORT_STEP
        if walls or (suspect and self.task.target.may_be_discontinuous):
            self.looked_at = iterations
            self._look(self.exploration.outline.owners, walls)
        return self.found is not None

    def take_names(self) -> None:
        owners = np.full(self.task.target.dimension, -1)
        for name in self.task.request.discontinuous:
            owners[self.task.target.coordinates(name)] = 0
        if (owners < 0).all():
            raise OptionError("The parameters that discontinuous names have no elements.")
        self._look(owners, named=True)

    def _look(self, owners: np.ndarray, walls: bool = False, named: bool = False) -> None:
        leader = max(self.exploration.chains, key=lambda chain: chain.state.log_density)
        point, whitening = leader.state.point, leader.whitening
        nudges = 1e-3 * np.random.default_rng(0).standard_normal((8, len(point)))
        scale = 1e3 * (whitening.to_points(whitening.to_positions(point) + nudges) - point).std(0)
        scale = np.where(np.isfinite(scale) & (scale > 0), scale, 1.0)
        (jumps,) = self.task.run_jobs([FindJumps(leader.state, scale, owners, walls, named)])
        leader.state = jumps.state
        if named or jumps.roughness.sum() > ROUGH:
            self.found = jumps, scale
