"""The files of a checkpoint that a `Fit` reads for itself."""

import io
from collections.abc import Mapping

import numpy as np

from stanbounce.files.records import from_arrays
from stanbounce.results.draws import STORED_FLOAT, Floats
from stanbounce.results.info import RunInfo
from stanbounce.results.monitor import Monitor

MONITOR, WARMUP = "monitor.npz", "warmup.bin"


def stored_monitor(files: Mapping[str, bytes]) -> Monitor | None:
    if MONITOR not in files:
        return None
    with np.load(io.BytesIO(files[MONITOR]), allow_pickle=False) as arrays:
        return from_arrays(Monitor, arrays, "0.")


def stored_warmup(files: Mapping[str, bytes], info: RunInfo) -> Floats | None:
    """(draw, chain, column)"""
    if WARMUP not in files:
        return None
    return np.frombuffer(files[WARMUP], STORED_FLOAT).reshape(-1, info.chains, info.width)
