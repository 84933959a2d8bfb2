"""A comparison as one HTML page that needs no other file, no script and no network."""

import base64
from collections.abc import Iterable
from html import escape
from typing import Any

from stanbounce.benchmark import plots
from stanbounce.benchmark.compare.text import (
    Comparison,
    agreement_table,
    efficiency_table,
    findings,
    remarks,
    setting,
)
from stanbounce.benchmark.environment import describe
from stanbounce.benchmark.samplers.settings import varies
from stanbounce.results.shapes import label

_MOST_PLOTTED = 12
_MOST_TABULATED = 200
_HEADLINES = {
    "agree": "The samplers agree",
    "disagree": "The samplers disagree",
    "inconclusive": "Inconclusive: a run failed",
}
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; background: white; max-width: 1000px;
       margin: 2em auto; padding: 0 1em; overflow-wrap: anywhere }
h2 { margin-top: 1.8em; border-bottom: 1px solid #ccc }
h3 { margin-bottom: .2em }
img { max-width: 100% }
.scroll { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: 14px;
        overflow-wrap: normal }
th, td { padding: .2em .7em; text-align: left }
td { white-space: pre }
thead { border-bottom: 1px solid #888 }
tbody tr:nth-child(even) { background: #f4f4f4 }
.number { text-align: right }
.verdict { padding: .3em 1.2em; border-left: 6px solid }
.agree { background: #e9f6ee; border-color: #1b7f46 }
.disagree { background: #fdecea; border-color: #b3261e }
.inconclusive { background: #fff5dd; border-color: #a66a00 }
.note { color: #555; font-size: 14px }
"""


def render(report: Comparison) -> str:
    """The whole page. Every name and message passes through `escape`."""
    title = escape(f"{report.model}: stanbounce against {report.baseline.name}")
    parts = [
        "<!doctype html>",
        '<html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">",
        f"<title>{title}</title><style>{_STYLE}</style></head><body><h1>{title}</h1>",
        f'<div class="verdict {report.verdict}"><h3>{_HEADLINES[report.verdict]}</h3>',
        f"{_list(findings(report))}</div>",
        _list(setting(report) + remarks(report)),
        "<h2>Efficiency</h2>",
        _note(
            "Effective draws are the smallest bulk or tail ESS over the parameters and lp. Costs run from a "
            "loaded model to finished draws, warm-up included."
        ),
        _image(plots.efficiency_bars(report.samplers), "Effective draws per second and per evaluation"),
        f'<div class="scroll">{efficiency_table(report).html()}</div>',
        *_agreement(report),
        *_marginals(report),
        _note(f"Measured on {describe(report.environment)}"),
        "</body></html>\n",
    ]
    return "\n".join(parts)


def _agreement(report: Comparison) -> Iterable[str]:
    yield "<h2>Agreement</h2>"
    yield _note(
        "z is a difference in Monte Carlo standard errors. Its limit allows for the number of checks, and is "
        "wider where there are few effective draws."
    )
    for sampler in report.checks:
        table = agreement_table(report, sampler, _MOST_TABULATED)
        yield f'<h3>{escape(table.title)}</h3><div class="scroll">{table.html()}</div>'


def _marginals(report: Comparison) -> Iterable[str]:
    if not report.draws:
        return
    first = next(iter(report.draws.values()))
    moving = varies(first.values)
    columns = {label(name): place for place, name in enumerate(first.names) if moving[place]}
    shown = _worth_plotting(report, list(columns))
    yield "<h2>Marginals and ranks</h2>"
    yield _note(
        "Left: the samplers' marginals, in the colours of their names. Right: each chain's ranks among the "
        "draws of all the samplers. Bars follow the dashed lines when chains mix and samplers agree."
    )
    if len(shown) < len(columns):
        yield _note(f"Of {len(columns)} parameters, these {len(shown)} mix most slowly or differ most.")
    colours = {result.name: place for place, result in enumerate(report.samplers)}
    for name in shown:
        draws = {sampler: found.values[..., columns[name]] for sampler, found in report.draws.items()}
        yield f"<h3>{escape(name)}</h3>"
        yield _image(plots.parameter_figure(draws, colours), f"Marginals and ranks of {name}")


def _worth_plotting(report: Comparison, names: list[str]) -> list[str]:
    if len(names) <= _MOST_PLOTTED:
        return names
    checks = sorted(
        (check for family in report.checks.values() for check in family), key=lambda c: -c.severity
    )
    ranked = dict.fromkeys([*(r.slowest for r in report.samplers), *(check.parameter for check in checks)])
    known = set(names)
    return [name for name in ranked if name in known][:_MOST_PLOTTED]


def _image(figure: Any, description: str) -> str:
    encoded = base64.b64encode(plots.as_png(figure)).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{encoded}">'


def _list(sentences: Iterable[str]) -> str:
    return f"<ul>{''.join(f'<li>{escape(sentence)}</li>' for sentence in sentences)}</ul>"


def _note(text: str) -> str:
    return f'<p class="note">{escape(text)}</p>'
