"""A benchmark's summary for a terminal, as Markdown, and as CSV."""

import statistics
from collections import Counter
from dataclasses import fields

from stanbounce.benchmark.environment import describe
from stanbounce.benchmark.measurement import FAILING_RHAT, WARNING_ESS_PER_CHAIN, WARNING_RHAT, Result
from stanbounce.benchmark.suite.summary import MEASURES, Cell, Summary
from stanbounce.benchmark.tables import MISSING, Table, escape_markdown, number, to_csv

_LEGEND = (
    "Effective draws are the smallest bulk or tail ESS over the parameters and lp. The cost is a sampler's "
    "whole call on a loaded model, with warm-up, outputs and stanbounce's diagnostics. Evaluations leave out "
    "those for outputs, and CmdStan's those of its warm-up, which it does not report. "
    "Each figure is a median over seeds. A run fails if it "
    f"disagrees with the reference, has R-hat above {FAILING_RHAT}, stops with an error, crashes or times "
    "out; it enters the median with no effective draws, and a sampler has failed on a model where at least "
    "half of its runs did. Ratios are stanbounce's efficiency over the rival's, so above 1 is faster. Their "
    "geometric means cover the models on which neither side failed. A run of any sampler is flagged for a "
    f"divergence, R-hat above {WARNING_RHAT} or an ESS under {WARNING_ESS_PER_CHAIN} a chain."
)
_LONGEST_MESSAGE = 240


def as_text(summary: Summary, width: int) -> str:
    tables = [_efficiency(summary), _failures(summary), _outside_the_clock(summary), _means(summary)]
    return "\n\n".join(table.text(width) for table in tables if table.rows)


def as_markdown(summary: Summary) -> str:
    each = [_configuration(summary, sampler) for sampler in summary.named("stanbounce")]
    tables = [_means(summary), _efficiency(summary), *each, _failures(summary), _outside_the_clock(summary)]
    settings = summary.suite.settings
    planned = len(summary.models) * len(summary.samplers) * len(settings)
    design = (
        f"{len(summary.rows)} of {planned} runs, each of {settings[0].chains} chains of {settings[0].draws} "
        f"draws on one core, with a limit of {summary.suite.time_limit:g} seconds. "
        f"Seeds: {', '.join(str(each.seed) for each in settings)}."
    )
    machines = [f"Measured on {escape_markdown(describe(found))}" for found in summary.environments()]
    parts = ["# Benchmark", design, *machines, _LEGEND, *(table.markdown() for table in tables if table.rows)]
    return "\n\n".join(parts) + "\n"


def as_csv(summary: Summary) -> str:
    """One line a run, with a column for each entry of `Fit.dynamics`."""
    own = [column.name for column in fields(Result) if column.name not in ("name", "dynamics")]
    header = dict.fromkeys(["model", "sampler", "seed", *own, *MEASURES, "warned"])
    lines = []
    for row in summary.rows:
        line = row.to_dict()
        dynamics = {f"dynamics.{key}": value for key, value in line.pop("dynamics").items()}
        header |= dict.fromkeys(dynamics)
        lines.append(line | dynamics | {"warnings": " ".join(row.result.warnings)})
    return to_csv(list(header), lines)


def _efficiency(summary: Summary) -> Table:
    rows = [
        [model, *(_figures(summary.cell(model, sampler)) for sampler in summary.samplers)]
        for model in summary.models
    ]
    title = "Evaluations per effective draw / effective draws per CPU second"
    return Table(title, ["Model", *summary.samplers], rows)


def _figures(cell: Cell) -> str:
    if not cell.results:
        return "not run"
    if cell.failed:
        return f"failed ({', '.join(Counter(result.status for result in cell.results if not result.ok))})"
    per_evaluation, per_second = map(cell.efficiency, MEASURES)
    figures = f"{number(1 / per_evaluation) if per_evaluation else MISSING} / {number(per_second)}"
    return f"{figures} ({cell.failures} failed)" if cell.failures else figures


