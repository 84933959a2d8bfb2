"""Arguments in, text out."""

import gc
import os
import signal
import sys
import threading
from collections.abc import Sequence
from typing import NoReturn

from stanbounce.errors import StanBounceError
from stanbounce.stan.backends import sandbox

INTERRUPTED = 130  # The shell's status for Ctrl-C.


def main() -> NoReturn:
    """The `stanbounce` program."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # A scheduler's notice is as good as Ctrl-C.
    # Most of a short run is importing. Nearly all that it allocates lasts, so collecting often is waste.
    gc.set_threshold(50_000)
    status = run(sys.argv[1:])
    if any(thread.name == "stanbounce-driver" for thread in threading.enumerate()):
        # Work that could not be halted is still in native code, and the interpreter must not be torn down
        # around it. Everything has been saved by now.
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(status)
    gc.freeze()
    sys.exit(status)


def run(arguments: Sequence[str]) -> int:
    """Run one command, and return its exit status."""
    try:
        if "sample" in arguments[:1]:
            sandbox.start()
        from stanbounce.cli.app import app

        app(list(arguments), prog_name="stanbounce")
    except SystemExit as exit_:
        return exit_.code if isinstance(exit_.code, int) else int(exit_.code is not None)
    except KeyboardInterrupt:
        return INTERRUPTED
    except (StanBounceError, MemoryError) as error:
        print(f"Error: {error if str(error) else 'Memory ran out.'}", file=sys.stderr)
        return 1
    return 0
