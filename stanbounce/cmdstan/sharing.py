"""What the processes of one run leave for each other in the cache. None of it changes a draw."""

import hashlib
import os
import re
import secrets
import shutil
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import takewhile
from pathlib import Path

import platformdirs
from filelock import FileLock

from stanbounce.cmdstan.call import Call, numbered

WARMUP_CHAINS = 4
_MOST_INITS = 8  # In one warm-up.
_KEPT_SECONDS = 600
_DECISIVE = ("seed", "num_samples", "num_warmup", "save_warmup", "thin", "metric", "sig_figs")


def warmup_group(call: Call) -> tuple[range, float | list[Path]]:
    """The chains of the warm-up, and their inits.

    No process is told how many chains there are. But both clients name a chain's inits `x_<id>.json`, as
    CmdStan does, so those of the others can be found.
    """
    inits, own = call.inits(call.ids), call.ids[0]
    if isinstance(inits, float):
        return range(1, WARMUP_CHAINS + 1), inits
    if len(set(inits)) > 1:
        return call.ids, inits
    if named := re.fullmatch(rf"(.*)_{own}", inits[0].stem):
        base, first = inits[0].parent / (named[1] + inits[0].suffix), own - (own - 1) % _MOST_INITS
        paths = list(takewhile(Path.is_file, (numbered(base, first + i) for i in range(_MOST_INITS))))
        if len(paths) > max(1, own - first) and len(call.ids) == 1:
            return range(first, first + len(paths)), paths
    return range(1, WARMUP_CHAINS + 1), inits[:1] * WARMUP_CHAINS


class Share:
    """A folder that is named by all that the draws depend on, but for a chain's id."""

    def __init__(self, call: Call, threads_per_chain: int) -> None:
        self.group, self.inits = warmup_group(call)
        arguments, inits = call.arguments, self.inits
        self.target_accept = min(arguments["delta"], 0.999) if "delta" in arguments.given else None
        files = [*filter(None, [arguments["data.file"]]), *(inits if isinstance(inits, list) else ())]
        facts = [call.program, *map(arguments.get, _DECISIVE), self.target_accept, threads_per_chain]
        facts += [self.group, *map(_digest, files), isinstance(inits, list) or inits]
        facts.append(Path(__file__).stat().st_mtime_ns)
        root = platformdirs.user_cache_path("stanbounce") / "chains"
        self.folder = root / hashlib.sha256(ascii(facts).encode()).hexdigest()[:32]
        root.mkdir(parents=True, exist_ok=True)
        with FileLock(root.with_suffix(".lock")):
            for folder in root.iterdir():
                _remove_if_idle(folder)
            self.folder.mkdir(exist_ok=True)
            os.utime(self.folder)

    @contextmanager
    def lock(self, name: object, wait: bool = True) -> Iterator[None]:
        """It is held only by a process that is at work, and the system frees it if that is killed."""
        with FileLock(self.folder / f"{name}.lock", blocking=wait):
            yield
            os.utime(self.folder)


def _digest(file: str | Path) -> str:
    if not Path(file).is_file():  # A pipe can be read only once, and loading reports any other trouble.
        return secrets.token_hex()
    with Path(file).open("rb") as opened:
        return hashlib.file_digest(opened, "sha256").hexdigest()


def _remove_if_idle(folder: Path) -> None:
    with suppress(OSError), ExitStack() as locks:  # Finding a lock held raises one.
        if time.time() - folder.stat().st_mtime > _KEPT_SECONDS:
            for lock in folder.glob("*.lock"):
                locks.enter_context(FileLock(lock, blocking=False))
            shutil.rmtree(folder)
