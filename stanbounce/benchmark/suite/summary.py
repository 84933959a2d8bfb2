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
_STANS, _NUTPIES = ("stan", "cmdstan", "stan-dense"), ("nutpie", "nutpie-low-rank")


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
    chains: int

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
    def flagged(self) -> int:
        """Runs with draws that Stan's usual checks find fault with."""
        return sum(result.min_ess is not None and bool(result.doubts(self.chains)) for result in self.results)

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
    models: str  # Which of `Summary.sets` it covers.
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
        return Cell(self._results[model, sampler], self.suite.settings[0].chains)

    def named(self, *kinds: str) -> list[str]:
        """The names of the suite's samplers of these kinds."""
        return [sampler.name for sampler in self.suite.samplers if sampler.kind in kinds]

    def rivals(self, sampler: str) -> dict[str, list[str]]:
        """Each rival of a stanbounce configuration, and the samplers whose best it takes on each model.

        One on plain gradients is set only against others on plain gradients.
        """
        fast = {each.name for each in self.suite.samplers if each.fast_math}
        stans, nutpies, others = (
            [name for name in self.named(*kinds) if sampler in fast or name not in fast]
            for kinds in (_STANS, _NUTPIES, ("walnutpie",))
        )
        rivals = {name: [name] for name in stans + others + nutpies * (len(nutpies) == 1)}
        groups = {"better Stan": stans, "better nutpie": nutpies, "best rival": stans + nutpies + others}
        for name, members in groups.items():
            if members and members not in rivals.values():
                rivals[name] = members
        return rivals

    def sets(self) -> dict[str, list[str]]:
        """The models that are averaged together."""
        if not self.suite.developed_on:
            return {"all": self.models}
        developed = [model for model in self.models if model in self.suite.developed_on]
        sets = {"development": developed, "other": [model for model in self.models if model not in developed]}
        return {name: models for name, models in sets.items() if models}

    def ratios(self) -> list[Ratio]:
        return [
            self._ratio(sampler, rival, measure, models)
            for models in self.sets()
            for sampler in self.named("stanbounce")
            for rival in self.rivals(sampler)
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
                "flagged": cell.flagged,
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

    def _ratio(self, sampler: str, rival: str, measure: str, models: str) -> Ratio:
        by_model, failed, rival_failed = {}, [], []
        members = self.rivals(sampler)[rival]
        for model in self.sets()[models]:
            ours = self.cell(model, sampler).efficiency(measure)
            cells = [self.cell(model, member) for member in members]
            each = [cell.efficiency(measure) for cell in cells]
            counted = [value for value in each if value is not None]
            # Until all have run, the best is not known. One that does not count this cost is passed over.
            theirs = max(counted) if counted and all(cell.results for cell in cells) else None
            if ours == 0:
                failed.append(model)
            if theirs == 0:
                rival_failed.append(model)
            if ours and theirs:
                by_model[model] = ours / theirs
        mean = statistics.geometric_mean(by_model.values()) if by_model else None
        return Ratio(sampler, rival, measure, models, mean, by_model, failed, rival_failed)
