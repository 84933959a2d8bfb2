"""Writing a stored run, so that a crash at any moment leaves the last commit whole.

Draws are only ever appended, and checkpoint files are only ever added, until the manifest that names them has
been replaced. Whatever lies beyond the manifest is ignored by `load` and cut off by the next writer. The CSV
files are a copy of the draws, and are rebuilt from them when they are wrong.
"""

import os
import re
import secrets
import zlib
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
from filelock import BaseFileLock, FileLock, Timeout

from stanbounce.errors import StorageError
from stanbounce.files.replacing import replace_file
from stanbounce.results.draws import STORED_FLOAT, WINDOW_BYTES, Draws, FileDraws, Floats
from stanbounce.results.info import RunInfo
from stanbounce.results.storage import reader, stan_csv
from stanbounce.results.storage.extras import WARMUP
from stanbounce.results.storage.reader import CHECKPOINT, CHECKSUMS, DRAWS, MANIFEST, Manifest, storage_errors

_LOCK = "run.lock"
_RUN_FILE = re.compile(r"run\.json|draws\.(bin|crc)|chain_\d+(\.csv|_config\.json)")
_CHECKPOINT_FILE = re.compile(r"[0-9a-f]{12}-[\w.]+")
_JOURNAL_SUFFIX = ".journal"


