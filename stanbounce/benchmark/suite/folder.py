"""A benchmark's output folder. It keeps every run that it is given, one file each, under the task's key."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from stanbounce.benchmark.measurement import Result, plain
from stanbounce.benchmark.suite.definition import Task
from stanbounce.benchmark.suite.isolation import Outcome
from stanbounce.errors import StorageError
from stanbounce.files.replacing import replace_file

FORMAT = "stanbounce bench"
# Format 2 adds `fast_math` to results, and 3 `build_seconds` and `warmup_counted`.
# Their defaults describe the results of earlier formats.
FORMAT_VERSION = 3
_MARKER = "bench.json"
_LOCK = ".lock"
_PARTIAL = ".partial"


class Folder:
    """An open output folder."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def read(self, task: Task) -> Outcome | None:
        """The stored outcome of this very task. A damaged file counts as a run still to do."""
        try:
            stored = json.loads((self.path / "runs" / f"{task.key}.json").read_bytes())
            result = Result.from_dict(stored["result"] | {"name": task.sampler.name})
            outcome = Outcome(result, stored["environment"], stored["time_limit"], stored["longest_phase"])
            return outcome if outcome.holds_under(task.time_limit) else None
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def store(self, task: Task, outcome: Outcome) -> None:
        record = {
            "model": task.problem.name,
            "sampler": task.sampler.kind,
            "options": task.sampler.options,
            **vars(task.settings),
            "backend": task.backend,
            "implementation": task.implementation,
            **vars(outcome),
            "result": outcome.result.to_dict(),
        }
        self.write(f"runs/{task.key}.json", json.dumps(plain(record), indent=1) + "\n")

    def write(self, name: str, content: str | bytes) -> None:
        """Replace a file in one step, so that a stop never leaves half of it."""
        target = self.path / name
        partial = target.with_name(_PARTIAL)
        try:
            target.parent.mkdir(exist_ok=True)
            partial.write_bytes(content.encode(errors="replace") if isinstance(content, str) else content)
            replace_file(partial, target)
        except OSError as error:
            raise StorageError(f"Cannot write {target}: {error.strerror}.") from error


@contextmanager
def open_folder(path: Path) -> Iterator[Folder]:
    """Make or reopen an output folder, and keep other benchmarks out of it."""
    lock = FileLock(path / _LOCK, timeout=0)
    try:
        path.mkdir(parents=True, exist_ok=True)
        _check_format(path)
        lock.acquire()
    except Timeout:
        raise StorageError(f"Another benchmark is writing to {path}.") from None
    except OSError as error:
        raise StorageError(f"Cannot use {path} as the output folder: {error.strerror}.") from error
    try:
        folder = Folder(path)
        folder.write(_MARKER, json.dumps({"format": FORMAT, "version": FORMAT_VERSION}) + "\n")
        yield folder
    finally:
        lock.release()


def _check_format(path: Path) -> None:
    marker = path / _MARKER
    if not marker.exists():
        if any(not entry.name.startswith(".") for entry in path.iterdir()):
            raise StorageError(f"{path} holds files that are not a benchmark's. Name a new or empty folder.")
        return
    try:
        found = json.loads(marker.read_bytes())
    except ValueError:
        found = None
    if not isinstance(found, dict) or found.get("format") != FORMAT:
        raise StorageError(f"{marker} was not written by stanbounce bench. Name another folder.")
    if found.get("version") not in range(1, FORMAT_VERSION + 1):
        raise StorageError(
            f"{path} is a benchmark of format {found.get('version')}, and this stanbounce reads up to "
            f"{FORMAT_VERSION}. Name another folder, or use the stanbounce that wrote it."
        )
