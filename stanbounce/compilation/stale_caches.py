"""Removing compiled code that no installation can use any more, from a cache that several may share.

Each version of the compiled sources has a folder. An installation leaves a claim in the one that it uses, and
withdraws it from the others. A folder goes with its last claim.
"""

import hashlib
import json
import os
import platform
import re
import shutil
import sys
import time
from contextlib import suppress
from pathlib import Path

from numba.core.caching import UserProvidedCacheLocator

CLAIMS = "claims"
# Whether another machine's installation still exists cannot be seen from here.
ABSENCE_SECONDS = 180 * 86_400
_VERSION = re.compile(r"[0-9a-f]{16}")


def claim(folder: Path, package: Path) -> None:
    """Record that this installation uses `folder`, and the first time, tidy the folders beside it."""
    # One copy of the package may serve several environments, each with a Numba of its own.
    content = json.dumps({"host": platform.node(), "paths": [str(package), sys.prefix]})
    own = folder / CLAIMS / hashlib.sha256(content.encode()).hexdigest()[:16]
    with suppress(OSError):
        if own.exists():
            os.utime(own)
            return
        own.parent.mkdir(exist_ok=True)
        own.write_text(content)
        for other in folder.parent.iterdir():
            if other != folder and _VERSION.fullmatch(other.name) and not other.is_symlink():
                with suppress(OSError):
                    _tidy(other, own.name, package)


def _tidy(folder: Path, own_name: str, package: Path) -> None:
    if (folder / CLAIMS).is_dir():
        if void := [path for path in (folder / CLAIMS).iterdir() if path.name == own_name or _is_void(path)]:
            for path in void:
                path.unlink()
            (folder / CLAIMS).rmdir()  # It fails if any claim is left, even one made this moment.
            shutil.rmtree(folder)
        return
    # Release 0.1.0 made no claims. But Numba names a subfolder by where its sources are, so ours can be told.
    names = set(map(UserProvidedCacheLocator.get_suitable_cache_subpath, package.rglob("*.py")))
    if ours := names.intersection(path.name for path in folder.iterdir()):
        for name in ours:
            shutil.rmtree(folder / name)
        folder.rmdir()


def _is_void(path: Path) -> bool:
    """Whether the installation that made a claim has gone. In doubt, it has not."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        claimed = json.loads(path.read_bytes())
        if claimed["host"] != platform.node():
            return time.time() - path.stat().st_mtime > ABSENCE_SECONDS
        try:
            for place in claimed["paths"]:
                Path(place).stat()
        except FileNotFoundError:
            return True
    return False