def _means(summary: Summary) -> Table:
    ratios, rows = summary.ratios(), []
    for per_evaluation, per_second in zip(ratios[::2], ratios[1::2], strict=True):
        rows.append(
            [
                per_second.sampler,
                per_second.against,
                number(per_evaluation.geometric_mean),
                number(per_second.geometric_mean),
                number(min(per_second.by_model.values(), default=None)),
                f"{len(per_second.by_model)} of {len(summary.sets()[per_second.models])}"
                + f" {per_second.models}" * bool(summary.suite.developed_on),
                str(sum(ratio < 1 for ratio in per_second.by_model.values())),
                ", ".join(per_second.failed) or "none",
                ", ".join(per_second.rival_failed) or "none",
            ]
        )
    header = ["Sampler", "Against", "Per evaluation", "Per CPU second", "Least", "Models", "Slower on"]
    return Table(
        "Geometric means of ratios", [*header, "It failed on", "Rival failed on"], rows, (0, 1, 7, 8)
    )


def _configuration(summary: Summary, sampler: str) -> Table:
    own, sets = [r for r in summary.ratios() if r.sampler == sampler], summary.sets()
    rivals, rows = list(summary.rivals(sampler)), []
    for model in summary.models:
        ratios = {(r.against, r.measure): r for r in own if model in sets[r.models]}
        cell = summary.cell(model, sampler)
        figures = [
            "failed"
            if cell.failed
            else "rival failed"
            if model in ratios[rival, "ess_per_second"].rival_failed
            else " / ".join(number(ratios[rival, measure].by_model.get(model)) for measure in MEASURES)
            for rival in rivals
        ]
        chosen = cell.dynamics.most_common()
        dynamics = "; ".join(f"{name} ({count})" if len(chosen) > 1 else name for name, count in chosen)
        rows.append([model, *figures, f"{cell.warned} of {len(cell.results)}", dynamics or MISSING])
    header = ["Model", *(f"Against {rival}" for rival in rivals), "Warned", "Dynamics"]
    return Table(f"{sampler}: ratios per evaluation / per CPU second", header, rows, (0, len(header) - 1))


def _failures(summary: Summary) -> Table:
    rows = [
        [
            row.model,
            row.result.name,
            str(row.seed),
            row.result.status,
            "yes" if row.result.warnings else "no",
            _shortened(row.result.message),
        ]
        for row in summary.rows
        if row.result.message
    ]
    return Table(
        "Failures and remarks", ["Model", "Sampler", "Seed", "Status", "Warned", "Why"], rows, (0, 1, 3, 4, 5)
    )


def _shortened(message: str) -> str:
    line = " ".join(message.split())
    return line if len(line) <= _LONGEST_MESSAGE else line[:_LONGEST_MESSAGE] + "..."


def _outside_the_clock(summary: Summary) -> Table:
    rows = []
    for sampler in summary.samplers:
        own = [row for row in summary.rows if row.result.name == sampler]
        results = [row.result for row in own]
        codes = Counter(result.gradient_code for result in results if result.gradients)
        loads = [result.load_seconds for result in results if result.load_seconds is not None]
        # One build serves all of a model's seeds.
        builds = {row.model: row.result.build_seconds for row in own if row.result.build_seconds}.values()
        first_uses = [result.first_use_seconds for result in results if result.first_use_seconds is not None]
        rows.append(
            [
                sampler,
                "; ".join(f"{code} ({count})" for code, count in sorted(codes.items())) or MISSING,
                f"{sum(result.reference_z is not None for result in results)} of {len(results)}",
                f"{sum(summary.cell(model, sampler).flagged for model in summary.models)} of {len(results)}",
                number(statistics.median(loads) if loads else None, 2),
                number(max(loads, default=None), 2),
                f"{len(builds)} of {len(summary.models)}",
                number(statistics.median(builds) if builds else None, 2),
                number(max(builds, default=None), 2),
                number(max(first_uses, default=None), 2),
            ]
        )
    header = ["Sampler", "Gradients", "Checked against a reference", "Flagged"]
    header += ["Median load, s", "Longest load, s"]
    header += ["Built in C++", "Median build, CPU s", "Longest build, CPU s", "First use, CPU s"]
    return Table("Checks, and costs outside the clock", header, rows, (0, 1))
