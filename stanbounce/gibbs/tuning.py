"""Step sizes that adapt during warm-up, and the stages of that warm-up."""

import math
from enum import Enum

TARGET_ACCEPTANCE = 0.8


class Stage(Enum):
    SETTLING = 0  # The first half of warm-up. The default dynamics find the bulk, whichever were asked for.
    TUNING = 1
    SAMPLING = 2


class StepSize:
    """Robbins and Monro's search for the step that gives the target acceptance.

    The gain has a floor, because a conditional distribution keeps changing while the chain settles. Sampling
    uses an average of the recent steps.
    """

    def __init__(self, first: float, largest: float) -> None:
        self._log_step = self._average = math.log(min(first, largest))
        self._ceiling, self._updates = math.log(largest), 0

    def at(self, stage: Stage) -> float:
        return math.exp(self._average if stage is Stage.SAMPLING else self._log_step)

    def learn(self, stage: Stage, acceptance: float) -> None:
        if stage is Stage.SAMPLING:
            return
        self._updates += 1
        gain = max(0.1, self._updates**-0.5)
        self._log_step = min(self._log_step + gain * (acceptance - TARGET_ACCEPTANCE), self._ceiling)
        self._average += min(1.0, 4 / self._updates) * (self._log_step - self._average)
