"""What commands print."""

import json
import math
import shutil
import sys
import textwrap
from collections.abc import Iterable, Mapping
from typing import Any


def print_json(value: Any) -> None:
    """Strict JSON, which has no NaN or infinity: they become null."""
    print(json.dumps(_strict(value), indent=2, allow_nan=False))


def _strict(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    if hasattr(value, "tolist"):
        return _strict(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value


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
