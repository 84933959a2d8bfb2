"""What was measured in one run of one sampler."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from typing import Any, Literal

FAILING_RHAT = 1.05
# The levels at which Stan's own diagnostics warn.
WARNING_RHAT = 1.01
WARNING_ESS_PER_CHAIN = 100

Status = Literal["ok", "wrong", "unconverged", "error", "crash", "timeout"]


@dataclass
class Result:
    """One row of a table. A figure is None if the run did not get that far, or the sampler does not say."""

    name: str  # The sampler's.
    status: Status = "ok"
    message: str = ""  # Why it failed, or what could not be checked.
    min_ess: float | None = None  # The smallest bulk or tail ESS over the parameters and `lp`.
    slowest: str = ""  # The column that has it.
    max_rhat: float | None = None
    divergences: int | None = None
    evaluations: int | None = None
    warmup_counted: bool = True  # Whether they include those of warm-up.
    seconds: float | None = None  # CPU seconds of the sampler's whole call, on a loaded model.
    warmup_seconds: float | None = None
    sampling_seconds: float | None = None
    wall_seconds: float | None = None
    load_seconds: float | None = None  # Wall seconds, outside the clock.
    build_seconds: float | None = None  # CPU seconds of a C++ build, cached or not, outside the clock.
    first_use_seconds: float | None = None  # CPU seconds, outside the clock.
    gradients: str = ""
    fast_math: bool = False  # Whether they came from stanli's fast mode.
    reference_z: float | None = None  # Of the reference check that came nearest to its limit.
    reference_limit: float | None = None
    warnings: list[str] = field(default_factory=list)
    dynamics: dict[str, Any] = field(default_factory=dict)
    draws_digest: str = ""  # Equal for equal draws.

    @property
    def ok(self) -> bool:
        return self.status == "ok"

    @property
    def ess_per_second(self) -> float | None:
        return self._ess_per(self.seconds)

    @property
    def ess_per_evaluation(self) -> float | None:
        return self._ess_per(self.evaluations)

    def _ess_per(self, cost: float | None) -> float | None:
        """A wrong answer has no speed."""
        if not self.ok:
            return 0.0
        return self.min_ess / cost if cost and self.min_ess is not None else None

    @property
    def gradient_code(self) -> str:
        return self.gradients + ", fast" * self.fast_math

    def doubts(self, chains: int) -> list[str]:
        """What Stan's usual checks find. Unlike `warnings`, they hold every sampler to the same rules."""
        ess, rhat = self.min_ess or 0.0, self.max_rhat or math.inf
        findings = {
            f"Divergent transitions: {self.divergences}.": self.divergences,
            f"R-hat reaches {rhat:.3f}.": rhat > WARNING_RHAT,
            f"The effective sample size falls to {ess:.0f}.": ess < WARNING_ESS_PER_CHAIN * chains,
        }
        return [sentence for sentence, found in findings.items() if found]

    def fail(self, status: Status, message: str) -> None:
        """Record a failure. The first one gives the status."""
        self.status = status if self.ok else self.status
        self.remark(message)

    def remark(self, message: str) -> None:
        self.message = f"{self.message} {message}".strip()

    def to_dict(self) -> dict[str, Any]:
        """Plain values, fit for strict JSON."""
        derived = {
            "ess_per_second": self.ess_per_second,
            "ess_per_evaluation": self.ess_per_evaluation,
            "warned": bool(self.warnings),
        }
        return plain(asdict(self) | derived)

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Result":
        return cls(**{f.name: stored[f.name] for f in fields(cls) if f.name in stored})


def plain(value: Any) -> Any:
    """The same structure of Python's own types, with None for the numbers that JSON cannot hold."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def name_dynamics(dynamics: dict[str, Any]) -> str:
    """The choices in `Fit.dynamics`, without their tuning."""
    choices = [
        f"{value} {key.replace('_', ' ')}" for key, value in dynamics.items() if isinstance(value, str)
    ]
    return ", ".join(choices + ["warp"] * (dynamics.get("warp") is True))
