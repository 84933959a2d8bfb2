"""A run of a Stan model, which may take its density from stanli's own interface, in fast mode or on threads.

That density is compared with BridgeStan's at the starts, as warm-up goes, and on its last draws. If they
differ, warm-up begins again on BridgeStan. So the choice depends on the model and the seed alone.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from stanbounce.compilation.decorators import Floats, Integers
from stanbounce.dynamics.chain import Segment
from stanbounce.dynamics.kernel import Kernel
from stanbounce.run.driver import Driver
from stanbounce.run.execution.workers import Job
from stanbounce.stan.backends.direct import PLAIN
from stanbounce.stan.data.inits import INIT_RADIUS
from stanbounce.targets.base import Handle, Init, Part
from stanbounce.targets.native import call_density
from stanbounce.warmup.task import Tuned

LOG_DENSITY_ERROR = 1e-4  # Far less than any run could notice.
FAR_OUT_ERROR = 1e-9  # More is allowed, in proportion to a point's fall from the top.
GRADIENT_ERROR = 1e-4  # Of a coordinate's largest gradient, which is about one over its spread.
DRAWS_CHECKED = 16


class _DiffersError(Exception):
    pass


def _directly(work: Part, part: slice, handle: Handle) -> Any:
    with handle.directly():
        return work(part, handle)


@dataclass(frozen=True)
class Directly:
    """A job whose evaluations go to stanli's own interface."""

    job: Any

    @property
    def result(self) -> type:
        return self.job.result

    def __call__(self, handle: Handle) -> Any:
        if spread := handle.spread:
            handle.spread = lambda work, length: spread(partial(_directly, work), length)
        with handle.directly():
            return self.job(handle)

    def digest(self) -> str:
        return hashlib.sha256(b"directly" + self.job.digest().encode()).hexdigest()


@dataclass(frozen=True)
class Comparison:
    """A job that says whether the two densities agree at some points."""

    points: Floats
    top: float  # The highest log density, or 0 while the chains may be far from it.
    gradients: bool = True  # At a mode they are all rounding error.
    alone: bool = False  # Whether to ask for the density without its gradient too, as sampling may.

    def __call__(self, handle: Handle) -> bool:
        plain = np.array([call_density(handle, point) for point in self.points])
        with handle.directly():
            direct = np.array([call_density(handle, point) for point in self.points])
            for point, found in zip(self.points, direct, strict=True) if self.alone else ():
                if not abs(call_density(handle, point, alone=True)[0] - found[0]) <= LOG_DENSITY_ERROR:
                    return False
        inside = np.isfinite(plain).all(axis=1)
        # Where only BridgeStan overflows, there is no mass to get wrong. A rejection gives NaN.
        if (np.isnan(plain[:, 0]) & np.isfinite(direct[:, 0])).any():
            return False
        plain, errors = plain[inside], np.abs(direct[inside] - plain[inside])
        if (errors[:, 0] > LOG_DENSITY_ERROR + FAR_OUT_ERROR * np.abs(self.top - plain[:, 0])).any():
            return False
        largest = np.abs(plain[:, 1:]).max(axis=0, initial=0)
        allowed = GRADIENT_ERROR * (largest + FAR_OUT_ERROR * (1 + largest.max()))
        return not self.gradients or bool((errors[:, 1:] <= allowed).all())


@dataclass(frozen=True)
class StartsComparison:
    """The same, at the first start that each chain will try."""

    seeds: Sequence[np.random.SeedSequence]
    inits: Sequence[Init | None]
    shrink: float = 1.0

    def __call__(self, handle: Handle) -> bool:
        streams = (np.random.Generator(np.random.PCG64(seed)) for seed in self.seeds)
        starts = zip(streams, self.inits, strict=True)
        shrink = self.shrink / 10 if handle.may_stall else self.shrink
        points = np.array([handle.initial_point(*start, shrink) for start in starts])
        # The user's inits may be at a mode.
        return Comparison(points, 0.0, gradients=self.shrink > 0 and not any(self.inits))(handle)


class StanDriver(Driver):
    _batches = 0  # Of warm-up's jobs.
    _checks = 0  # Evaluations spent in comparing.
    _latest: Sequence[Segment] = ()  # The last batch that made draws.

    @property
    def _direct(self) -> bool:
        return self.checkpoint.plan.mode != PLAIN

    def _tune(self, seeds: Sequence[np.random.SeedSequence]) -> Tuned:
        if self._direct:
            try:
                return self._tune_and_compare(seeds)
            except _DiffersError:
                self._fall_back()
        return super()._tune(seeds)

    def _tune_and_compare(self, seeds: Sequence[np.random.SeedSequence]) -> Tuned:
        self._batches = self._checks = 0
        shrink = self.checkpoint.plan.radius / INIT_RADIUS
        self._compare([StartsComparison(seeds, self.checkpoint.inits, shrink)], len(seeds))
        tuned = super()._tune(seeds)
        draws = np.vstack([tuned.states[0].point, *(segment.points for segment in self._latest)])
        points = np.vstack([draws[:: 1 + len(draws) // DRAWS_CHECKED], *(s.point for s in tuned.states)])
        top, kernel = max(s.log_density for s in tuned.states), tuned.kernels[0]
        alone = kernel.integrator == "delayed" or kernel.has_sweeps
        self._checks += alone * len(points)
        halves = (points[::2], points[1::2])  # For two threads.
        self._compare([Comparison(half, top, alone=alone) for half in halves], len(points))
        self._change_plan(self._checks)
        return tuned

    def _run_warmup_jobs(self, jobs: Sequence[Any]) -> list[Any]:
        if not self._direct:
            return super()._run_warmup_jobs(jobs)
        segments = super()._run_warmup_jobs([Directly(job) for job in jobs])
        self._latest = [s for s in segments if isinstance(s, Segment) and len(s.stats)] or self._latest
        self._batches += 1
        # Now and then, because warm-up could toil for long on a density that is mostly rounding error.
        if segments and self._batches.bit_count() == 1:
            best = max((segment.state for segment in segments), key=lambda state: state.log_density)
            self._compare([Comparison(best.point[None], 0.0, gradients=False)], 1)
        return segments

    def _compare(self, jobs: Sequence[Job], points: int) -> None:
        self._checks += 2 * points
        if not all(self.workers.run(jobs)):
            raise _DiffersError

    def _fall_back(self) -> None:
        if self.checkpoint.plan.threads_per_chain > 1:
            note = (
                "threads_per_chain had no effect: the density on threads differed from the ordinary one, "
                "which was used instead. Try fast_math=False."
            )
            self.info = replace(self.info, notes=(*self.info.notes, note))
        self._change_plan(self._checks + self.warmup_evaluations, **PLAIN._asdict())

    def _change_plan(self, spent: int, **changes: Any) -> None:
        with self._changing_the_record():
            plan = self.checkpoint.plan
            plan = replace(plan, setup_evaluations=plan.setup_evaluations + spent, **changes)
            self.checkpoint = replace(self.checkpoint, plan=plan)

    def _describe(self, kernels: Sequence[Kernel]) -> dict[str, Any]:
        model = getattr(self.target, "inner", self.target).model
        used = {"fast_math": self.checkpoint.plan.fast_math, "evaluator": model._loaded.evaluator}
        return super()._describe(kernels) | used

    def _sampling_jobs(self, rows: Floats, columns: Integers) -> Sequence[Job]:
        jobs = super()._sampling_jobs(rows, columns)
        return [Directly(job) for job in jobs] if self._direct else jobs
