"""Start runs in the given folder and kill each at a random moment, half in warm-up and half in sampling.

It is a program of its own because forking is safe only in a process without threads.
"""

import os
import random
import signal
import sys
import time
from pathlib import Path

from fits import forecast

from stanbounce.run import driver, sinks, workers
from stanbounce.run.api import sample_quietly

# Many small writes, so that kills land inside them.
sinks.CHECKPOINT_SECONDS, driver.JOURNAL_SECONDS, workers.Threads.round_seconds = 0.005, 0, 0.004
OPTIONS = {"seed": 1, "chains": 2, "warmup": 3000, "draws": 3000}


def kill_run(folder, sign, delay):
    if (child := os.fork()) == 0:
        try:
            sample_quietly(forecast(), output=folder, **OPTIONS)
        finally:
            os._exit(0)
    give_up = time.monotonic() + 60
    while not (folder / sign).exists() and time.monotonic() < give_up:
        time.sleep(0.001)
    time.sleep(delay)
    os.kill(child, signal.SIGKILL)
    os.waitpid(child, 0)


root, rng = Path(sys.argv[1]), random.Random(0)
sample_quietly(forecast(), draws=2)  # Any compiling is done here.
timing = sample_quietly(forecast(), output=root / "undisturbed", **OPTIONS).timing
for number in range(20):
    phase, sign = [("warmup", "run.json"), ("sampling", "draws.bin")][number % 2]
    kill_run(root / f"killed-{number}", sign, rng.uniform(0, 0.8) * timing[f"{phase}_wall"])
