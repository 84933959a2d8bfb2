"""The figures of `compare` and `bench`. They use no pyplot, so a user's own figures are untouched."""

import io
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from stanbounce.benchmark.measurement import Result
from stanbounce.benchmark.tables import number, printable
from stanbounce.compilation.decorators import Floats
from stanbounce.errors import require

if TYPE_CHECKING:
    from stanbounce.benchmark.suite.summary import Summary

# Okabe and Ito's colours, which stay distinct under colour blindness.
_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#D55E00", "#56B4E9", "#000000")
_MARKERS = "osD^vP<X>"
_CHAIN_COLOURS = ("#332288", "#44AA99", "#AA4499", "#999933", "#882255", "#88CCEE")
_RANK_BINS = 20
_LONGEST_LABEL = 60
_AXIS_LABELS = {"ess_per_second": "per CPU second", "ess_per_evaluation": "per evaluation"}


def as_png(figure: Any) -> bytes:
    written = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # The tables have the name in full.
        figure.savefig(written, format="png", dpi=130)
    return written.getvalue()


def efficiency_bars(results: Sequence[Result]) -> Any:
    """Effective draws per CPU second and per 1000 evaluations, one bar a sampler."""
    figure = _figure(10, 0.9 + 0.38 * len(results))
    panels = (("ess_per_second", 1, "per CPU second"), ("ess_per_evaluation", 1000, "per 1000 evaluations"))
    for axes, (measure, scale, title) in zip(figure.subplots(1, 2, sharey=True), panels, strict=True):
        values = [scale * (getattr(result, measure) or 0) for result in results]
        labels = [
            number(value) if value else "not counted" if result.ok else f"failed ({result.status})"
            for result, value in zip(results, values, strict=True)
        ]
        bars = axes.barh(range(len(results)), values, color=[_colour(i) for i in range(len(results))])
        axes.bar_label(bars, labels, padding=3)
        axes.set(xlim=(0, 1.2 * max(values) or 1), title=f"Effective draws {title}")
        axes.set_yticks(range(len(results)), [_label(result.name) for result in results])
        axes.yaxis.set_inverted(True)
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def parameter_figure(draws: Mapping[str, Floats], colours: Mapping[str, int]) -> Any:
    """One parameter's overlaid marginals, then a rank plot for each sampler. `draws` are (chain, draw)."""
    from scipy.stats import rankdata

    across = min(len(draws), 3)
    down = -(-len(draws) // across)
    figure = _figure(10, max(2.5, 1.7 * down))
    grid = figure.add_gridspec(down, across + 1, width_ratios=[0.75 * across] + [1] * across)
    marginals = figure.add_subplot(grid[:, 0])
    pooled = np.concatenate([values.ravel() for values in draws.values()])
    edges = np.histogram_bin_edges(pooled, 40, range=tuple(np.quantile(pooled, [0.002, 0.998])))
    # Ranks are among all the samplers' draws, so a sampler that is off shows as well as a chain that is.
    ranks = np.split(
        rankdata(pooled) / len(pooled), np.cumsum([values.size for values in draws.values()])[:-1]
    )
    for place, ((name, values), own_ranks) in enumerate(zip(draws.items(), ranks, strict=True)):
        density = np.histogram(values, edges)[0] / values.size / np.diff(edges)
        marginals.stairs(density, edges, color=_colour(colours[name]), linewidth=1.5)
        axes = figure.add_subplot(grid[place // across, 1 + place % across])
        _rank_plot(axes, own_ranks.reshape(values.shape))
        axes.set_title(_label(name, 30), color=_colour(colours[name]), fontsize=10, fontweight="bold")
    marginals.set(yticks=[], ylabel="Density")
    marginals.locator_params(axis="x", nbins=5)
    marginals.spines[["top", "right"]].set_visible(False)
    return figure


def suite_figures(summary: "Summary") -> dict[str, Any]:
    """For each measure, every sampler's median on every model."""
    return {measure: _suite_figure(summary, measure) for measure in _AXIS_LABELS}


def _suite_figure(summary: "Summary", measure: str) -> Any:
    models, samplers = summary.models, summary.samplers
    row_height = max(0.32, 0.075 * len(samplers))
    figure = _figure(11, 1.4 + 0.2 * (len(samplers) // 3) + row_height * len(models))
    axes, failures = figure.subplots(1, 2, sharey=True, width_ratios=[14, 1])
    handles = []
    for place, sampler in enumerate(samplers):
        heights = np.arange(len(models)) + 0.7 * ((place + 0.5) / len(samplers) - 0.5)
        cells = [summary.cell(model, sampler) for model in models]
        medians = [cell.efficiency(measure) or np.nan for cell in cells]
        style = {"color": _colour(place), "marker": _MARKERS[place % len(_MARKERS)], "linestyle": "none"}
        handles += axes.plot(medians, heights, markersize=5, **style)
        for height, cell in zip(heights, cells, strict=True):
            if values := [value for result in cell.results if (value := getattr(result, measure))]:
                axes.hlines(height, min(values), max(values), color=_colour(place), linewidth=1, alpha=0.6)
            if cell.failed:
                failures.plot((place + 0.5) / len(samplers), height, markersize=5, **style)
    if axes.collections:
        axes.set_xscale("log")
    for row in range(0, len(models), 2):
        for panel in (axes, failures):
            panel.axhspan(row - 0.5, row + 0.5, color="#f2f2f2", zorder=0, linewidth=0)
    axes.set_yticks(range(len(models)), map(_label, models))
    axes.set_ylim(len(models) - 0.5, -0.5)
    axes.set_xlabel(f"Effective draws {_AXIS_LABELS[measure]}: median and range over seeds (right is better)")
    axes.grid(axis="x", color="#d8d8d8")
    failures.set(xlim=(-0.1, 1.1), xticks=[], xlabel="Failed")
    failures.tick_params(left=False)
    labels = [_label(sampler) for sampler in samplers]
    columns = max(1, 110 // (8 + max(map(len, labels))))
    figure.legend(handles, labels, loc="outside upper center", ncols=columns, frameon=False)
    return figure


def _rank_plot(axes: Any, ranks: Floats) -> None:
    """A histogram of each chain's ranks, one above another. Each should lie along its dashed line."""
    edges = np.linspace(0, 1, _RANK_BINS + 1)
    counts = np.array([np.histogram(chain, edges)[0] for chain in ranks])
    even = ranks.shape[1] / _RANK_BINS
    scale = 0.9 / max(counts.max(), 1.6 * even)
    for chain, heights in enumerate(counts * scale):
        colour = _CHAIN_COLOURS[chain % len(_CHAIN_COLOURS)]
        axes.stairs(chain + heights, edges, baseline=chain, fill=True, color=colour, alpha=0.65)
        axes.axhline(chain + even * scale, color="black", linewidth=0.6, linestyle="--")
    axes.set(xlim=(0, 1), ylim=(0, len(ranks)), xticks=[], yticks=[], xlabel="Rank", ylabel="Chain")
    axes.spines[["top", "right", "left"]].set_visible(False)


def _figure(width: float, height: float) -> Any:
    return require("matplotlib.figure", "compare").Figure(figsize=(width, height), layout="constrained")


def _colour(place: int) -> str:
    return _COLOURS[place % len(_COLOURS)]


def _label(name: str, longest: int = _LONGEST_LABEL) -> str:
    """A name that matplotlib will not read as mathematics."""
    text = printable(name)
    return (text if len(text) <= longest else "..." + text[3 - longest :]).replace("$", r"\$")
