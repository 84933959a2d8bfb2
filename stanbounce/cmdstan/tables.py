"""Draws as CmdStan's rows, and inits as CmdStan reads them."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from stanbounce.cmdstan.call import say
from stanbounce.errors import InitializationError
from stanbounce.results.draws import Floats
from stanbounce.results.shapes import integer_columns
from stanbounce.stan.data.reading import read_values
from stanbounce.stan.model import Model
from stanbounce.stan.variables import Variable


class Table:
    """Statistics and then variables. Whole numbers keep all their digits."""

    def __init__(self, stats: Sequence[str], variables: Sequence[Variable], sig_figs: int) -> None:
        self.heading = ",".join([*stats, *(name for v in variables for name in v.column_names())]) + "\n"
        whole = [name in ("n_leapfrog__", "path__", "converged__") for name in stats]
        whole += [bool(is_whole) for variable in variables for is_whole in integer_columns(variable)]
        self._format = ",".join(f"%.{17 if is_whole else sig_figs}g" for is_whole in whole) + "\n"

    def write(self, file: TextIO, *parts: Floats) -> None:
        file.writelines(self._format % tuple(row.tolist()) for row in np.column_stack(parts))


def read_inits(model: Model, inits: float | list[Path]) -> Any:
    """For the option `inits`. CmdStan passes over the names that are not parameters, so scripts have them."""
    if isinstance(inits, float):
        return inits
    blocks = {variable.name: variable.block for variable in model.variables}
    read = {path: read_values(path, "inits", InitializationError).items for path in set(inits)}
    named = {name for items in read.values() for name in items if not name.endswith("__")}
    if unknown := named - blocks.keys():
        say(f"The inits name {', '.join(sorted(unknown))}, which the program does not have.")
    return [{k: v for k, v in read[path].items() if blocks.get(k) == "parameters"} for path in inits]
