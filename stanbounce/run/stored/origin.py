"""What a run samples: opening it, recording it, and finding it again unchanged."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from stanbounce.errors import OptionError, StorageError
from stanbounce.results.storage.reader import DATA
from stanbounce.stan.backends.bridgestan import TRANSFORMED_DATA_SEED
from stanbounce.stan.costs import Work
from stanbounce.stan.model import Model
from stanbounce.targets.base import Target

Source = Model | Target
ORIGIN, PROGRAM = "origin.json", "program.stan"
GIBBS_SAMPLER = "gibbs.json"  # A Gibbs run has this in place of those.


def open_source(
    program: Any, data: Any, backend: str, seed: int | None = None, work: Work | None = None
) -> Source:
    """`seed` draws the random transformed data of a model that has no seed of its own."""
    if not isinstance(program, Model | Target):
        return Model._for_one_run(program, data, backend, seed, work or Work())
    if data is not None:
        raise OptionError(f"{program.name} is already loaded with its data, so data cannot be given again.")
    if backend not in ("auto", getattr(program, "backend", None)):
        raise OptionError(f"{program.name} is already loaded, so its backend cannot become {backend!r}.")
    if isinstance(program, Model) and seed is not None and not program._has_own_seed:
        return program._with_seed(seed)
    return program


def origin_files(source: Source) -> dict[str, bytes]:
    """All that `find_again` needs, with a copy of the program and its data where there is one."""
    origin: dict[str, Any] = {"name": source.name, "fingerprint": _fingerprint(source)}
    copies = {}
    if isinstance(source, Model):
        paths = {"stan_file": source.stan_file, "data_file": source.data_file}
        origin |= {
            "backend": source.backend,
            "evaluator": source._loaded.evaluator,
            "seed": source._loaded.seed,
        }
        origin |= {key: str(path) for key, path in paths.items() if path}
        copies[DATA] = source.data_json.encode()
        if source.code is not None:
            copies[PROGRAM] = source.code.encode()
    return {ORIGIN: json.dumps(origin, indent=1).encode(), **copies}


def find_again(files: Mapping[str, bytes], folder: Path, program: Any, data: Any) -> Source:
    """What the stored run sampled. It is refused if it, or a file that it came from, has changed since.

    The user's own files are read if they still exist, so that an edit is noticed, and otherwise the copies.
    """
    origin = json.loads(files[ORIGIN])
    if program is None:
        program = _if_present(origin.get("stan_file"))
    if data is None and (program is None or isinstance(program, str | os.PathLike)):
        data = _if_present(origin.get("data_file")) or (files[DATA].decode() if DATA in files else None)
    if program is not None:
        backend = stored_backend(files) if PROGRAM in files else "auto"
        source = open_source(program, data, backend, stored_seed(files))
        if isinstance(source, Model) and "seed" in origin:
            source = source._with_seed(origin["seed"])
    elif PROGRAM in files:
        source = _from_copy(origin, files, data)
    else:
        raise StorageError(
            f"The run in {folder} did not come from a .stan file, so {origin['name']} cannot be rebuilt. "
            "Pass it again: stanbounce.resume(folder, program), or --program."
        )
    found, stored = _fingerprint(source), origin["fingerprint"]
    if found != stored and "target" in stored and isinstance(source, Target):
        from stanbounce.run.stored.target_pickle import had_pickle_hash

        if had_pickle_hash(source, stored["target"]):
            return source
    if found != stored and PROGRAM in files:
        # Another release may take fingerprints differently, so the copies have the last word.
        stored = _from_copy(origin, files, files[DATA].decode()).fingerprint
    for part, expected in stored.items():
        if found.get(part) != expected:
            path = getattr(source, "data_file" if part == "data" else "stan_file", None)
            raise StorageError(
                f"The {part}{f' file {path}' if path else ''} has changed since the run in {folder} began. "
                "New draws would come from another posterior: restore the original, or start a new run."
            )
    return source


def was_unchecked(files: Mapping[str, bytes]) -> bool:
    """Whether a run was made on stanli with no reference."""
    origin = json.loads(files[ORIGIN])
    return origin.get("backend") == "stanli" and "evaluator" not in origin


def stored_backend(files: Mapping[str, bytes]) -> str:
    """The one to go on with. A program that was never checked may turn out to need C++."""
    return "auto" if was_unchecked(files) else json.loads(files[ORIGIN])["backend"]


def stored_seed(files: Mapping[str, bytes]) -> int:
    """That of a stored run's random transformed data. The first release had one seed for all."""
    return json.loads(files.get(ORIGIN, "{}")).get("seed", TRANSFORMED_DATA_SEED)


def _from_copy(origin: Mapping[str, Any], files: Mapping[str, bytes], data: Any) -> Model:
    code = files[PROGRAM].decode()
    return Model.from_source(code, data, origin["name"], stored_backend(files), seed=stored_seed(files))


def _if_present(path: str | None) -> Path | None:
    return Path(path) if path and Path(path).is_file() else None


def _fingerprint(source: Source) -> dict[str, str]:
    """A target may offer its own, as a `Model` does."""
    if (own := getattr(source, "fingerprint", None)) is not None:
        return dict(own)
    from stanbounce.run.stored.target_content import content_hash  # It imports every built-in target.

    return {"target": content_hash(source)}
