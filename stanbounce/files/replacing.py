"""Putting one file in the place of another."""

import sys
import time
from contextlib import suppress
from pathlib import Path

_PAUSES = [0.01 * 2**step for step in range(9)]  # Five seconds in all.


def replace_file(new: Path, old: Path) -> None:
    """Windows refuses while a reader, a virus scanner or a backup has either open, so try for a while."""
    for pause in _PAUSES if sys.platform == "win32" else ():
        with suppress(PermissionError):
            new.replace(old)
            return
        time.sleep(pause)
    new.replace(old)
