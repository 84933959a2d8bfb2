"""Stan CSV files, whichever program wrote them."""

import math
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from stanbounce.errors import StorageError
from stanbounce.results.draws import Floats
from stanbounce.stan.file_text import absolute, read_text

_COMMENT = re.compile(r"#(?![A-Z/0!?]+(,|$))")  # Not a spreadsheet's error, such as #N/A.
_MOST_BYTES = 2**34
_SETTING = re.compile(r"^#\s*(\w+) ?= ?(.*?)(?: \(Default\))? *$", re.MULTILINE)


class StanCsv(NamedTuple):
    path: Path
    comments: str
    names: list[str]
    rows: Floats

    def setting(self, name: str, default: str = "") -> str:
        return next((value for key, value in _SETTING.findall(self.comments) if key == name), default)

    @property
    def draws(self) -> Floats:
        """Without the rows of warm-up, the way to a mode, or the mean of ADVI."""
        if self.setting("method") == "optimize":
            return self.rows[-1:]
        if self.setting("save_warmup") in ("1", "true") and self.setting("algorithm") != "fixed_param":
            warmup = self.setting("num_warmup") or self.setting("warmup", "0")  # rstan's word is the second.
            return self.rows[math.ceil(int(warmup) / int(self.setting("thin", "1"))) :]
        return self.rows[self.setting("method") == "variational" :]


def read_stan_csv(file: str | os.PathLike[str]) -> StanCsv:
    path = absolute(file)
    lines = [line for line in read_text(path, _MOST_BYTES, StorageError).split("\n") if line.strip()]
    table = [line for line in lines if not _COMMENT.match(line)]
    names = [name.strip(' "') for name in table[0].split(",")] if table else []
    try:
        if not names or not all(re.fullmatch(r"[^\W\d][\w.:]*", name) for name in names):
            raise ValueError("it has no line of column names such as lp__,beta.1,beta.2")
        rows = np.empty((0, len(names)))
        if table[1:]:
            rows = np.loadtxt(table[1:], delimiter=",", quotechar='"', comments=None, ndmin=2)
        if rows.shape[1] != len(names):
            raise ValueError(f"it names {len(names)} columns, and its rows have {rows.shape[1]}")
    except ValueError as cause:
        raise StorageError(f"{path} is not a whole Stan CSV file: {str(cause).partition(';')[0]}") from None
    return StanCsv(path, "\n".join(line for line in lines if _COMMENT.match(line)), names, rows)


def stacked(files: Sequence[StanCsv]) -> Floats:
    """(draw, chain, column), from one file a chain."""
    first, draws = files[0], [file.draws for file in files]
    for file, own in zip(files, draws, strict=True):
        if not len(own):
            raise StorageError(f"{file.path} holds no draws.")
        if (file.names, len(own)) != (first.names, len(draws[0])):
            what = "columns" if file.names != first.names else "numbers of draws"
            raise StorageError(
                f"{first.path} and {file.path} are not chains of one run: their {what} differ."
            )
    return np.stack(draws, axis=1)
