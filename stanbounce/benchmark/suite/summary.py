"""From runs to a verdict: medians over seeds, then geometric means of ratios across models.

A failed run enters its median with an efficiency of zero, so it can only lower it. Where at least half of the
runs failed, the sampler has failed on that model. A ratio to or from a failure is no number, so a geometric
mean covers the models on which both sides succeeded, and always lists those on which either side failed.
"""

import statistics
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

from stanbounce.benchmark.measurement import Result, name_dynamics, plain
from stanbounce.benchmark.suite.definition import Suite
from stanbounce.benchmark.suite.folder import FORMAT_VERSION

MEASURES = ("ess_per_evaluation", "ess_per_second")
BETTER_NUTPIE = "better nutpie"


@dataclass(frozen=True)
class Row:
    """One run."""

    model: str
    seed: int
    result: Result
    environment: dict[str, Any]

    def to_dict(self) -> dict[str, Any]:
        result = self.result.to_dict()
        return {"model": self.model, "sampler": result.pop("name"), "seed": self.seed, **result}


@dataclass(frozen=True)
class Cell:
    """One sampler on one model, over the seeds."""

    results: Sequence[Result]

    @property
    def failures(self) -> int:
        return sum(not result.ok for result in self.results)

    @property
    def failed(self) -> bool:
        return bool(self.results) and 2 * self.failures >= len(self.results)

    @property
    def warned(self) -> int:
        return sum(bool(result.warnings) for result in self.results)

    @property
    def dynamics(self) -> Counter[str]:
        """How many runs chose each dynamics."""
        return Counter(name_dynamics(result.dynamics) for result in self.results if result.dynamics)

    def efficiency(self, measure: str) -> float | None:
        """The median; zero for a failure; None if nothing ran, or the sampler does not count this cost."""
        if self.failed:
            return 0.0
        values = [getattr(result, measure) for result in self.results]
        return statistics.median(values) if values and None not in values else None


@dataclass(frozen=True)
class Ratio:
    """One stanbounce configuration's efficiency over a rival's. Above 1, stanbounce is the faster."""

    sampler: str
    against: str
    measure: str
    geometric_mean: float | None
    by_model: dict[str, float]
    failed: list[str]  # The models on which the configuration failed,
    rival_failed: list[str]  # and those on which the rival did.


class Summary:
    """The finished runs of a suite."""

    def __init__(self, suite: Suite, rows: Sequence[Row]) -> None:
        self.suite, self.rows = suite, rows
        self.models = [problem.name for problem in suite.problems]
        self.samplers = [sampler.name for sampler in suite.samplers]
        self._results: dict[tuple[str, str], list[Result]] = defaultdict(list)
        for row in rows:
            self._results[row.model, row.result.name].append(row.result)

    def cell(self, model: str, sampler: str) -> Cell:
        return Cell(self._results[model, sampler])

    def named(self, *kinds: str) -> list[str]:
        """The names of the suite's samplers of these kinds."""
        return [sampler.name for sampler in self.suite.samplers if sampler.kind in kinds]

    def rivals(self) -> dict[str, list[str]]:
        """Each rival, and the samplers of which it takes the best on each model and measure."""
        rivals = {name: [name] for name in self.named("stan", "cmdstan", "stan-dense")}
        if nutpies := self.named("nutpie", "nutpie-low-rank"):
            rivals[BETTER_NUTPIE if len(nutpies) > 1 else nutpies[0]] = nutpies
        return rivals | {name: [name] for name in self.named("walnutpie")}

    def ratios(self) -> list[Ratio]:
        return [
            self._ratio(sampler, rival, members, measure)
            for sampler in self.named("stanbounce")
            for rival, members in self.rivals().items()
            for measure in MEASURES
        ]

    def environments(self) -> list[dict[str, Any]]:
        """Each distinct machine and set of versions."""
        return list({repr(row.environment): row.environment for row in self.rows}.values())

    def to_dict(self) -> dict[str, Any]:
        cells = [
            {
                "model": model,
                "sampler": sampler,
                "runs": len(cell.results),
                "failures": cell.failures,
                "warned": cell.warned,
                **{measure: cell.efficiency(measure) for measure in MEASURES},
                "dynamics": dict(cell.dynamics),
            }
            for model in self.models
            for sampler in self.samplers
            for cell in [self.cell(model, sampler)]
        ]
        return plain(
            {
                "version": FORMAT_VERSION,
                "ratios": [asdict(ratio) for ratio in self.ratios()],
                "medians": cells,
                "runs": [row.to_dict() for row in self.rows],
                "environments": self.environments(),
            }
        )

    def _ratio(self, sampler: str, rival: str, members: list[str], measure: str) -> Ratio:
        by_model, failed, rival_failed = {}, [], []
        for model in self.models:
            ours = self.cell(model, sampler).efficiency(measure)
            each = [self.cell(model, member).efficiency(measure) for member in members]
            # Until both of nutpie's metrics have run, the better is not known.
            theirs = None if None in each else max(value or 0.0 for value in each)
            if ours == 0:
                failed.append(model)
            if theirs == 0:
                rival_failed.append(model)
            if ours and theirs:
                by_model[model] = ours / theirs
        mean = statistics.geometric_mean(by_model.values()) if by_model else None
        return Ratio(sampler, rival, measure, mean, by_model, failed, rival_failed)
