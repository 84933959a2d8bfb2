"""The table of means, quantiles and diagnostics, as numbers, text and HTML."""

import math
import shutil
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from html import escape
from typing import Any

import numpy as np

from stanbounce.errors import require
from stanbounce.results import diagnostics
from stanbounce.results.draws import Draws, Floats, batches
from stanbounce.results.info import RunInfo, UnknownVariableError, suggestion
from stanbounce.results.shapes import label
from stanbounce.stan.variables import Variable

STATISTICS = ("mean", "mcse", "sd", "q5", "q50", "q95", "ess_bulk", "ess_tail", "r_hat")
_MOST_ROWS_SHOWN = 1000  # In HTML: a browser stalls on a far longer table.


class Summary(Mapping[str, dict[str, float]]):
    """Rows by name: `summary["beta[1]"]["mean"]`. Printing it gives a table."""

    def __init__(self, heading: list[str], names: list[str], table: Floats, omitted: int) -> None:
        self._heading, self._table, self.omitted = heading, table, omitted
        self._rows = {name: number for number, name in enumerate(names)}

    def __getitem__(self, name: str) -> dict[str, float]:
        if name not in self._rows:
            raise UnknownVariableError(f"The summary has no row {name!r}. {suggestion(name, list(self))}")
        return dict(zip(STATISTICS, self._table[self._rows[name]].tolist(), strict=True))

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    def to_pandas(self) -> Any:
        """The table as a `pandas.DataFrame`."""
        return require("pandas", "arviz").DataFrame(self._table, list(self), list(STATISTICS), copy=True)

    def __repr__(self) -> str:
        width = shutil.get_terminal_size().columns
        lines = wrapped(self._heading)
        cells = [_cells(row) for row in self._table]
        columns = {name: [name, *(row[i] for row in cells)] for i, name in enumerate(STATISTICS)}
        lines += _text_tables(["", *self], columns, width)
        return "\n".join(lines + ["", self._footnote(0)] * bool(self.omitted))

    def _repr_html_(self) -> str:
        head = "".join(f"<th>{name}</th>" for name in ("", *STATISTICS))
        body = "".join(
            f"<tr><th>{escape(name)}</th>{''.join(f'<td>{cell}</td>' for cell in _cells(row))}</tr>"
            for name, row in zip(self, self._table[:_MOST_ROWS_SHOWN], strict=False)
        )
        hidden = max(0, len(self) - _MOST_ROWS_SHOWN)
        return (
            f"<p>{'<br>'.join(map(escape, self._heading))}</p>"
            f'<table style="text-align: right"><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>'
            + f"<p>{self._footnote(hidden)}</p>"
            * bool(hidden + self.omitted)
        )

    def _footnote(self, hidden: int) -> str:
        return f"{self.omitted + hidden:,} more rows are not shown."


def summarise(info: RunInfo, draws: Draws, variables: Sequence[Variable], max_rows: int | None) -> Summary:
    sizes = [variable.n_columns for variable in variables]
    shares = sizes if max_rows is None or sum(sizes) <= max_rows else _rows_to_show(variables, max_rows)
    names, columns = ["lp__"], [info.stat_column("lp")]
    for variable, share in zip(variables, shares, strict=True):
        names += map(label, variable.column_names()[:share])
        columns.append(info.columns[variable.name][:share])
    table = np.concatenate([_statistics(values) for values in batches(draws, np.concatenate(columns))])
    return Summary(describe_run(info, draws.count), names, table, sum(sizes) - sum(shares))


