"""A target together with a surrogate that the user supplied."""

from stanbounce.errors import OptionError
from stanbounce.targets.base import Handle, Target
from stanbounce.targets.views import HandleView, TargetView


class GuidedTarget(TargetView):
    def __init__(self, target: Target, surrogate: Target) -> None:
        ours, theirs = _parameters(target), _parameters(surrogate)
        if ours != theirs or target.dimension != surrogate.dimension:
            raise OptionError(
                "The surrogate must declare the same parameters as the target, in the same order. "
                f"The target has {ours} ({target.dimension} unconstrained), and the surrogate has {theirs} "
                f"({surrogate.dimension})."
            )
        super().__init__(target)
        self.surrogate, self.walls = surrogate, target.walls
        self.concurrent = target.concurrent and surrogate.concurrent

    def open(self) -> Handle:
        return _GuidedHandle(self.inner.open(), self.surrogate.open())


def _parameters(target: Target) -> str:
    declared = [variable for variable in target.variables if variable.block == "parameters"]
    return ", ".join(f"{v.name}{list(v.shape) if v.shape else ''}" for v in declared) or "none"


class _GuidedHandle(HandleView):
    surrogate: Handle

    def __init__(self, handle: Handle, surrogate: Handle) -> None:
        super().__init__(handle)
        self.surrogate, surrogate.halt = surrogate, handle.halt

    @property
    def fatal_error(self) -> BaseException | None:  # type: ignore[override]
        return self.inner.fatal_error or self.surrogate.fatal_error

    @fatal_error.setter
    def fatal_error(self, error: BaseException | None) -> None:
        self.inner.fatal_error = error
