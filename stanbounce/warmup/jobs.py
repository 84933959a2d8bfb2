"""The pieces of warm-up that call the model. Each is a function of its fields, for one chain."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from stanbounce.dynamics.chain import ChainState, Segment, StepAdaptation, advance
from stanbounce.dynamics.kernel import Kernel
from stanbounce.files.records import to_arrays
from stanbounce.targets.base import Handle


class Job(ABC):
    result: ClassVar[type] = Segment  # The record that it returns, which has the chain's new `state`.

    @abstractmethod
    def __call__(self, handle: Handle) -> Any: ...

    def digest(self) -> str:
        """Identifies the job within one run, whose program, data and inits are fixed."""
        digest = hashlib.sha256(type(self).__name__.encode())
        for name, array in to_arrays(self).items():
            if array.dtype != object:
                digest.update(name.encode() + array.tobytes())
        return digest.hexdigest()


RunJobs = Callable[[Sequence[Job]], list[Any]]


@dataclass(frozen=True)
class Explore(Job):
    """Run a kernel while adapting its step size. With no `adaptation`, these are the draws of sampling."""

    kernel: Kernel
    state: ChainState
    draws: int
    thin: int
    adaptation: StepAdaptation | None

    def __call__(self, handle: Handle) -> Segment:
        state = self.state.under(self.kernel.whitening)
        return advance(handle, self.kernel, state, self.draws, self.thin, self.adaptation)
