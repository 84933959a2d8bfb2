"""Where the folder's scripts and the executables enter Python."""

import gc
import os
import signal
import sys
from importlib import import_module
from pathlib import Path
from typing import NoReturn

from stanbounce.errors import StanBounceError

_HOMES = {
    "build": "stanc",
    "stanc": "stanc",
    "stansummary": "summaries",
    "diagnose": "summaries",
    "execute": "executable",
}


def main() -> NoReturn:
    tool, script, *words = sys.argv[1:]
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # As with CmdStan, a run that is stopped keeps nothing.
    gc.set_threshold(50_000)
    sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    errors = sys.stderr
    try:
        status = getattr(import_module(f"{__package__}.{_HOMES[tool]}"), tool)(Path(script), words)
    except (StanBounceError, OSError, MemoryError) as error:
        # cmdstanpy passes on only the lines that begin so. brms shows only standard output.
        text, status = str(error) or "Memory ran out.", 1
        text = "Error: " + (text.replace("\n", "\nError: ") if tool == "execute" else text)
        if "method=sample" in words and not os.path.sameopenfile(1, 2):
            print(text)
        sys.stdout.flush()
        print(text, file=errors)
    gc.freeze()
    sys.exit(status)
