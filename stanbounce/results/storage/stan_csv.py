"""One chain as a Stan CSV file, with the configuration file that cmdstanpy 2 wants beside it."""

import json
import re
from itertools import pairwise

import numpy as np
import orjson

from stanbounce import __version__
from stanbounce.results.draws import Floats
from stanbounce.results.info import RunInfo
from stanbounce.results.shapes import integer_columns

_STAN_VERSION = {"major": "2", "minor": "37", "patch": "0"}  # The release whose file layout this follows.
_STAN_STATS = {"step_size": "stepsize"}
_COUNT_WIDTH = 15  # Counts are padded, so that a finished file's comments can be rewritten in place.
_UNUSED_DEPTH = 10  # Readers insist on a max_depth.


def csv_name(chain: int) -> str:
    return f"chain_{chain + 1}.csv"


def config_name(chain: int) -> str:
    return f"chain_{chain + 1}_config.json"


def opening(info: RunInfo, chain: int, count: int) -> bytes:
    """The comments before the column names. Their length does not change as a run goes on."""
    lines = [
        *(f"stan_version_{part} = {number}" for part, number in _STAN_VERSION.items()),
        f"model = {_model_name(info)}",
        "method = sample",
        "  sample",
        f"    num_samples = {count * info.thin:<{_COUNT_WIDTH}}",
        f"    num_warmup = {max(1, _warmup(info)):<{_COUNT_WIDTH}}",  # cmdstanpy 1.3 refuses 0.
        f"    save_warmup = {int(info.warmup_draws > 0)}",
        f"    thin = {info.thin}",
        "    algorithm = bouncy",
        f"      max_depth = {_UNUSED_DEPTH}",
        "      metric = unit_e",
        f"id = {chain + 1}",
        "random",
        f"  seed = {info.seed}",
        "output",
        f"  file = {csv_name(chain)}",
    ]
    return "".join(f"# {line}\n" for line in lines).encode()


def _warmup(info: RunInfo) -> int:
    """Readers work out from this how many rows are warm-up's."""
    return info.warmup_draws * info.thin or info.warmup_iterations


def column_line(info: RunInfo) -> bytes:
    names = [f"{_STAN_STATS.get(name, name)}__" for name in info.stats] + ["treedepth__"] * _has_depth(info)
    names += [name for variable in info.variables for name in variable.column_names()]
    return f"{','.join(names)}\n".encode()


def _has_depth(info: RunInfo) -> bool:
    """cmdstanpy and cmdstanr count divergences only beside a tree depth, so there is a column of zeros."""
    return "divergent" in info.stats


def header(info: RunInfo, warmup_lines: bytes) -> bytes:
    """The column names, any draws of warm-up, and the comments that readers take as the end of warm-up."""
    step_size = info.dynamics.get("step_size")
    comments = (
        "# Adaptation terminated\n"
        f"# Step size = {step_size if isinstance(step_size, float) and 0 < step_size < np.inf else 1}\n"
        "# No free parameters for unit metric\n"
    )
    return column_line(info) + warmup_lines + comments.encode()


def footer(info: RunInfo) -> bytes:
    """Readers add up the chains' times, so each is given its share of the run's."""
    warmup, sampling = (info.timing[f"{phase}_wall"] / info.chains for phase in ("warmup", "sampling"))
    return (
        f"# \n#  Elapsed Time: {warmup:.6f} seconds (Warm-up)\n"
        f"#                {sampling:.6f} seconds (Sampling)\n"
        f"#                {warmup + sampling:.6f} seconds (Total)\n# \n"
    ).encode()


def config(info: RunInfo, chain: int, count: int) -> bytes:
    sample = {
        "num_samples": count * info.thin,
        "num_warmup": _warmup(info),
        "save_warmup": info.warmup_draws > 0,
        "thin": info.thin,
        "algorithm": "bouncy",
        "max_depth": _UNUSED_DEPTH,
    }
    settings = {
        "model_name": _model_name(info),
        **{f"stan_{part}_version": number for part, number in _STAN_VERSION.items()},
        "stanbounce_version": __version__,
        "id": chain + 1,
        "random": {"seed": info.seed},
        "output": {"file": csv_name(chain), "sig_figs": 17},
        "method": {"value": "sample", "sample": sample},
    }
    return json.dumps(settings, indent=1).encode() + b"\n"


def _model_name(info: RunInfo) -> str:
    # A reader that finds "fixed_param" anywhere in the comments takes it for the algorithm.
    name = re.sub(r"\W", "_", info.name, flags=re.ASCII).replace("fixed_param", "fixedparam")
    return name if name.endswith("_model") else f"{name}_model"


class RowFormat:
    """Draws as lines, each number in the fewest digits that read back as the same float."""

    def __init__(self, info: RunInfo) -> None:
        stats = np.array([np.dtype(kind).kind != "f" for kind in info.stats.values()])
        self._depth = [len(stats)] * _has_depth(info)  # Where that column goes.
        integer = np.insert(np.concatenate([stats, *map(integer_columns, info.variables)]), self._depth, True)
        edges = [0, *(np.flatnonzero(np.diff(integer)) + 1), len(integer)]
        self._stretches = [(slice(start, stop), integer[start]) for start, stop in pairwise(edges)]

    def lines(self, rows: Floats) -> bytes:
        """`rows` is (draw, column), with at least one draw."""
        rows = np.insert(rows, self._depth, 0, axis=1)
        stretches = [_cells(rows[:, columns], integer) for columns, integer in self._stretches]
        return b"\n".join(map(b",".join, zip(*stretches, strict=True))) + b"\n"


def _cells(values: Floats, integer: bool) -> list[bytes]:
    """Each row's numbers between commas. orjson writes floats some twenty times as fast as `repr`."""
    text = orjson.dumps(np.ascontiguousarray(values, np.float64), option=orjson.OPT_SERIALIZE_NUMPY)
    if integer:
        text = text.replace(b".0,", b",").replace(b".0]", b"]")
    if len(unwritten := values[~np.isfinite(values)]):
        words = [str(value).encode() for value in unwritten.tolist()]
        text = b"".join(map(bytes.__add__, text.split(b"null"), [*words, b""]))
    return text[2:-2].split(b"],[")
