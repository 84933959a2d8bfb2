"""What `compare` returns: a comparison that can be printed, or saved as a page."""

import os
import shutil
import textwrap
from pathlib import Path

from stanbounce.benchmark.compare.text import (
    Comparison,
    agreement_table,
    efficiency_table,
    findings,
    remarks,
    setting,
)
from stanbounce.benchmark.tables import printable
from stanbounce.errors import StorageError

_PARAMETERS_IN_A_TERMINAL = 12


class Report(Comparison):
    """What `compare` found. Print it, or use `agree`, `verdict`, `samplers`, `to_dict` and `save`."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML page. It needs matplotlib."""
        from stanbounce.benchmark.compare.page import render

        page, target = render(self), Path(path)
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            target.write_text(page, encoding="utf-8", errors="replace")
        except OSError as error:
            raise StorageError(f"Cannot write the report to {target}: {error.strerror}.") from error

    def __str__(self) -> str:
        width = shutil.get_terminal_size((110, 24)).columns

        def paragraph(sentences: list[str]) -> str:
            return "\n".join(textwrap.fill(printable(s), width, subsequent_indent="  ") for s in sentences)

        parts = [paragraph(setting(self)), efficiency_table(self).text(width)]
        if self.checks.get(self.samplers[0].name):
            parts.append(agreement_table(self, self.samplers[0].name, _PARAMETERS_IN_A_TERMINAL).text(width))
        parts += [paragraph(remarks(self)), paragraph(findings(self))]
        return "\n\n".join(filter(None, parts))

    __repr__ = __str__
