"""Which view of a model the dynamics get."""

from typing import Any

from stanbounce.stan.model import Model
from stanbounce.targets.base import Target
from stanbounce.targets.stan import StanTarget


def choose_target(source: Model | Target, request: Any) -> tuple[Target, int]:
    """The target to sample, and the evaluations that were spent in choosing it."""
    return (source if isinstance(source, Target) else StanTarget(source)), 0
