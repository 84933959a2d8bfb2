"""The outcome of `compare`, in words and tables."""

from dataclasses import asdict, dataclass, field
from typing import Any

from stanbounce.benchmark.agreement import FALSE_ALARM_RATE, STATISTICS, Check, worst
from stanbounce.benchmark.measurement import Result, name_dynamics, plain
from stanbounce.benchmark.samplers.names import KINDS
from stanbounce.benchmark.samplers.settings import Draws, Settings
from stanbounce.benchmark.tables import MISSING, Table, number

FORMAT_VERSION = 2  # It adds `build_seconds` and `warmup_counted` to each sampler.
_GRADIENTS = {
    "stanli": "stanli's",
    "stanli, fast": "stanli's fast mode",
    "cpp": "BridgeStan's C++",
    "cmdstan": "CmdStan's C++",
}


@dataclass(repr=False)
class Comparison:
    """The figures and checks, and the verdict that follows from them."""

    model: str
    settings: Settings
    samplers: list[Result]  # stanbounce, the baseline, then the others.
    kinds: dict[str, str]
    checks: dict[str, list[Check]]  # Of each sampler against the baseline.
    draws: dict[str, Draws] = field(compare=False)
    notes: list[str]
    environment: dict[str, Any]

    @property
    def baseline(self) -> Result:
        return self.samplers[1]

    @property
    def verdict(self) -> str:
        """`agree`, `disagree`, or `inconclusive` when no difference was found but some run failed."""
        if not all(check.agrees for checks in self.checks.values() for check in checks):
            return "disagree"
        return "agree" if all(result.ok for result in self.samplers) else "inconclusive"

    @property
    def agree(self) -> bool:
        """Whether every sampler converged, and agrees with the baseline within Monte Carlo error."""
        return self.verdict == "agree"

    def to_dict(self) -> dict[str, Any]:
        """Everything but the draws, fit for strict JSON."""
        checks = [
            {"sampler": sampler, **asdict(check), "agrees": check.agrees}
            for sampler, family in self.checks.items()
            for check in family
        ]
        return plain(
            {
                "version": FORMAT_VERSION,
                "model": self.model,
                "agree": self.agree,
                "verdict": self.verdict,
                "baseline": self.baseline.name,
                "same_gradient_code": self.samplers[0].gradient_code == self.baseline.gradient_code,
                **asdict(self.settings),
                "samplers": [result.to_dict() for result in self.samplers],
                "checks": checks,
                "notes": self.notes,
                "environment": self.environment,
            }
        )


def setting(report: Comparison) -> list[str]:
    """What ran, and on whose gradients."""
    ours, baseline, settings = report.samplers[0], report.baseline, report.settings
    if ours.gradient_code == baseline.gradient_code:
        gradients = f"Both sides used the same gradient code ({_GRADIENTS[ours.gradient_code]})."
    else:
        gradients = (
            f"The two sides used different gradient code: {_GRADIENTS[ours.gradient_code]} for stanbounce "
            f"and {_GRADIENTS[baseline.gradient_code]} for the baseline. Only the figures per evaluation "
            "compare the samplers alone."
        )
    if "cmdstan" in report.kinds.values():
        gradients += (
            " CmdStan is charged for writing its CSV files but not for reading them, and its evaluations "
            "leave out warm-up's, which it does not report."
        )
    return [
        f"{report.model}: {settings.chains} chains of {settings.draws} draws, seed {settings.seed}.",
        f"The baseline is {baseline.name}: {KINDS[report.kinds[baseline.name]].description}.",
        gradients,
    ]


def findings(report: Comparison) -> list[str]:
    """Is it right, and is it faster?"""
    sentences = []
    for result in report.samplers:
        if checks := report.checks.get(result.name):
            sentences.append(_agreement(result, report.baseline, checks))
    ours, baseline = report.samplers[:2]
    if ours.ok and baseline.ok:
        per_second = _ratio(ours.ess_per_second, baseline.ess_per_second)
        per_evaluation = _ratio(ours.ess_per_evaluation, baseline.ess_per_evaluation)
        bound = "" if baseline.warmup_counted else "at least "
        sentences.append(
            f"stanbounce gave {per_second} times the effective draws of {baseline.name} per CPU second, "
            f"and {bound}{per_evaluation} times per evaluation."
        )
    else:
        sentences.append("No speeds are compared, because a failed run has none.")
    return sentences


