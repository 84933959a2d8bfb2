"""Where compiled code is kept between processes, and how it survives several of them writing at once."""

import hashlib
import logging
import os
import pickle
import secrets
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

from stanbounce.compilation import ahead
from stanbounce.compilation.stale_caches import claim
from stanbounce.compilation.standby import usual_cache_root

_PACKAGE = Path(__file__).parents[1]
# Their records and constants are compiled in too.
_COMPILED_FOLDERS = ("compilation", "geometry", "dynamics", "targets")
_COMPILED_MARKS = (b"@compiled", b"@implements", b"import numba", b"from numba")
_DAMAGE = (OSError, EOFError, pickle.UnpicklingError)
_config: Any = numba.config


class _Cache(FunctionCache):
    """A cache that fails costs a compilation, and never a run."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        # Numba numbers its files from 1, with no lock. Two processes that compile different signatures at
        # once would take the same name, and one signature could then load the other's code for ever.
        files: Any = self._cache_file
        numbered = files._data_name
        files._data_name = lambda _: numbered(secrets.randbits(63))

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # Numba's own method first imports all of its compiler, which takes longer than most runs.
        rtsys.initialize(target_context)
        found = self._try_loading(sig, target_context)
        if found is None and ahead.wait_for(self._py_func):
            return self._try_loading(sig, target_context)
        return found

    def _try_loading(self, sig: Any, target_context: Any) -> Any:
        try:
            return getattr(self, "_load_overload", super().load_overload)(sig, target_context)
        except _DAMAGE:
            with suppress(OSError):
                self.flush()
            return None

    @property
    def is_empty(self) -> bool:
        files: Any = self._cache_file
        return not os.path.exists(files._index_path)  # noqa: PTH110 (Path's own raises if it may not look)

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(*_DAMAGE):
            super().save_overload(sig, data)


def keep_on_disk(compiler: Any, function: Any) -> None:
    """Give the dispatcher or C callback of `function` the effect of `cache=True`, in `cache_folder`."""
    if (folder := cache_folder()) is None:
        return
    users_folder, _config.CACHE_DIR = _config.CACHE_DIR, folder
    try:
        with suppress(RuntimeError):  # The function has no source file.
            compiler._cache = _Cache(function)
    finally:
        _config.CACHE_DIR = users_folder


def compile_ahead(*jobs: ahead.Job, meanwhile: Sequence[ahead.Rehearsal] = ()) -> None:
    """Have another process do those of the jobs whose entry points have never been compiled.

    Should this process need one before then, it works through `meanwhile` rather than sit idle.
    """
    if wanted := [job for job in jobs if was_never_compiled(job.entry)]:
        ahead.start(wanted, meanwhile, Path(wanted[0].entry._cache.cache_path).parents[1])


def was_never_compiled(entry: Any) -> bool:
    return (
        isinstance(kept := getattr(entry, "_cache", None), _Cache) and not entry.overloads and kept.is_empty
    )


@cache
def cache_folder() -> str | None:
    """A writable folder named by the text of every module that holds compiled code, if there is one.

    Numba checks only the file that defines a function, so it would keep a caller compiled against an old
    version of a callee in another file.
    """
    digest = hashlib.sha256(f"{numba.__version__} {np.__version__}".encode())
    for path in sorted(_PACKAGE.rglob("*.py")):
        source = path.read_bytes()
        topic = path.relative_to(_PACKAGE).parts[0]
        if topic in _COMPILED_FOLDERS or any(mark in source for mark in _COMPILED_MARKS):
            digest.update(source)
    preferred = _config.CACHE_DIR or usual_cache_root()
    for root in (preferred, _PACKAGE / "__pycache__"):
        folder = Path(root) / digest.hexdigest()[:16]
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            claim(folder, _PACKAGE)
            return os.fspath(folder)
    logging.getLogger("stanbounce").warning(
        "%s cannot be written, so every process compiles the sampler anew. Set NUMBA_CACHE_DIR to a "
        "folder that can.",
        preferred,
    )
    return None
