"""Where compiled code is kept between processes, and how it survives several of them writing at once."""

import hashlib
import logging
import os
import pickle
import secrets
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import platformdirs
from numba.core.caching import FunctionCache

_PACKAGE = Path(__file__).parents[1]
_COMPILED_FOLDERS = ("geometry", "dynamics", "targets")  # Their records and constants are compiled in too.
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
        try:
            return super().load_overload(sig, target_context)
        except _DAMAGE:
            with suppress(OSError):
                self.flush()
            return None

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


@cache
def cache_folder() -> str | None:
    """A writable folder named by the text of every module that holds compiled code, if there is one.

    Numba checks only the file that defines a function, so it would keep a caller compiled against an old
    version of a callee in another file.
    """
    digest = hashlib.sha256()
    for path in sorted(_PACKAGE.rglob("*.py")):
        source = path.read_bytes()
        topic = path.relative_to(_PACKAGE).parts[0]
        if topic in _COMPILED_FOLDERS or any(mark in source for mark in _COMPILED_MARKS):
            digest.update(source)
    preferred = _config.CACHE_DIR or platformdirs.user_cache_path("stanbounce") / "numba"
    for root in (preferred, _PACKAGE / "__pycache__"):
        folder = Path(root) / digest.hexdigest()[:16]
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return os.fspath(folder)
    logging.getLogger("stanbounce").warning(
        "%s cannot be written, so every process compiles the sampler anew. Set NUMBA_CACHE_DIR to a "
        "folder that can.",
        preferred,
    )
    return None