def remarks(report: Comparison) -> list[str]:
    """The dynamics that ran, and each failure and warning."""
    sentences = list(report.notes)
    for result in report.samplers:
        if result.dynamics:
            sentences.append(f"{result.name} ran: {name_dynamics(result.dynamics)}.")
        if not result.ok:
            sentences.append(f"{result.name} failed: {result.message}")
        sentences += [
            f"{result.name} warns: {warning}" for warning in result.warnings if warning not in report.notes
        ]
    return sentences


def efficiency_table(report: Comparison) -> Table:
    """One column a sampler."""
    lines: dict[str, Any] = {
        "Status": lambda r: r.status,
        "Smallest ESS": lambda r: number(r.min_ess),
        "  found in": lambda r: r.slowest or MISSING,
        "Largest R-hat": lambda r: number(r.max_rhat, 4),
        "Divergences": lambda r: number(r.divergences),
        "Evaluations": lambda r: number(r.evaluations) + " + warm-up" * (not r.warmup_counted),
        "CPU seconds": lambda r: number(r.seconds),
        "  warm-up": lambda r: number(r.warmup_seconds),
        "  sampling": lambda r: number(r.sampling_seconds),
        "ESS per CPU second": lambda r: number(r.ess_per_second or None),
        "ESS per 1000 evaluations": lambda r: number(1000 * (r.ess_per_evaluation or 0) or None),
        "Load, seconds": lambda r: number(r.load_seconds, 2),
        "C++ build, CPU seconds": lambda r: number(r.build_seconds, 2),
        "First use, CPU seconds": lambda r: number(r.first_use_seconds, 2),
        "Gradient code": lambda r: r.gradient_code or MISSING,
    }
    rows = [[label, *map(read, report.samplers)] for label, read in lines.items()]
    return Table("Efficiency, warm-up included", ["", *(result.name for result in report.samplers)], rows)


def agreement_table(report: Comparison, sampler: str, most: int) -> Table:
    """One row a parameter. Where there are more than `most`, those that differ most."""
    by_parameter: dict[str, dict[str, Check]] = {}
    for check in report.checks[sampler]:
        by_parameter.setdefault(check.parameter, {})[check.statistic] = check
    worst_checks = {name: worst(list(checks.values())) for name, checks in by_parameter.items()}
    names, title = list(by_parameter), f"{sampler} / {report.baseline.name}"
    if len(names) > most:
        title += f": the {most} of {len(names)} parameters that differ most"
        names = sorted(names, key=lambda name: -worst_checks[name].severity)[:most]
    rows = []
    for name in names:
        checks = by_parameter[name]
        differing = [statistic for statistic, check in checks.items() if not check.agrees]
        rows.append(
            [
                name,
                *(_pair(checks[statistic], checks["sd"].expected) for statistic in STATISTICS),
                f"{abs(worst_checks[name].z):.1f}",
                f"NO: {', '.join(differing)}" if differing else "yes",
            ]
        )
    return Table(title, ["Parameter", "Mean", "SD", "5%", "95%", "Worst z", "Agree"], rows, left=(0, 6))


def _pair(check: Check, spread: float) -> str:
    """Both values, to the second figure of the posterior's spread."""
    decimals = 1 - int(f"{spread:e}".partition("e")[2] or 0)
    layout = f".{max(decimals, 0)}f" if -6 <= decimals <= 6 else ".4g"
    return f"{check.value:{layout}} / {check.expected:{layout}}"


def _agreement(result: Result, baseline: Result, checks: list[Check]) -> str:
    failed = [check for check in checks if not check.agrees]
    if failed:
        return (
            f"{result.name} DISAGREES with {baseline.name} in {len(failed)} of {len(checks)} checks. "
            f"At worst, {worst(failed)}."
        )
    if not (result.ok and baseline.ok):
        return f"Whether {result.name} agrees with {baseline.name} is INCONCLUSIVE: a run did not converge."
    return (
        f"{result.name} agrees with {baseline.name}: all {len(checks)} checks are within Monte Carlo error "
        f"(false-alarm rate {FALSE_ALARM_RATE:.1%})."
    )


def _ratio(ours: float | None, theirs: float | None) -> str:
    return number(ours / theirs, 2) if ours and theirs else MISSING
