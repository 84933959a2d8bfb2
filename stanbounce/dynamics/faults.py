"""The ways in which dynamics can turn out not to suit a target. Each one stops the run."""

from enum import IntEnum

from stanbounce.compilation.decorators import compiled
from stanbounce.dynamics.potential import Potential, Tally, raise_if_stopped, stopped
from stanbounce.errors import SamplingError
from stanbounce.targets.base import Handle


class Fault(IntEnum):
    """Stored in `Tally.STOPPED`, where 1 is a halt or the model's own fatal error."""

    NOT_CONVEX = 2
    NO_ROOT = 3
    EDGE = 4
    ENERGY_LOST = 5
    SURROGATE_UNDEFINED = 6


_INSTEAD = "Use integrator='midpoint' or 'delayed', which suit any posterior, or leave the choice to warm-up."
_MESSAGES = {
    Fault.NOT_CONVEX: "integrator='exact' needs a log-concave posterior, and met a line along which this one "
    f"is not. {_INSTEAD}",
    Fault.NO_ROOT: "integrator='exact' could not solve for the time of a bounce: the log density jumps, or "
    f"is too noisy. {_INSTEAD}",
    Fault.EDGE: "integrator='exact' ran into an edge of the support that is not a declared bound, and cannot "
    f"reflect off it. Declare the bound if it depends on data alone. {_INSTEAD}",
    Fault.ENERGY_LOST: "integrator='exact' did not conserve the energy, so its bounce times cannot be "
    f"trusted for this target. {_INSTEAD}",
    Fault.SURROGATE_UNDEFINED: "The surrogate has no density at a point where the posterior has, so part of "
    "the posterior could never be reached. Give the surrogate a support at least as wide.",
}


@compiled
def stop(potential: Potential, fault: int) -> None:
    """Only the first cause is kept: whatever follows it is a symptom."""
    if not stopped(potential):
        potential.tally[Tally.STOPPED.value] = fault


@compiled
def interrupted(potential: Potential) -> bool:
    """`stopped`, for loops that do not call the model and so would not notice a halt."""
    if potential.halt[0] != 0:
        potential.tally[Tally.STOPPED.value] = 1
    return stopped(potential)


def raise_if_failed(potential: Potential, handle: Handle) -> None:
    if handle.fatal_error:
        raise handle.fatal_error
    code = int(potential.tally[Tally.STOPPED])
    if code in _MESSAGES:
        message = _MESSAGES[Fault(code)]
        if code == Fault.EDGE and handle.last_rejection:
            message += f"\nThe model's reason: {handle.last_rejection.strip()}"
        raise SamplingError(message)
    raise_if_stopped(potential, handle)
