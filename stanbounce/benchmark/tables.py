"""One table, written for a terminal, as Markdown, as HTML or as CSV. In each of them a name stays text."""

import csv
import html
import io
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

MISSING = "n/a"


@dataclass(frozen=True)
class Table:
    """Rows of text. The columns numbered in `left` hold words, and the others numbers."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    left: Sequence[int] = (0,)

    def text(self, width: int) -> str:
        from rich import box
        from rich.console import Console
        from rich.table import Table as RichTable
        from rich.text import Text

        table = RichTable(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, safe_box=True)
        for place, name in enumerate(self.header):
            justify: Any = "left" if place in self.left else "right"
            table.add_column(Text(printable(name)), justify=justify, overflow="fold")
        for row in self.rows:
            table.add_row(*(Text(printable(cell)) for cell in row))
        written = io.StringIO()
        Console(file=written, width=width, color_system=None, force_jupyter=False).print(table)
        lines = written.getvalue().replace("─", "-").splitlines()
        return "\n".join([printable(self.title), "", *map(str.rstrip, lines)])

    def markdown(self) -> str:
        rule = ["---" if place in self.left else "---:" for place in range(len(self.header))]
        header, *rows = ([escape_markdown(cell) for cell in row] for row in [self.header, *self.rows])
        lines = [f"| {' | '.join(row)} |" for row in [header, rule, *rows]]
        return "\n".join([f"## {escape_markdown(self.title)}", "", *lines])

    def html(self) -> str:
        def line(row: Sequence[str], tag: str) -> str:
            opening = (f"<{tag}>" if i in self.left else f'<{tag} class="number">' for i in range(len(row)))
            cells = (f"{start}{html.escape(cell)}</{tag}>" for start, cell in zip(opening, row, strict=True))
            return f"<tr>{''.join(cells)}</tr>"

        body = "\n".join(line(row, "td") for row in self.rows)
        return f"<table><thead>{line(self.header, 'th')}</thead><tbody>\n{body}\n</tbody></table>"


def number(value: float | None, figures: int = 3) -> str:
    """A number to so many significant figures, with its whole part in full."""
    if value is None or not math.isfinite(value):
        return MISSING
    if isinstance(value, int) or value == 0:
        return f"{value:,.0f}"
    rounded = float(f"{value:.{figures}g}")
    if not 1e-4 <= abs(rounded) < 1e9:
        return f"{value:.{figures - 1}e}"
    return f"{value:,.{max(figures - 1 - math.floor(math.log10(abs(rounded))), 0)}f}"


def printable(text: str) -> str:
    """One line, with no control codes for a terminal to obey."""
    return "".join(character if character.isprintable() else " " for character in text)


def escape_markdown(text: str) -> str:
    """An underscore inside a word is left alone, since Markdown gives it no meaning there."""
    return re.sub(r"[\\`*\[\]<>|&~$]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", printable(text))


def to_csv(header: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> str:
    """CSV in which no text starts as a spreadsheet formula does."""

    def cell(value: Any) -> Any:
        if not isinstance(value, str):
            return value
        text = printable(value)
        return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text

    written = io.StringIO()
    # Text is always quoted, so that a spreadsheet that splits at semicolons finds no formula inside it.
    writer = csv.writer(written, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerow(header)
    writer.writerows([cell(row.get(name)) for name in header] for row in rows)
    return written.getvalue()
