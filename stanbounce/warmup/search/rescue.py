"""An early search, for chains that no map fits. They may be on a plateau that has next to no probability."""

import numpy as np

from stanbounce.warmup.candidates.transports import AGEING
from stanbounce.warmup.chains import NEGLIGIBLE, Tuning
from stanbounce.warmup.impropriety import improper_note
from stanbounce.warmup.laplace import MAX_HESSIAN
from stanbounce.warmup.pilot import PILOT
from stanbounce.warmup.search.covering import mode_of, more_modes
from stanbounce.warmup.search.summits import POOR_SPREAD
from stanbounce.warmup.task import Task
from stanbounce.warmup.windows import Windows


class Rescue:
    """It is called after each window, and is true if they should end because the posterior is improper."""

    def __init__(self, task: Task, windows: Windows) -> None:
        self.task, self.windows, self.due, self.is_improper = task, windows, PILOT // 2, False

    def __call__(self) -> bool:
        task, pilot = self.task, self.windows.pilot
        # Chains that are still travelling may yet arrive, unless they have run into overflow.
        worst = max(chain.tuning.spread * (not chain.tuning.whitening.outer) for chain in pilot.chains)
        if (pilot.iterations if worst == np.inf else self.windows.age) < self.due or not worst > POOR_SPREAD:
            return False
        self.due = AGEING * pilot.iterations
        # A slight skew in each of many coordinates adds up to a large spread too.
        if not task.is_placed and task.target.dimension <= min(MAX_HESSIAN, worst**2 / 2):
            known = list(map(mode_of, self.windows.groups))
            found = more_modes(task, pilot, known, effort=4, thorough=False)[0]
            best = max(found, key=lambda mode: (mode.spread < POOR_SPREAD, mode.log_mass))
            if best.log_mass > max(mode.log_mass for mode in known) + NEGLIGIBLE + task.target.dimension:
                points = np.resize(best.draws[1:], (len(pilot.chains), task.target.dimension))
                self.windows.start_again(Tuning(best.whitening), points)
        self.is_improper = bool(improper_note(task.target, pilot))
        return self.is_improper
