"""Reading a stored run. docs/formats.md describes the format, and `writer` writes it."""

import hashlib
import json
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stanbounce import __version__
from stanbounce.errors import OptionError, StorageError
from stanbounce.results.draws import STORED_FLOAT, Draws, FileDraws, Floats, MemoryDraws
from stanbounce.results.info import RunInfo

FORMAT_VERSION = 10
MANIFEST, DRAWS, CHECKSUMS, CHECKPOINT = "run.json", "draws.bin", "draws.crc", "checkpoint"
DATA = "data.json"  # The checkpoint's copy of the data.
STORED_CHECKSUM = np.dtype("<u4")


@dataclass(frozen=True)
class Manifest:
    """What a folder holds. Replacing this one file is what commits a change to the others."""

    info: RunInfo
    first_checksum: int  # Random, so that another run's draws do not pass for this one's.
    last_checksum: int
    draws: int
    csv: list[list[int]]  # For each chain, the length and the CRC-32 of what follows the opening comments.
    checkpoint: dict[str, str]  # File name to SHA-256.

    def to_bytes(self) -> bytes:
        run = json.loads(json.dumps(asdict(self), default=_plain), parse_constant=lambda _: None)
        envelope = {"format": "stanbounce run", "version": FORMAT_VERSION, "written_by": __version__}
        return json.dumps({**envelope, "sha256": _digest_of(run), "run": run}, indent=1).encode() + b"\n"

    @classmethod
    def read(cls, folder: Path) -> "Manifest":
        path = folder / MANIFEST
        if not folder.is_dir():
            raise StorageError(f"{folder} is not a folder. Name the output folder of a run.")
        if not path.exists():
            raise StorageError(f"{folder} does not hold a stanbounce run: it has no {MANIFEST}.")
        try:
            stored = json.loads(path.read_bytes())
            if stored["version"] > FORMAT_VERSION:
                raise StorageError(
                    f"{folder} has format version {stored['version']}, and this stanbounce reads up to "
                    f"{FORMAT_VERSION}. Upgrade stanbounce."
                )
            run = stored["run"]
            if stored["sha256"] != _digest_of(run):
                raise ValueError("its checksum is wrong")
            known: dict[str, Any] = {name: run[name] for name in cls.__dataclass_fields__}
            known["info"] = RunInfo.from_json(run["info"])
            return cls(**known)
        except (ValueError, KeyError, TypeError, RecursionError) as error:
            raise StorageError(f"{path} is damaged, or was not written by stanbounce ({error}).") from error


def _plain(value: Any) -> Any:
    return value.tolist()  # A NumPy number or array.


def _digest_of(run: Any) -> str:
    return digest(json.dumps(run, separators=(",", ":")).encode())


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def checkpoint_path(folder: Path, name: str, sha256: str) -> Path:
    """Named by its content, so that writing the next checkpoint never touches the last."""
    return folder / CHECKPOINT / f"{sha256[:12]}-{Path(name).name}"


def chained_checksums(rows: Floats, previous: int) -> NDArray[np.uint32]:
    """The CRC-32 of the table up to the end of each draw, given the one before the first."""
    sums = np.empty(len(rows), STORED_CHECKSUM)
    for number, row in enumerate(np.ascontiguousarray(rows, STORED_FLOAT)):
        sums[number] = previous = zlib.crc32(row, previous)
    return sums


def as_folder(folder: Any) -> Path:
    if not isinstance(folder, str | os.PathLike) or not os.fspath(folder) or "\0" in str(folder):
        raise OptionError(f"A run's folder must be a path, not {folder!r}.")
    return Path(os.path.expanduser(folder))  # noqa: PTH111 (Path's own raises on an unknown user)


@contextmanager
def storage_errors(action: str, advice: str = "") -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StorageError(f"Could not {action}: {error.strerror or error}. {advice}".strip()) from error


def intact_draws(folder: Path, manifest: Manifest) -> Draws:
    """The committed draws, up to the first that is missing or damaged."""
    chains, width = manifest.info.chains, manifest.info.width
    path = folder / DRAWS
    if not path.exists():
        return MemoryDraws(np.empty((0, chains, width)))
    present = path.stat().st_size // (chains * width * STORED_FLOAT.itemsize)
    draws = FileDraws(path, min(manifest.draws, present), chains, width)
    total = manifest.first_checksum
    for _, rows in draws.windows():
        total = zlib.crc32(rows.data, total)
    if draws.count < manifest.draws or total != manifest.last_checksum:
        draws.count = _count_intact(draws, folder / CHECKSUMS, manifest)
    return draws.in_memory_if_small()


def _count_intact(draws: Draws, checksums: Path, manifest: Manifest) -> int:
    stored = np.fromfile(checksums, STORED_CHECKSUM) if checksums.exists() else np.empty(0)
    previous = manifest.first_checksum
    for start, rows in draws.windows():
        found, expected = chained_checksums(rows, previous), stored[start : start + len(rows)]
        agreeing = int(np.logical_and.accumulate(found[: len(expected)] == expected).sum())
        if agreeing < len(rows):
            return start + agreeing
        previous = int(found[-1])
    # Draws that agree with their own checksums to the end, but not with the manifest, are of another history.
    return draws.count if draws.count < manifest.draws else 0


def read_checkpoint(folder: Path, manifest: Manifest) -> dict[str, bytes]:
    """The checkpoint's files, leaving out any that are missing or damaged."""
    files = {}
    for name, sha256 in manifest.checkpoint.items():
        try:
            content = checkpoint_path(folder, name, sha256).read_bytes()
        except FileNotFoundError:
            continue
        if digest(content) == sha256:
            files[name] = content
    return files