class Writer:
    """The one owner of a run's folder, until it is closed."""

    def __init__(self, folder: Path, lock: BaseFileLock, manifest: Manifest) -> None:
        self.folder, self._lock, self.committed = folder, lock, manifest
        self._count, self._checksum = manifest.draws, manifest.last_checksum
        self._csv = [list(entry) for entry in manifest.csv]
        self._format = stan_csv.RowFormat(manifest.info)
        self._changed = False

    @classmethod
    def create(
        cls, folder: Any, info: RunInfo, checkpoint: Mapping[str, bytes], *, overwrite: bool = False
    ) -> Self:
        """Start a run with no draws. Files in the folder that are no part of a run are left alone."""
        path = reader.as_folder(folder)
        with storage_errors(f"write to {path}"):
            if path.exists() and not path.is_dir():
                raise StorageError(f"{path} is a file. A run needs a folder.")
            path.mkdir(parents=True, exist_ok=True)
            with _locked(path) as lock:
                if (existing := _run_files(path)) and not overwrite:
                    raise StorageError(
                        f"{path} already holds a run ({existing[0].name}). Choose another folder, continue "
                        "it with resume, or replace it with overwrite=True (--overwrite)."
                    )
                _remove_run(path)
                (path / CHECKPOINT).mkdir(exist_ok=True)
                salt, empty = secrets.randbits(32), [[0, 0]] * info.chains
                writer = cls(path, lock, Manifest(info, salt, salt, 0, empty, {}))
                writer.commit(replace(info, status="unfinished"), checkpoint)
                return writer

    @classmethod
    def reopen(cls, folder: Any) -> Self:
        """Take over a stored run. Nothing in it changes until `rewind`."""
        path = reader.as_folder(folder)
        with storage_errors(f"open the run in {path}"):
            Manifest.read(path)  # Before the lock, to leave no file in a folder that is not a run.
            with _locked(path) as lock:
                return cls(path, lock, Manifest.read(path))

    def rewind(self, info: RunInfo, checkpoint: Mapping[str, bytes]) -> None:
        """Check the committed draws, drop whatever a crash left after them, and commit."""
        with self._errors():
            draws = reader.intact_draws(self.folder, self.committed)
            if draws.count < self.committed.draws:
                raise StorageError(
                    f"The run in {self.folder} cannot be continued: {DRAWS} is damaged after {draws.count} "
                    f"of its {self.committed.draws} draws. load still gives the intact ones."
                )
            for chain in range(draws.chains):
                (self.folder / stan_csv.config_name(chain)).unlink(missing_ok=True)
            self._cut_to_commit()
            if not all(map(self._csv_is_intact, range(draws.chains))):
                self._csv = [[0, 0] for _ in self._csv]
                for _, rows in draws.windows():
                    self._append_csv(rows)
            if not self._checksums_are_intact(draws):
                self._rewrite_checksums(draws)
        self.commit(info, checkpoint)

    def append(self, rows: Floats) -> None:
        """Add draws (draw, chain, column). They count from the next commit."""
        rows = np.ascontiguousarray(rows, STORED_FLOAT)
        sums = reader.chained_checksums(rows, self._checksum)
        with self._errors():
            _append(self.folder / DRAWS, rows.data)
            _append(self.folder / CHECKSUMS, sums.data)
            self._append_csv(rows)
        self._count, self._checksum = self._count + len(rows), int(sums[-1])

    def commit(self, info: RunInfo, checkpoint: Mapping[str, bytes]) -> None:
        """Make the draws so far durable, with these checkpoint files in place of their namesakes."""
        digests = {name: reader.digest(content) for name, content in checkpoint.items()}
        csv = [list(entry) for entry in self._csv]
        files = self.committed.checkpoint | digests
        manifest = Manifest(info, self.committed.first_checksum, self._checksum, self._count, csv, files)
        with self._errors():
            for name, content in checkpoint.items():
                if digests[name] != self.committed.checkpoint.get(name):
                    _write_atomically(reader.checkpoint_path(self.folder, name, digests[name]), content)
            for name in (DRAWS, CHECKSUMS) if self._count else ():
                with (self.folder / name).open("ab") as file:
                    os.fsync(file.fileno())
            _write_atomically(self.folder / MANIFEST, manifest.to_bytes())
            self.committed, self._changed = manifest, True
            self._remove_stale_checkpoints()

    def draws(self) -> Draws:
        """What has been appended, read from the disk on demand."""
        info = self.committed.info
        with storage_errors(f"read the run in {self.folder}"):
            return FileDraws(self.folder / DRAWS, self._count, info.chains, info.width).in_memory_if_small()

    def remember(self, key: str, content: bytes) -> None:
        """Keep a piece of warm-up until the first draws are committed. Any thread may call this."""
        with self._errors():
            self._journal_path(key).write_bytes(reader.digest(key.encode() + content).encode() + content)

    def recall(self, key: str) -> bytes | None:
        """What `remember` was given, unless it is missing or damaged."""
        try:
            stored = self._journal_path(key).read_bytes()
        except OSError:
            return None
        return stored[64:] if stored[:64] == reader.digest(key.encode() + stored[64:]).encode() else None

    def discard(self) -> None:
        """Remove a run that came to nothing, so that it does not block the next try."""
        with suppress(OSError):
            _remove_run(self.folder)
            (self.folder / CHECKPOINT).rmdir()
        self._changed = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        """Leave the folder as of the last commit, with CSV files that Stan's readers accept."""
        try:
            # A failure to tidy up must not hide the failure that led here.
            with suppress(*[StorageError] * bool(failure)), self._errors():
                if self._changed:
                    self._cut_to_commit()
                    self._complete_csv()
        finally:
            self._lock.release()

    def _errors(self) -> AbstractContextManager[None]:
        advice = "The run is safe up to its last checkpoint, and resume continues it."
        return storage_errors(f"write to {self.folder}", advice if self.committed.checkpoint else "")

    def _journal_path(self, key: str) -> Path:
        """Another format's pieces are not found: they may be of a program that was mistranslated."""
        name = reader.digest(f"{reader.FORMAT_VERSION} {key}".encode())
        return reader.checkpoint_path(self.folder, f"warmup{_JOURNAL_SUFFIX}", name)

    def _remove_stale_checkpoints(self) -> None:
        current = {reader.checkpoint_path(self.folder, *entry) for entry in self.committed.checkpoint.items()}
        for path in _checkpoint_files(self.folder):
            if path not in current and (path.suffix != _JOURNAL_SUFFIX or self.committed.draws):
                path.unlink()

    def _append_csv(self, rows: Floats) -> None:
        info, grown = self.committed.info, []
        for chain, (length, checksum) in enumerate(self._csv):
            text = self._format.lines(rows[:, chain])
            path = self.folder / stan_csv.csv_name(chain)
            if length == 0:
                path.write_bytes(stan_csv.opening(info, chain, 0))
                text = stan_csv.header(info, self._warmup_lines(chain)) + text
            _append(path, text)
            grown.append([length + len(text), zlib.crc32(text, checksum)])
        self._csv = grown

    def _warmup_lines(self, chain: int) -> bytes:
        info = self.committed.info
        if not info.warmup_draws:
            return b""
        path = reader.checkpoint_path(self.folder, WARMUP, self.committed.checkpoint[WARMUP])
        return self._format.lines(
            np.fromfile(path, STORED_FLOAT).reshape(-1, info.chains, info.width)[:, chain]
        )

    def _cut_to_commit(self) -> None:
        info, count = self.committed.info, self.committed.draws
        sizes = {
            DRAWS: count * info.chains * info.width * STORED_FLOAT.itemsize,
            CHECKSUMS: count * reader.STORED_CHECKSUM.itemsize,
        }
        for chain, (length, _) in enumerate(self.committed.csv):
            sizes[stan_csv.csv_name(chain)] = length and len(stan_csv.opening(info, chain, count)) + length
        for name, size in sizes.items():
            path = self.folder / name
            if size == 0:
                path.unlink(missing_ok=True)
            elif path.exists() and path.stat().st_size > size:
                os.truncate(path, size)

    def _csv_is_intact(self, chain: int) -> bool:
        length = checksum = 0
        with suppress(FileNotFoundError), (self.folder / stan_csv.csv_name(chain)).open("rb") as file:
            file.seek(len(stan_csv.opening(self.committed.info, chain, 0)))
            text = file.readline()
            if text and text != stan_csv.column_line(self.committed.info):  # An earlier release's columns.
                return False
            length, checksum = len(text), zlib.crc32(text)
            while text := file.read(WINDOW_BYTES):
                length, checksum = length + len(text), zlib.crc32(text, checksum)
        return [length, checksum] == self._csv[chain]

    def _checksums_are_intact(self, draws: Draws) -> bool:
        path = self.folder / CHECKSUMS
        size = path.stat().st_size if path.exists() else 0
        return size == draws.count * reader.STORED_CHECKSUM.itemsize

    def _rewrite_checksums(self, draws: Draws) -> None:
        previous = self.committed.first_checksum
        with (self.folder / CHECKSUMS).open("wb") as file:
            for _, rows in draws.windows():
                sums = reader.chained_checksums(rows, previous)
                file.write(sums.data)
                previous = int(sums[-1])

    def _complete_csv(self) -> None:
        info, count = self.committed.info, self.committed.draws
        for chain in range(info.chains if count else 0):
            with (self.folder / stan_csv.csv_name(chain)).open("r+b") as file:
                file.write(stan_csv.opening(info, chain, count))
                file.seek(0, os.SEEK_END)
                file.write(stan_csv.footer(info))
            (self.folder / stan_csv.config_name(chain)).write_bytes(stan_csv.config(info, chain, count))


