"""Memory and time of wide and long runs, and how soon Ctrl-C ends one. Each run is a process of its own.

python examples/benchmarks/long_runs.py [--width 250000] [--draws 1000] [--scratch FOLDER]

At the default size the streamed run writes 8 GB of draws and 19 GB of CSV to the scratch folder.
"""

import argparse
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

PROGRAM = Path(__file__).parents[2] / "tests" / "cases" / "wide_gq" / "model.stan"


def wait_for_draws(process, output):
    while not (output / "draws.bin").exists():
        if process.poll() is not None:
            sys.exit(f"The run ended early, with status {process.returncode}.")
        time.sleep(0.05)


def run(scratch, width, draws, streamed, interrupt_after=None):
    """Peak megabytes, CPU seconds, and seconds to the end from the start or else from Ctrl-C."""
    with tempfile.TemporaryDirectory(dir=scratch) as name:
        data, output = Path(name, "data.json"), Path(name, "out")
        data.write_text(json.dumps({"M": width}))
        command = [sys.executable, "-m", "stanbounce", "sample", PROGRAM, "--data", data, "--seed", "1"]
        command += ["--draws", str(draws), *(["--output", output] if streamed else ["--keep", "base,last"])]
        command += ["--max-time", "60"] if interrupt_after else []  # Spares the disk if Ctrl-C goes unheard.
        process = subprocess.Popen([*command, "--no-progress"], stdout=subprocess.DEVNULL)
        if interrupt_after:
            wait_for_draws(process, output)
            time.sleep(interrupt_after)
            process.send_signal(signal.SIGINT)
        started = time.perf_counter()
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - started
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode != (130 if interrupt_after else 0):
        sys.exit(f"The run ended with status {process.returncode}.")
    megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
    return megabytes, usage.ru_utime + usage.ru_stime, seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--width", type=int, default=250_000)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--scratch")
    parser.add_argument("--interrupt-after", type=float, default=5, help="seconds from the first draw")
    options = parser.parse_args()
    signal.signal(signal.SIGINT, signal.default_int_handler)  # In a background job it starts out ignored.
    width, draws = options.width, options.draws
    run(options.scratch, 1, 1000, streamed=False)  # Any compiling is done here.
    print(f"{'':8} {'width':>8} {'draws':>6} {'peak MB':>8} {'CPU s':>7} {'wall s':>7}")
    for label, streamed in [("keep", False), ("output", True)]:
        for size in [(width // 10, draws), (width, draws // 10), (width, draws)]:
            megabytes, cpu, wall = run(options.scratch, *size, streamed)
            print(f"{label:8} {size[0]:8} {size[1]:6} {megabytes:8.0f} {cpu:7.1f} {wall:7.1f}", flush=True)
    *_, seconds = run(options.scratch, width, 10**9, streamed=True, interrupt_after=options.interrupt_after)
    print(f"Ctrl-C ended a streamed run in {seconds:.2f} s.")


if __name__ == "__main__":
    main()
