"""Whether a C++ build pays: what a run would spend in stanli, against what a build takes."""

import hashlib
import math
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import platformdirs

from stanbounce.stan.backends.bridgestan import Instance, show
from stanbounce.stan.backends.checks import LOAD_SECONDS, Costs
from stanbounce.stan.backends.reference import evaluator, least_seconds
from stanbounce.stan.program.operations import may_be_discontinuous
from stanbounce.stan.program.reader import Outline

BUILD_SECONDS = 15.0
BUILT_SECONDS = 1.0  # With the build at hand, a run that would spend less in stanli still stays there.
GRADIENTS = 10  # For each iteration, warm-up included.
SWEPT = 40  # Where the density may jump, every so many coordinates take as many again.
BINDINGS = 4  # Of the data: in the trial and after it, each in two modes.
CLEAR_GAIN = 1.5  # So that the noise of a clock seldom decides.

say_once = cache(show)


class Work(NamedTuple):
    """That of a run, over all its chains."""

    draws: int = 4000
    thin: int = 1

    def seconds(self, costs: Costs) -> Costs:
        gradients = GRADIENTS * self.thin * self.draws
        return Costs(BINDINGS * costs.load, gradients * costs.density, self.draws * costs.outputs)


def patience(may_build: bool, is_built: bool) -> float:
    """The seconds that each step of stanli's trial may take."""
    return (BUILT_SECONDS if is_built else BUILD_SECONDS) / 2 if may_build else LOAD_SECONDS


class Choice:
    """Between the backends, for one program, its data and the size of a run. One for C++ is remembered."""

    def __init__(self, program_hash: str, data_json: str, work: Work) -> None:
        self._key, self._work = (program_hash, data_json), work

    def too_slow(self, costs: Costs, dimension: int, outline: Outline, is_built: bool) -> str:
        """What stanli is too slow at, if anything. Without loops its gradient is Stan's own code."""
        seconds = self._work.seconds(costs)
        density = outline.density_words
        loops = outline.solves or any(word in ("for", "while") or word.startswith("hmm_") for word in density)
        sweeps = dimension // SWEPT if loops and dimension >= SWEPT and may_be_discontinuous(outline) else 0
        parts = {
            "loading": seconds.load,
            "the density": seconds.density * loops * (1 + sweeps),
            "the outputs": seconds.outputs,
        }
        if sum(parts.values()) < (BUILT_SECONDS if is_built else BUILD_SECONDS):
            return ""
        worst = max(parts, key=parts.__getitem__)
        return f"{worst} would take about {math.ceil(parts[worst]):,} s"

    def prefers(self, compiled: Instance, theirs: Costs) -> bool:
        """Whether the C++ build is clearly quicker than stanli."""
        points = np.random.default_rng(0).uniform(-0.3, 0.3, (3, compiled.dimension))
        gradient = least_seconds(evaluator(compiled, "density"), points)
        outputs = least_seconds(compiled.generate, points) if theirs.outputs else 0.0
        ours = self._work.seconds(Costs(compiled.bind_seconds, gradient, outputs))
        if is_quicker := CLEAR_GAIN * sum(ours) < sum(self._work.seconds(theirs)):
            self.note_compiled()
        return is_quicker

    def was_compiled(self) -> bool:
        return self._note.exists()

    def note_compiled(self) -> None:
        with suppress(OSError):
            self._note.parent.mkdir(parents=True, exist_ok=True)
            self._note.touch()

    @cached_property
    def _note(self) -> Path:
        name = hashlib.sha256("".join([*self._key, repr(self._work)]).encode()).hexdigest()[:32]
        return platformdirs.user_cache_path("stanbounce") / "choices" / name