def _rows_to_show(variables: Sequence[Variable], max_rows: int) -> list[int]:
    """Parameters matter most: beside them, a long generated quantity gets only a glimpse."""
    glimpse = max(1, max_rows // 20) if any(v.block == "parameters" for v in variables) else max_rows
    sizes = [v.n_columns if v.block == "parameters" else min(v.n_columns, glimpse) for v in variables]
    return fair_shares(sizes, max_rows)


def fair_shares(sizes: Sequence[int], total: int) -> list[int]:
    """Cut the largest sizes down to a common level so that they sum to `total`, but none below 1."""
    shares = list(sizes)
    for place, index in enumerate(sorted(range(len(sizes)), key=sizes.__getitem__)):
        shares[index] = min(sizes[index], max(1, total // (len(sizes) - place)))
        total -= shares[index]
    return shares


def _statistics(values: Floats) -> Floats:
    """(chain, draw, column) to (column, statistic)."""
    pooled = values.reshape(-1, values.shape[2])
    with np.errstate(all="ignore"):
        # Measured from one draw, a constant has exactly its own mean and no spread.
        origin = np.where(np.isfinite(pooled[0]), pooled[0], 0)
        offsets = pooled - origin
        spread = offsets.std(axis=0, ddof=1) if len(pooled) > 1 else np.full(len(origin), np.nan)
        moments = origin + offsets.mean(axis=0), diagnostics.mcse_mean(values), spread
        # NumPy sorts and then selects in half the time that it takes to select.
        quantiles = np.quantile(np.sort(pooled, axis=0), (0.05, 0.5, 0.95), axis=0, overwrite_input=True)
    mixing = diagnostics.mixing(values)
    return np.column_stack([*moments, *quantiles, mixing.ess_bulk, mixing.ess_tail, mixing.rhat])


def describe_run(info: RunInfo, count: int) -> list[str]:
    """What was sampled, by which dynamics, and at what cost."""
    size = f"{counted(info.chains, 'chain')} of {counted(count, 'draw')}"
    thinning = f" (thinned by {info.thin})" if info.thin > 1 else ""
    settings = [f"{key}={_setting(value)}" for key, value in info.dynamics.items() if value is not None]
    warmup, sampling = info.timing["warmup_wall"], info.timing["sampling_wall"]
    return [
        f"{info.name}: {size}{thinning}, seed {info.seed}",
        f"Dynamics: {', '.join(settings) if info.dimension else 'none, as there are no parameters'}",
        f"Cost: {counted(info.evaluations, 'evaluation')}; {warmup:.2f} s warm-up, {sampling:.2f} s sampling",
    ]


def wrapped(lines: Sequence[str]) -> list[str]:
    """To the terminal's width, keeping a setting such as `metric=low-rank` whole."""
    width = shutil.get_terminal_size().columns
    wrapper = textwrap.TextWrapper(width, subsequent_indent="  ", break_on_hyphens=False)
    return [part for line in lines for part in wrapper.wrap(line)]


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _setting(value: Any) -> str:
    if isinstance(value, list | tuple):
        return f"[{','.join(map(_setting, value))}]"
    return f"{value:.3g}" if isinstance(value, float) else str(value)


def _cells(row: Floats) -> list[str]:
    mean, mcse, sd, low, median, high, bulk, tail, rhat = row.tolist()
    # A heavy tail inflates the sd, and would round away the quantiles.
    resolution = min((x for x in (sd, (high - low) / 3) if x > 0), default=0.0)
    located = [_rounded(value, resolution) for value in (mean, sd, low, median, high)]
    error = "-" if math.isnan(mcse) else _rounded(mcse, max(mcse, resolution))
    mixing = ["-" if math.isnan(x) else f"{x:.{places}f}" for x, places in ((bulk, 0), (tail, 0), (rhat, 3))]
    return [located[0], error, *located[1:], *mixing]


def _rounded(value: float, spread: float) -> str:
    """`value` to the third significant digit of `spread`, so that 1e9 +- 0.5 keeps its decimals."""
    if not (math.isfinite(value) and 1e-12 * abs(value) < spread < math.inf):
        return f"{value:.10g}" if value.is_integer() else f"{value:.6g}"
    places = 2 - math.floor(math.log10(spread))
    if -5 <= places <= 6:
        return f"{value:z.{max(0, places)}f}"
    digits = places + math.floor(math.log10(abs(value))) if value else 0
    return f"{value:.{min(max(digits, 1), 14)}e}"


def _text_tables(names: list[str], columns: dict[str, list[str]], width: int) -> list[str]:
    """One table if it fits in `width`, without the median if need be, and otherwise several."""
    widths = {name: 1 + max(map(len, cells)) for name, cells in columns.items()}
    margin = max(map(len, names))
    if margin + sum(widths.values()) + len(widths) <= width:
        widths = {name: size + 1 for name, size in widths.items()}
    elif width < margin + sum(widths.values()) <= width + widths["q50"]:
        del widths["q50"]
    tables: list[list[str]] = []
    for name, size in widths.items():
        if not tables or (len(tables[-1][0]) + size > width and margin < 0.75 * width):
            tables.append([row.ljust(margin) for row in names])
        tables[-1] = [line + cell.rjust(size) for line, cell in zip(tables[-1], columns[name], strict=True)]
    return [line for table in tables for line in ("", *table)]