@contextmanager
def _locked(folder: Path) -> Iterator[BaseFileLock]:
    """Take the folder's lock, and keep it unless the block fails. The system frees it if the process dies."""
    lock = FileLock(folder / _LOCK, timeout=0, thread_local=False)
    try:
        lock.acquire()
    except Timeout:
        raise StorageError(f"Another run is using {folder}. Wait for it, or choose another folder.") from None
    try:
        yield lock
    except BaseException:
        lock.release()
        raise


def _run_files(folder: Path) -> list[Path]:
    """The manifest first."""
    paths = [path for path in folder.iterdir() if _RUN_FILE.fullmatch(path.name)]
    return sorted(paths, key=lambda path: (path.name != MANIFEST, path.name))


def _checkpoint_files(folder: Path) -> list[Path]:
    return [path for path in (folder / CHECKPOINT).glob("*") if _CHECKPOINT_FILE.fullmatch(path.name)]


def _remove_run(folder: Path) -> None:
    for path in _run_files(folder) + _checkpoint_files(folder):
        path.unlink()


def _append(path: Path, content: bytes | memoryview) -> None:
    with path.open("ab") as file:
        file.write(content)


def _write_atomically(path: Path, content: bytes) -> None:
    temporary = path.with_name(f"{path.name}.part")
    try:
        with temporary.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        replace_file(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)
    with suppress(OSError):  # Not every system can sync a folder.
        descriptor = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
