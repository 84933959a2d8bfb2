"""Step sizes that adapt during warm-up, and the stages of that warm-up."""

from dataclasses import dataclass
from enum import Enum
from typing import Any

import numpy as np

TARGET_ACCEPTANCE = 0.8


class Stage(Enum):
    SETTLING = 0  # The first half of warm-up. The default dynamics find the bulk, whichever were asked for.
    TUNING = 1
    SAMPLING = 2

    @classmethod
    def of(cls, scan: int, warmup: int) -> "Stage":
        return cls.SETTLING if scan < warmup // 2 else cls.TUNING if scan < warmup else cls.SAMPLING


@dataclass
class StepSize:
    """Robbins and Monro's search for the step that gives the target acceptance, or for an array of them.

    The gain has a floor, because a conditional distribution keeps changing while the chain settles. Sampling
    uses an average of the recent steps. All are on the log scale.
    """

    latest: Any
    average: Any
    ceiling: Any
    updates: int = 0

    @classmethod
    def first(cls, step: Any, largest: Any) -> "StepSize":
        logarithm = np.log(np.minimum(step, largest))
        return cls(logarithm, logarithm, np.log(largest))

    def at(self, stage: Stage) -> Any:
        return np.exp(self.average if stage is Stage.SAMPLING else self.latest)

    def learn(self, stage: Stage, acceptance: Any, target: Any = TARGET_ACCEPTANCE) -> None:
        if stage is Stage.SAMPLING:
            return
        self.updates += 1
        gain = max(0.1, self.updates**-0.5)
        self.latest = np.minimum(self.latest + gain * (acceptance - target), self.ceiling)
        self.average = self.average + min(1.0, 4 / self.updates) * (self.latest - self.average)
