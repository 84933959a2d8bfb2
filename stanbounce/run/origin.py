"""What a run samples: opening it, recording it, and finding it again unchanged."""

import hashlib
import json
import pickle
from collections.abc import Mapping
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from stanbounce.errors import OptionError, StanBounceError, StorageError
from stanbounce.stan.model import Model
from stanbounce.targets.base import Target

Source = Model | Target
ORIGIN, PROGRAM, DATA = "origin.json", "program.stan", "data.json"


def open_source(program: Any, data: Any, backend: str) -> Source:
    if not isinstance(program, Model | Target):
        return Model(program, data, backend=backend)
    if data is not None:
        raise OptionError(f"{program.name} is already loaded with its data, so data cannot be given again.")
    if backend not in ("auto", getattr(program, "backend", None)):
        raise OptionError(f"{program.name} is already loaded, so its backend cannot become {backend!r}.")
    return program


def origin_files(source: Source) -> dict[str, bytes]:
    """All that `find_again` needs, with a copy of the program and its data where there is one."""
    origin: dict[str, Any] = {"name": source.name, "fingerprint": _fingerprint(source)}
    copies = {}
    if isinstance(source, Model):
        paths = {"stan_file": source.stan_file, "data_file": source.data_file}
        origin |= {"backend": source.backend} | {key: str(path) for key, path in paths.items() if path}
        if source.code is not None:
            copies = {PROGRAM: source.code.encode(), DATA: source.data_json.encode()}
    return {ORIGIN: json.dumps(origin, indent=1).encode(), **copies}


def find_again(files: Mapping[str, bytes], folder: Path, program: Any, data: Any) -> Source:
    """What the stored run sampled. It is refused if it, or a file that it came from, has changed since."""
    origin = json.loads(files[ORIGIN])
    if program is None and PROGRAM not in files:
        raise StorageError(
            f"The run in {folder} was not made from a Stan program's text, so the folder cannot rebuild "
            f"{origin['name']}. Pass it again: stanbounce.resume(folder, program, data)."
        )
    backend = origin["backend"] if PROGRAM in files else "auto"
    if isinstance(program, Model | Target):
        source = open_source(program, data, "auto")
    elif program is not None:
        source = Model(
            program, json.loads(files[DATA]) if data is None and DATA in files else data, backend=backend
        )
    else:
        source = _from_files_or_copies(origin, files, folder, data)
    for part, fingerprint in origin["fingerprint"].items():
        if _fingerprint(source).get(part) != fingerprint:
            path = (
                None if program or data is not None else origin.get(f"{part.replace('program', 'stan')}_file")
            )
            raise _changed(f"The {part}" + (f" in {path}" if path else ""), folder)
    return source


def _from_files_or_copies(
    origin: Mapping[str, Any], files: Mapping[str, bytes], folder: Path, data: Any
) -> Model:
    """The user's own files where they still exist, so that an edit is noticed, and otherwise the copies."""
    stan_file, data_file = (_if_present(origin.get(key)) for key in ("stan_file", "data_file"))
    code, data_json, name, backend = (
        files[PROGRAM].decode(),
        files[DATA].decode(),
        origin["name"],
        origin["backend"],
    )
    if data is None:
        data = data_file
    if stan_file is None and data is None:
        return Model.from_source(code, data_json, name=name, backend=backend)
    try:
        program = stan_file or next(folder.glob(f"checkpoint/*-{PROGRAM}"))
        return Model(program, json.loads(data_json) if data is None else data, backend=backend)
    except StanBounceError as error:
        raise StorageError(f"The program or data of the run in {folder} no longer load. {error}") from error


def _if_present(path: str | None) -> Path | None:
    return Path(path) if path and Path(path).is_file() else None


def _changed(what: str, folder: Path) -> StorageError:
    return StorageError(
        f"{what} has changed since the run in {folder} began, so new draws would come from another "
        "posterior. Restore the original, or start a new run."
    )


def _fingerprint(source: Source) -> dict[str, str]:
    """A built-in target may offer its own, as a `Model` does. Otherwise its pickle is hashed, not stored."""
    if (own := getattr(source, "fingerprint", None)) is not None:
        return dict(own)
    digest = hashlib.sha256()
    pickler = pickle.Pickler(SimpleNamespace(write=digest.update), protocol=4)
    pickler.fast = True  # No memo, whose contents depend on which equal objects happen to be shared.
    try:
        pickler.dump(source)
    except (pickle.PicklingError, AttributeError, TypeError, ValueError, RecursionError):
        digest = hashlib.sha256(repr((source.name, source.dimension, source.variables)).encode())
    return {"target": digest.hexdigest()}
