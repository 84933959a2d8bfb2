"""A stored run as a `Fit`."""

import os
from dataclasses import replace
from typing import Any

from stanbounce.errors import OptionError, StorageError
from stanbounce.results.fit import Fit
from stanbounce.results.storage.reader import (
    DRAWS,
    Manifest,
    as_folder,
    intact_draws,
    read_checkpoint,
    storage_errors,
)


def load(folder: str | os.PathLike[str]) -> Fit:
    """Open a run that `output=` or `Fit.save` wrote, even one that is unfinished or still running.

    Every draw is checked against its checksum. Those of a large run then stay on disk until they are used.
    """
    path = as_folder(folder)
    with storage_errors(f"read the run in {path}"):
        manifest = Manifest.read(path)
        if manifest.draws == 0:
            raise StorageError(f"The run in {path} has no draws yet. If it has stopped, resume continues it.")
        draws = intact_draws(path, manifest)
        if draws.count == 0:
            raise StorageError(f"The draws in {path / DRAWS} are damaged or missing, from the first one on.")
        if draws.count < manifest.draws:
            return Fit(replace(manifest.info, status="damaged", failed_draws=0), draws)
        files = read_checkpoint(path, manifest)
        # Saved elsewhere, part of a checkpoint could pass for the whole of an earlier one.
        return Fit(manifest.info, draws, files.copy if len(files) == len(manifest.checkpoint) else dict)


def as_fit(value: Any, argument: str) -> Fit:
    if not isinstance(value, Fit | str | os.PathLike):
        raise OptionError(f"{argument} must be a Fit or the folder of a run, not {type(value).__name__}.")
    return value if isinstance(value, Fit) else load(value)
