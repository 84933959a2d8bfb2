"""What commands print."""

import json
import shutil
import sys
import textwrap
from collections.abc import Iterable
from typing import Any

from stanbounce.benchmark.measurement import plain


def print_json(value: Any) -> None:
    """Strict JSON, which has no NaN or infinity: they become null."""
    print(json.dumps(plain(value), indent=2, allow_nan=False))


def print_warnings(sentences: Iterable[str]) -> None:
    for sentence in sentences:
        print_aside(f"Warning: {sentence}")


def print_aside(text: str) -> None:
    """A paragraph on standard error: wrapped for a terminal, and on one line for a log."""
    sys.stdout.flush()
    if sys.stderr.isatty():
        width = min(shutil.get_terminal_size().columns, 100)
        text = "\n" + textwrap.fill(text, width, break_long_words=False, break_on_hyphens=False)
    print(text, file=sys.stderr)
